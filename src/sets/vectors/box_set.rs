//! The box lower ≤ x ≤ upper, entry by entry.
//!
//! The projection clips each entry: P(x)ⱼ = min(max(xⱼ, lowerⱼ), upperⱼ), whatever the weights. Its
//! Jacobian is diagonal, with 1 where P(x)ⱼ lies strictly between its bounds and 0 elsewhere.

use ndarray::{ArrayD, IxDyn, Zip};

use crate::batch::{Batch, Items, flat};
use crate::linalg::vector::clip;
use crate::sets::set::Form;
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::{Error, Input, Result, Status};

/// lower ≤ x ≤ upper, entry by entry, on any shape that the bounds broadcast to.
#[derive(Clone, Debug)]
pub struct BoxSet {
    /// Each entry's lower and upper bound.
    pub(crate) bounds: ArrayD<[f64; 2]>,
}

/// Reads bounds that broadcast together, which may be infinite but not NaN or crossed.
pub(crate) fn read_bounds(lower: Input<'_>, upper: Input<'_>) -> Result<ArrayD<[f64; 2]>> {
    let mut sides = [Items::scalars("lower", lower), Items::scalars("upper", upper)];
    let batch = Batch::broadcast(&mut sides)?;
    let mut bounds: ArrayD<[f64; 2]> = batch.zeros(&[])?;
    for (side, given) in sides.iter().enumerate() {
        given.read_vectors(
            0..batch.len,
            flat(&mut bounds).as_flattened_mut().get_mut(side..).unwrap_or_default(),
            2,
        );
    }
    for (item, &[lower, upper]) in bounds.iter().enumerate() {
        crate::error::require_ordered(lower, upper).map_err(|error| error.at(batch.index(item)))?;
    }
    Ok(bounds)
}

impl BoxSet {
    /// Bounds may be infinite or equal.
    ///
    /// # Errors
    ///
    /// Bounds that do not broadcast, cross or are NaN.
    pub fn new<'a>(lower: impl Into<Input<'a>>, upper: impl Into<Input<'a>>) -> Result<Self> {
        Ok(Self { bounds: read_bounds(lower.into(), upper.into())? })
    }

    /// The nonnegative orthant x ≥ 0, for points of any shape.
    pub(crate) fn orthant() -> Self {
        Self { bounds: ArrayD::from_elem(IxDyn(&[]), [0.0, f64::INFINITY]) }
    }

    /// The intersection of two boxes, or `None` if it is empty.
    pub(crate) fn intersect(&self, other: &Self) -> Result<Option<Self>> {
        let shape =
            crate::batch::broadcast_shapes(self.bounds.shape(), other.bounds.shape(), "a box")?;
        let own = self.bounds.broadcast(&shape[..]);
        let other = other.bounds.broadcast(&shape[..]);
        let (own, other) = own.zip(other).ok_or(Error::OutOfMemory { bytes: usize::MAX })?;
        let mut bounds: ArrayD<[f64; 2]> = Batch::of_shape(shape).zeros(&[])?;
        Zip::from(&mut bounds)
            .and(own)
            .and(other)
            .for_each(|out, a, b| *out = [a[0].max(b[0]), a[1].min(b[1])]);
        Ok(bounds.iter().all(|[lower, upper]| lower <= upper).then_some(Self { bounds }))
    }

    /// Calls `visit` with each of `entries`, which fill an array of this shape, and its bounds.
    #[inline(always)]
    pub(crate) fn zip<T>(
        &self,
        shape: &[usize],
        entries: impl Iterator<Item = T>,
        mut visit: impl FnMut(T, [f64; 2]),
    ) {
        match self.bounds.as_slice() {
            Some(&[bounds]) => entries.for_each(|entry| visit(entry, bounds)),
            Some(bounds) if shape == self.bounds.shape() => {
                entries.zip(bounds).for_each(|(entry, &bounds)| visit(entry, bounds))
            }
            _ => entries
                .zip(self.bounds.broadcast(shape).expect("the shape was checked"))
                .for_each(|(entry, &bounds)| visit(entry, bounds)),
        }
    }
}

impl ConvexSet for BoxSet {
    fn project_in_place(&self, x: &mut [f64], shape: &[usize], _: &mut Scratch) -> Result<Status> {
        self.zip(shape, x.iter_mut(), |x, bounds| *x = clip(*x, bounds));
        Ok(Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        self.zip(at.shape, v.iter_mut().zip(at.nearest), |(v, &y), [lower, upper]| {
            *v = if lower < y && y < upper { *v } else { 0.0 }
        });
        Ok(Status::Converged)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        _: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project_in_place(x, shape, scratch)
    }

    fn space(&self) -> Space {
        Space::Arrays(self.bounds.shape().to_vec())
    }

    /// Tests |xⱼ − P(x)ⱼ| ≤ tol·|xⱼ| for each j, so that a large entry cannot hide the violation of
    /// a small one.
    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        let mut inside = true;
        self.zip(shape, x.iter(), |&x, bounds| {
            inside &= (x - clip(x, bounds)).abs() <= tol * x.abs()
        });
        Ok(inside)
    }

    /// The ratio test: the step to the first bound that x + step·direction reaches.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        shape: &[usize],
        mut max_step: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        self.zip(shape, x.iter().zip(direction), |(&x, &direction), bounds| {
            let end = x + max_step * direction;
            if clip(end, bounds) != end && direction != 0.0 {
                max_step = ((clip(end, bounds) - x) / direction).clamp(0.0, max_step);
            }
        });
        Ok(max_step)
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        let n = rows.dimension();
        if self.space().check("x", &[n]).is_err() {
            return false;
        }
        self.zip(&[n], 0..n, |j, [lower, upper]| rows.add([(j, 1.0)], lower, upper));
        true
    }

    fn is_separable(&self) -> bool {
        true
    }

    fn form(&self) -> Form<'_> {
        Form::Box(&self.bounds)
    }
}
