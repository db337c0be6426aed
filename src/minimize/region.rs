//! The projection P on to the feasible set, applied to the whole array of unknowns.
//!
//! A set of vectors holds for each row of a matrix. A weighted projection minimises Σwⱼ(yⱼ − xⱼ)².

use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::sets::applied::{AppliedSet, check_shape, empty_set, point_axes};
use crate::sets::set::Metrics;
use crate::sets::{ConvexSet, Scratch};
use crate::{Result, Status};

/// A set with the shape of the unknowns, and what a minimiser needs to know of it.
pub(crate) struct Region<'a> {
    pub set: &'a dyn ConvexSet,
    pub shape: &'a [usize],
    pub scratch: Scratch,
    /// The projections and cycles of Dykstra's method so far.
    pub projections: usize,
    /// Whether each entry is projected by itself, without rounding.
    pub is_box: bool,
    /// Whether a projection is a run of Dykstra's method.
    pub is_iterative: bool,
    /// Whether it can be projected onto with any weights.
    pub takes_weights: bool,
    /// The trailing axes that make up one point of the set.
    ndim: usize,
}

impl<'a> Region<'a> {
    pub fn new(set: &'a dyn ConvexSet, shape: &'a [usize]) -> Result<Self> {
        check_shape(set, "x0", shape)?;
        let (is_box, is_iterative) = match set.parts(true).as_deref() {
            Some([only]) => (only.is_separable(), false),
            parts => (set.is_separable(), parts.is_some()),
        };
        let takes_weights = set.metrics() == Metrics::Diagonal;
        Ok(Self {
            set,
            shape,
            scratch: Scratch::for_sequence(),
            projections: 0,
            is_box,
            is_iterative,
            takes_weights,
            ndim: point_axes(set),
        })
    }

    /// x ← P(x), and says whether the projection converged.
    pub fn project(&mut self, x: &mut [f64]) -> Result<bool> {
        self.project_weighted(x, None)
    }

    /// The same with weights, which are the squares of values from [`Self::fit_roots`].
    pub fn project_weighted(&mut self, x: &mut [f64], weights: Option<&[f64]>) -> Result<bool> {
        self.projections += 1;
        if scaling::largest(x).is_none() {
            return Ok(false);
        }
        let applied = AppliedSet::new(self.set, self.ndim, self.shape);
        let status = match weights {
            Some(weights) if self.set.metrics() != Metrics::Euclidean && !self.is_box => {
                // Rounding in a very uneven norm is no proof that the set is empty.
                return Ok(applied.project_weighted(x, weights, &mut self.scratch)?.converged());
            }
            _ => applied.project(x, &mut self.scratch)?,
        };
        if status == Status::Infeasible { Err(empty_set()) } else { Ok(status.converged()) }
    }

    /// Changes the square roots of some weights to the nearest kind that the set takes: rᵢⱼ =
    /// √(rᵢᵢrⱼⱼ) for a congruence, and their root mean square if weights must be equal.
    pub fn fit_roots(&self, roots: &mut [f64]) {
        let point = &self.shape[self.shape.len().saturating_sub(self.ndim)..];
        for roots in roots.chunks_mut(point.iter().product::<usize>().max(1)) {
            if let (Metrics::Congruence, &[n, _]) = (self.set.metrics(), point) {
                let diagonal: Vec<f64> =
                    roots.iter().step_by(n + 1).map(|root| root.sqrt()).collect();
                roots
                    .iter_mut()
                    .enumerate()
                    .for_each(|(k, root)| *root = diagonal[k / n] * diagonal[k % n]);
            } else if !self.takes_weights {
                roots.fill(scaling::norm(roots) / (roots.len() as f64).sqrt());
            }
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
pub(crate) fn difference(to: &[f64], from: &[f64], out: &mut Vec<f64>) -> f64 {
    out.clear();
    out.extend(to.iter().zip(from).map(|(to, from)| to - from));
    scaling::norm(out)
}
