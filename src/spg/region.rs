//! The feasible set as it applies to the whole array of unknowns.

use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::sets::applied::{Applied, check_shape, empty_set, point_axes};
use crate::sets::{ConvexSet, Scratch};
use crate::{Result, Status};

pub(super) struct Region<'a> {
    pub set: &'a dyn ConvexSet,
    pub shape: &'a [usize],
    pub scratch: Scratch,
    /// Projections and cycles so far.
    pub work: usize,
    ndim: usize,
}

impl<'a> Region<'a> {
    pub fn new(set: &'a dyn ConvexSet, shape: &'a [usize]) -> Result<Self> {
        check_shape(set, "x0", shape)?;
        Ok(Self { set, shape, scratch: Scratch::default(), work: 0, ndim: point_axes(set) })
    }

    /// Says whether the projection converged.
    pub fn project(&mut self, x: &mut [f64]) -> Result<bool> {
        self.work += 1;
        if scaling::largest(x).is_none() {
            return Ok(false);
        }
        match Applied::new(self.set, self.ndim, self.shape).project(x, &mut self.scratch)? {
            Status::Infeasible => Err(empty_set()),
            status => Ok(status.converged()),
        }
    }

    /// target ← P(x − step·g), and says whether the projection converged.
    pub fn step(&mut self, x: &[f64], step: f64, g: &[f64], target: &mut Vec<f64>) -> Result<bool> {
        memory::copy(x, target)?;
        vector::axpy(-step, g, target);
        self.project(target)
    }
}

/// out ← to − from, and its norm.
pub(super) fn difference(to: &[f64], from: &[f64], out: &mut Vec<f64>) -> f64 {
    out.clear();
    out.extend(to.iter().zip(from).map(|(to, from)| to - from));
    scaling::norm(out)
}
