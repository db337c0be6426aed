//! The feasible set as it applies to the whole array of unknowns.

use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::sets::applied::{Applied, check_shape, empty_set, point_axes};
use crate::sets::set::Form;
use crate::sets::{ConvexSet, Psd, Scratch};
use crate::{Result, Status};

pub(crate) struct Region<'a> {
    pub set: &'a dyn ConvexSet,
    pub shape: &'a [usize],
    pub scratch: Scratch,
    /// Projections and cycles so far.
    pub work: usize,
    /// Whether each entry is projected by itself, without rounding.
    pub is_box: bool,
    /// Whether a projection is a run of Dykstra's method.
    pub is_iterative: bool,
    /// Whether it can be projected onto with any weights.
    pub takes_weights: bool,
    ndim: usize,
}

impl<'a> Region<'a> {
    pub fn new(set: &'a dyn ConvexSet, shape: &'a [usize]) -> Result<Self> {
        check_shape(set, "x0", shape)?;
        let (is_box, is_iterative) = match set.form() {
            Form::Intersection { merged: [(only, _)], .. } => (only.form().is_box(), false),
            form => (form.is_box(), matches!(form, Form::Intersection { .. })),
        };
        let takes_weights =
            set.takes_weights() || matches!(set.form(), Form::Ball { .. } | Form::L1Ball);
        Ok(Self {
            set,
            shape,
            scratch: Scratch::default(),
            work: 0,
            is_box,
            is_iterative,
            takes_weights,
            ndim: point_axes(set),
        })
    }

    /// Says whether the projection converged.
    pub fn project(&mut self, x: &mut [f64]) -> Result<bool> {
        self.project_weighted(x, None)
    }

    /// The same in a norm that has been through [`Self::fit_roots`]; `weights` are the roots squared.
    pub fn project_weighted(&mut self, x: &mut [f64], weights: Option<&[f64]>) -> Result<bool> {
        self.work += 1;
        if scaling::largest(x).is_none() {
            return Ok(false);
        }
        let applied = Applied::new(self.set, self.ndim, self.shape);
        let status = match (weights, self.set.form()) {
            (Some(weights), Form::Psd { floor }) => {
                self.project_by_congruence(x, weights, floor)?
            }
            (Some(weights), _) if self.takes_weights && !self.is_box => {
                // Rounding in a very uneven norm is no proof that the set is empty.
                return Ok(applied.project_weighted(x, weights, &mut self.scratch)?.converged());
            }
            _ => applied.project(x, &mut self.scratch)?,
        };
        if status == Status::Infeasible { Err(empty_set()) } else { Ok(status.converged()) }
    }

    /// X ⪰ 0 is SXS ⪰ 0, so the cone can be projected onto with the weights sᵢ²sⱼ².
    fn project_by_congruence(
        &mut self,
        x: &mut [f64],
        weights: &[f64],
        floor: f64,
    ) -> Result<Status> {
        let n = self.shape[self.shape.len() - 1];
        let shift = |x: &mut [f64], by: f64| {
            x.chunks_mut(n * n)
                .flat_map(|matrix| matrix.iter_mut().step_by(n + 1))
                .for_each(|x| *x += by)
        };
        shift(x, -floor);
        x.iter_mut().zip(weights).for_each(|(x, weight)| *x *= weight.sqrt());
        let status = Applied::new(&Psd::default(), 2, self.shape).project(x, &mut self.scratch)?;
        x.iter_mut().zip(weights).for_each(|(x, weight)| *x /= weight.sqrt());
        shift(x, floor);
        Ok(status)
    }

    /// Changes the square roots of some weights to near ones that the set can be projected with.
    pub fn fit_roots(&self, roots: &mut [f64]) {
        let point = &self.shape[self.shape.len().saturating_sub(self.ndim)..];
        for roots in roots.chunks_mut(point.iter().product::<usize>().max(1)) {
            if let (Form::Psd { .. }, &[n, _]) = (self.set.form(), point) {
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
