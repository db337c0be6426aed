//! What the caller supplies: a function, its gradient, and optionally a metric and a callback.

use std::fmt;
use std::ops::ControlFlow;

use ndarray::{Array1, Array2};

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;

/// A positive definite matrix Bₖ that stands for the Hessian, over the flattened unknowns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Metric {
    /// Its diagonal.
    Diagonal(Array1<f64>),
    /// The whole matrix.
    Dense(Array2<f64>),
}

/// Where a minimisation stands after a step.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Iteration<'a> {
    /// The current point, which is feasible, in row-major order.
    pub x: &'a [f64],
    /// The value there.
    pub fun: f64,
    /// The gradient there.
    pub gradient: &'a [f64],
    /// The steps taken.
    pub iterations: usize,
    /// The `optimality` of the point before the last step.
    pub optimality: f64,
}

/// A smooth function of an array, given in row-major order. It is asked only at feasible points.
/// Wrap a failure of your own in [`Error::callback`](crate::Error::callback).
pub trait Objective {
    /// The value at `x`; infinity or NaN outside the function's domain.
    fn value(&mut self, x: &[f64]) -> Result<f64>;

    /// The gradient at `x`, which is always the point of the last call to `value`.
    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> Result<()>;

    /// The metric at `x`. `None` takes the spectral step.
    fn metric(&mut self, x: &[f64]) -> Result<Option<Metric>> {
        _ = x;
        Ok(None)
    }

    /// Called after each step; `Break` ends with [`Status::Stopped`](crate::Status::Stopped).
    fn observe(&mut self, iteration: Iteration<'_>) -> Result<ControlFlow<()>> {
        _ = iteration;
        Ok(ControlFlow::Continue(()))
    }
}

type Function<'a, T> = Box<dyn FnMut(&[f64]) -> T + 'a>;
type Gradient<'a> = Box<dyn FnMut(&[f64], &mut [f64]) + 'a>;
type Callback<'a> = Box<dyn FnMut(Iteration<'_>) -> ControlFlow<()> + 'a>;

/// An [`Objective`] made of closures.
pub struct Closures<'a> {
    value: Function<'a, f64>,
    gradient: Gradient<'a>,
    metric: Option<Function<'a, Metric>>,
    callback: Option<Callback<'a>>,
}

impl<'a> Closures<'a> {
    /// `gradient` writes into its second argument.
    pub fn new(
        value: impl FnMut(&[f64]) -> f64 + 'a,
        gradient: impl FnMut(&[f64], &mut [f64]) + 'a,
    ) -> Self {
        Self { value: Box::new(value), gradient: Box::new(gradient), metric: None, callback: None }
    }

    /// See [`Objective::metric`].
    pub fn with_metric(self, metric: impl FnMut(&[f64]) -> Metric + 'a) -> Self {
        Self { metric: Some(Box::new(metric)), ..self }
    }

    /// See [`Objective::observe`].
    pub fn with_callback(
        self,
        callback: impl FnMut(Iteration<'_>) -> ControlFlow<()> + 'a,
    ) -> Self {
        Self { callback: Some(Box::new(callback)), ..self }
    }
}

impl Objective for Closures<'_> {
    fn value(&mut self, x: &[f64]) -> Result<f64> {
        Ok((self.value)(x))
    }

    fn gradient(&mut self, x: &[f64], out: &mut [f64]) -> Result<()> {
        (self.gradient)(x, out);
        Ok(())
    }

    fn metric(&mut self, x: &[f64]) -> Result<Option<Metric>> {
        Ok(self.metric.as_mut().map(|metric| metric(x)))
    }

    fn observe(&mut self, iteration: Iteration<'_>) -> Result<ControlFlow<()>> {
        Ok(self.callback.as_mut().map_or(ControlFlow::Continue(()), |callback| callback(iteration)))
    }
}

impl fmt::Debug for Closures<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Closures").finish_non_exhaustive()
    }
}

/// A point x with its value f and gradient g.
#[derive(Default)]
pub(crate) struct Sample {
    pub x: Vec<f64>,
    pub f: f64,
    pub g: Vec<f64>,
}

impl Sample {
    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        self.f = other.f;
        memory::copy(&other.x, &mut self.x)?;
        memory::copy(&other.g, &mut self.g)
    }

    pub fn copy(&self) -> Result<Self> {
        let mut copy = Self::default();
        copy.copy_from(self).map(|()| copy)
    }

    /// gᵀs with this sample's gradient, for the step s between two samples.
    pub fn slope_along(&self, from: &Self, to: &Self) -> f64 {
        vector::offset_dot(&self.g, &to.x, &from.x, 1.0)
    }
}

/// An objective that counts its calls, and notes the precision of what they return.
pub(crate) struct CountedObjective<'a> {
    pub inner: &'a mut dyn Objective,
    pub values: usize,
    pub gradients: usize,
    /// Whether every value so far, and every entry of a gradient, is exactly an `f32`. That shows
    /// single precision even after the caller has converted the results.
    has_single_values: bool,
    has_single_gradients: bool,
    /// The first value, which is often a round number.
    first_value: Option<f64>,
    /// The greatest power of two that divides all other nonzero values, once there is one.
    common_factor: Option<f64>,
}

/// The value of the lowest set bit of a finite number that is not zero.
fn lowest_bit(value: f64) -> f64 {
    let (size, bits) = (value.abs(), value.abs().to_bits());
    if bits.trailing_zeros() >= f64::MANTISSA_DIGITS - 1 {
        size
    } else {
        size - f64::from_bits(bits & (bits - 1))
    }
}

fn is_single(value: f64) -> bool {
    f64::from(value as f32) == value || value.is_nan()
}

impl<'a> CountedObjective<'a> {
    pub fn new(inner: &'a mut dyn Objective) -> Self {
        Self {
            inner,
            values: 0,
            gradients: 0,
            has_single_values: true,
            has_single_gradients: true,
            first_value: None,
            common_factor: None,
        }
    }

    /// The least amount by which the values differ, or zero if that is unknown. A value that is the
    /// small difference of large terms is a multiple of their last place, and so shows their rounding.
    pub fn resolution(&self) -> f64 {
        self.common_factor.unwrap_or(0.0)
    }

    /// The relative rounding error of the values.
    pub fn value_precision(&self) -> f64 {
        if self.has_single_values { f32::EPSILON.into() } else { EPS }
    }

    /// The relative rounding error of the values or of the gradients, whichever is finer.
    pub fn precision(&self) -> f64 {
        if self.has_single_gradients { self.value_precision() } else { EPS }
    }

    /// Sets the sample's value.
    pub fn value(&mut self, sample: &mut Sample) -> Result<()> {
        self.values += 1;
        sample.f = self.inner.value(&sample.x)?;
        self.has_single_values &= is_single(sample.f);
        if sample.f != *self.first_value.get_or_insert(sample.f) && sample.f.is_normal() {
            let bit = lowest_bit(sample.f);
            self.common_factor = Some(self.common_factor.map_or(bit, |known| known.min(bit)));
        }
        Ok(())
    }

    /// Sets the sample's gradient, and says whether it is finite.
    pub fn gradient(&mut self, sample: &mut Sample) -> Result<bool> {
        self.gradients += 1;
        self.inner.gradient(&sample.x, &mut sample.g)?;
        self.has_single_gradients =
            self.has_single_gradients && sample.g.iter().copied().all(is_single);
        Ok(scaling::largest(&sample.g).is_some())
    }

    /// Sets the value and the gradient, and says whether x is in the function's domain.
    pub fn both(&mut self, sample: &mut Sample) -> Result<bool> {
        self.value(sample)?;
        Ok(sample.f.is_finite() && self.gradient(sample)?)
    }
}
