//! The Jacobian of the projection onto an intersection, from the Jacobians of its members.
//!
//! Let y be the projection of x, and Pᵢ the projection onto member i. Dykstra's method ends with
//! normals nᵢ such that x = y + Σnᵢ and y = Pᵢ(y + nᵢ). Let Jᵢ be the Jacobian of Pᵢ at y + nᵢ, and
//! Kᵢ = I − Jᵢ. Differentiating these equations in the direction v gives the derivative v − ΣKᵢzᵢ,
//! where the vectors zᵢ solve KᵢJᵢzᵢ + KᵢΣₖKₖzₖ = Kᵢv for every i. That system is symmetric and
//! positive semidefinite, and conjugate gradients solve it.

use super::cycles::{Member, Members};
use super::solver::{DykstraSolver, default_cycle_limit};
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::numerics::tolerances::{ILL_CONDITIONED_ROUNDING, SOLVE_ROUNDING, TOLERANCE};
use crate::runtime::memory;
use crate::sets::{Projected, Scratch};
use crate::status::{Budget, worse};
use crate::{Result, Status};

/// The residual at which conjugate gradients stop, for ‖v‖ = 1. The normals are no more accurate.
const RESIDUAL: f64 = 1e-11;

/// The workspace for products with the Jacobian.
#[derive(Default)]
pub(crate) struct Sensitivity {
    dykstra: DykstraSolver,
    /// y + nᵢ in column i of the first, and Pᵢ(y + nᵢ) in that of the second.
    points: [Panel; 2],
    /// The four vectors of conjugate gradients, each with one block for each member.
    vectors: Panel,
    work: [Vec<f64>; 2],
}

impl Sensitivity {
    /// Replaces v by the derivative of the projection at x in the direction v. The status is
    /// `Stalled` if the system's residual stays above `ILL_CONDITIONED_ROUNDING`·‖v‖.
    pub fn apply(
        &mut self,
        members: Members<'_, impl Member>,
        x: &[f64],
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let (len, count) = (x.len(), members.sets.len());
        if len == 0 {
            return Ok(Status::Converged);
        }
        let status = self.find_normals(members, x, scratch)?;
        let size = scaling::normalise(v);
        self.vectors.reshape(len * count, 4)?;
        let [z, residual, direction, product] =
            self.vectors.split().map(|vector| &mut vector[..len * count]);
        let steps = 100 + 4 * len;
        let mut system =
            System { members, points: &self.points, work: &mut self.work, scratch, status, steps };
        residual.chunks_mut(len).for_each(|part| part.copy_from_slice(v));
        system.apply_complements(residual)?;
        conjugate_gradients::solve(&mut system, z, residual, [direction, product])?;
        system.apply_complements(z)?;
        z.chunks(len).for_each(|part| vector::axpy(-1.0, part, v));
        vector::scale(size, v);
        Ok(if vector::norm(residual) <= ILL_CONDITIONED_ROUNDING {
            system.status
        } else {
            Status::Stalled
        })
    }

    /// Runs Dykstra's method from x to find the normals, and sets `points` from them.
    fn find_normals(
        &mut self,
        members: Members<'_, impl Member>,
        x: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let (len, count) = (x.len(), members.sets.len());
        let y = &mut self.work[0];
        memory::copy(x, y)?;
        let mut budget = Budget::new(default_cycle_limit(len * count));
        let outcome = self.dykstra.project(members, y, TOLERANCE, &mut budget, scratch)?;
        let [points, nearest] = &mut self.points;
        points.reshape(len, count)?;
        (0..count).for_each(|k| points[k][..len].copy_from_slice(y));
        self.dykstra.cycles.add_normals(members, points);
        nearest.copy_from(points)?;
        for (k, member) in members.applied().enumerate() {
            member.project(&mut nearest[k][..len], scratch)?;
        }
        Ok(outcome.status)
    }
}

/// The linear system for the stacked vectors zᵢ.
struct System<'a, S> {
    members: Members<'a, S>,
    points: &'a [Panel; 2],
    work: &'a mut [Vec<f64>; 2],
    scratch: &'a mut Scratch,
    /// The worst status of Dykstra's method and of the members' Jacobians.
    status: Status,
    /// The steps of conjugate gradients that are left.
    steps: usize,
}

impl<S: Member> System<'_, S> {
    /// zᵢ ← Kᵢzᵢ for every member.
    fn apply_complements(&mut self, z: &mut [f64]) -> Result<()> {
        let [points, nearest] = self.points;
        let len = points.rows();
        let j_times_z = &mut self.work[0];
        for (k, (member, z)) in self.members.applied().zip(z.chunks_mut(len)).enumerate() {
            let at = Projected {
                x: &points[k][..len],
                nearest: &nearest[k][..len],
                shape: self.members.shape,
            };
            memory::copy(z, j_times_z)?;
            self.status = worse(self.status, member.differentiate(at, j_times_z, self.scratch)?);
            vector::axpy(-1.0, j_times_z, z);
        }
        Ok(())
    }
}

impl<S: Member> conjugate_gradients::System for System<'_, S> {
    /// outᵢ ← Kᵢ(zᵢ − Kᵢzᵢ + ΣₖKₖzₖ), for z = `direction`.
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        let len = self.points[0].rows();
        self.steps -= 1;
        out.copy_from_slice(direction);
        self.apply_complements(out)?;
        let sum = &mut self.work[1];
        memory::refill(sum, len, 0.0)?;
        out.chunks(len).for_each(|part| vector::axpy(1.0, part, sum));
        for (out, z) in out.chunks_mut(len).zip(direction.chunks(len)) {
            (0..len).for_each(|j| out[j] = z[j] - out[j] + sum[j]);
        }
        self.apply_complements(out)?;
        let curvature = vector::dot(direction, out);
        // A direction with less curvature lies in the null space, up to rounding: along it the
        // members' constraints repeat each other. The iteration ends there.
        Ok((curvature > SOLVE_ROUNDING * vector::dot(direction, direction)).then_some(curvature))
    }

    fn should_continue(&mut self, _: &[f64], square: f64) -> bool {
        self.steps > 0 && square > RESIDUAL * RESIDUAL
    }
}
