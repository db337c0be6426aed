//! The Euclidean ball ‖x − c‖ ≤ r, with centre c and radius r.
//!
//! A point outside it projects to P(x) = c + r·u, where u = (x − c)/‖x − c‖. The Jacobian there is
//! (r/‖x − c‖)(I − uuᵀ). A weighted projection has no closed form, and solves a secular equation.

use pulp::Scalar;

use crate::error::{require_finite, require_not_negative};
use crate::linalg::{scaling, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::runtime::memory;
use crate::sets::set::{Form, Metrics, read_finite_vector};
use crate::sets::{ConvexSet, Projected, Scratch, Space};
use crate::{Input, Result, Status};

/// ‖x − center‖ ≤ radius.
#[derive(Clone, Debug)]
pub struct Ball {
    /// The centre. If `dimension` is `None`, it is one value that stands for every coordinate.
    center: Vec<f64>,
    dimension: Option<usize>,
    pub(crate) radius: f64,
    /// ‖c‖ + min(r, ‖c‖), the value of [`ConvexSet::extent`].
    extent: f64,
}

impl Ball {
    /// A scalar `center` gives a ball in any dimension.
    ///
    /// # Errors
    ///
    /// A centre that is not finite, or a negative radius.
    pub fn new<'a>(center: impl Into<Input<'a>>, radius: f64) -> Result<Self> {
        let center = center.into();
        let radius = require_not_negative("radius", radius)?;
        let dimension = center.shape().first().copied();
        let center = match center.scalar() {
            Some(value) => vec![require_finite("center", value)?],
            None => read_finite_vector("center", center)?,
        };
        Ok(Self { dimension, ..Self::around(center, radius) })
    }

    /// A ball from arguments that are already checked. A centre of length 1 fits any dimension.
    pub(crate) fn around(center: Vec<f64>, radius: f64) -> Self {
        // The radius counts in the extent only up to ‖c‖. A larger one affects only points whose
        // own norm is about as large, and tolerances include that norm already.
        let center_norm = scaling::norm(&center);
        let dimension = Some(center.len()).filter(|&len| len != 1);
        Self { extent: center_norm + radius.min(center_norm), center, dimension, radius }
    }

    /// Changes the radius, and the extent with it.
    pub(crate) fn set_radius(&mut self, radius: f64) {
        let center_norm = scaling::norm(&self.center);
        self.radius = radius;
        self.extent = center_norm + radius.min(center_norm);
    }

    /// x ← x + sign·center.
    pub(crate) fn shift(&self, sign: f64, x: &mut [f64]) {
        match self.dimension {
            Some(_) => vector::axpy(sign, &self.center, x),
            None => x.iter_mut().for_each(|x| *x += sign * self.center[0]),
        }
    }

    /// out ← x − center.
    pub(crate) fn offset(&self, x: &[f64], out: &mut Vec<f64>) {
        x.clone_into(out);
        self.shift(-1.0, out);
    }
}

impl ConvexSet for Ball {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|offset: &mut Vec<f64>, _| {
            self.offset(x, offset);
            if scaling::normalise(offset) > self.radius {
                x.iter_mut().zip(offset).for_each(|(x, direction)| *x = self.radius * *direction);
                self.shift(1.0, x);
            }
        });
        Ok(Status::Converged)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|outward: &mut Vec<f64>, _| {
            self.offset(at.x, outward);
            let distance = scaling::normalise(outward);
            if distance >= self.radius {
                vector::axpy(-vector::dot(outward, v), outward, v);
                vector::scale(if distance > 0.0 { self.radius / distance } else { 0.0 }, v);
            }
        });
        Ok(Status::Converged)
    }

    fn metrics(&self) -> Metrics {
        Metrics::Diagonal
    }

    /// The answer is yⱼ = cⱼ + wⱼ(xⱼ − cⱼ)/(wⱼ + λ), for the λ ≥ 0 that gives ‖y − c‖ = r. That is
    /// the secular equation of a trust-region subproblem whose eigenvalues are the weights.
    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|(offset, lanes): &mut (Vec<f64>, Vec<Lanes<Scalar>>), _| {
            self.offset(x, offset);
            let distance = scaling::normalise(offset);
            if distance <= self.radius {
                return Ok(Status::Converged);
            }
            let n = x.len();
            let largest = scaling::largest(weights).unwrap_or(1.0);
            // The subproblem is scaled so that its unknown is (y − c)/r, in the unit ball.
            let eigenvalues = weights.iter().map(|w| w / largest * (self.radius / distance));
            let linear = weights.iter().zip(&*offset).map(|(w, offset)| -w / largest * offset);
            let all = eigenvalues.chain(linear).chain(std::iter::repeat_n(0.0, n));
            lanes.clear();
            memory::extend(lanes, all.map(|value| Lanes::splat(Scalar, value)))?;
            let (given, y) = lanes.split_at_mut(2 * n);
            let root = secular::solve(&given[..n], &given[n..], true, usize::MAX, y);
            x.iter_mut().zip(y).for_each(|(x, y)| *x = self.radius * y.value());
            self.shift(1.0, x);
            Ok(if root.finished.any() { Status::Converged } else { Status::MaxIter })
        })
    }

    fn space(&self) -> Space {
        Space::Vectors(self.dimension)
    }

    fn extent(&self) -> f64 {
        self.extent
    }

    /// The positive root t of ‖x + t·direction − c‖ = r, or `max_step` if that is less.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        _: &[usize],
        max_step: f64,
        scratch: &mut Scratch,
    ) -> Result<f64> {
        let length = scaling::norm(direction);
        if length == 0.0 || self.radius == 0.0 {
            return Ok(if length == 0.0 { max_step } else { 0.0 });
        }
        scratch.with(|offset: &mut Vec<f64>, _| {
            self.offset(x, offset);
            // With p = (x − c)/r and the unit direction d, s = t·‖direction‖/r solves
            // s² + 2(p·d)s = 1 − ‖p‖².
            let relative_distance = scaling::normalise(offset) / self.radius;
            let along = relative_distance * vector::dot(offset, direction) / length;
            let root =
                (along * along + (1.0 - relative_distance * relative_distance).max(0.0)).sqrt();
            Ok(max_step.min((root - along) * self.radius / length))
        })
    }

    fn form(&self) -> Form<'_> {
        Form::Ball { center: &self.center, radius: self.radius }
    }
}
