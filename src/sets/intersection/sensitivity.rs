//! The derivative of the projection onto an intersection, from those of its members.
//!
//! Dykstra's method ends with x = y + Σnᵢ and y = Pᵢ(y + nᵢ). With Jᵢ the derivative of Pᵢ there and
//! Kᵢ = I − Jᵢ, the derivative at v is v − ΣKᵢzᵢ, where KᵢJᵢzᵢ + KᵢΣKₖzₖ = Kᵢv. That system is
//! symmetric and semidefinite.

use super::cycles::{Member, Members};
use super::run::{Run, default_limit};
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::numerics::tolerances::{ILL_CONDITIONED_ROUNDING, SOLVE_ROUNDING, TOLERANCE};
use crate::runtime::memory;
use crate::sets::{Projected, Scratch};
use crate::status::{Budget, worse};
use crate::{Result, Status};

/// The normals are no more exact than this.
const RESIDUAL: f64 = 1e-11;

#[derive(Default)]
pub(crate) struct Sensitivity {
    run: Run,
    /// y + nᵢ, and its projection.
    points: [Panel; 2],
    vectors: Panel,
    work: [Vec<f64>; 2],
}

impl Sensitivity {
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
        let status = self.locate(members, x, scratch)?;
        let size = scaling::normalise(v);
        self.vectors.reshape(len * count, 4)?;
        let [z, residual, direction, product] =
            self.vectors.split().map(|vector| &mut vector[..len * count]);
        let steps = 100 + 4 * len;
        let mut system =
            System { members, points: &self.points, work: &mut self.work, scratch, status, steps };
        residual.chunks_mut(len).for_each(|part| part.copy_from_slice(v));
        system.resist(residual)?;
        conjugate_gradients::solve(&mut system, z, residual, [direction, product])?;
        system.resist(z)?;
        z.chunks(len).for_each(|part| vector::axpy(-1.0, part, v));
        vector::scale(size, v);
        Ok(if vector::norm(residual) <= ILL_CONDITIONED_ROUNDING {
            system.status
        } else {
            Status::Stalled
        })
    }

    fn locate(
        &mut self,
        members: Members<'_, impl Member>,
        x: &[f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let (len, count) = (x.len(), members.sets.len());
        let y = &mut self.work[0];
        memory::copy(x, y)?;
        let mut budget = Budget::new(default_limit(len * count));
        let ending = self.run.project(members, y, TOLERANCE, &mut budget, scratch)?;
        let [points, nearest] = &mut self.points;
        points.reshape(len, count)?;
        (0..count).for_each(|k| points[k][..len].copy_from_slice(y));
        self.run.cycles.add_normals(members, points);
        nearest.copy_from(points)?;
        for (k, member) in members.applied().enumerate() {
            member.project(&mut nearest[k][..len], scratch)?;
        }
        Ok(ending.status)
    }
}

struct System<'a, S> {
    members: Members<'a, S>,
    points: &'a [Panel; 2],
    work: &'a mut [Vec<f64>; 2],
    scratch: &'a mut Scratch,
    status: Status,
    steps: usize,
}

impl<S: Member> System<'_, S> {
    /// zᵢ ← Kᵢzᵢ for every member.
    fn resist(&mut self, z: &mut [f64]) -> Result<()> {
        let [points, nearest] = self.points;
        let len = points.rows();
        let passed = &mut self.work[0];
        for (k, (member, z)) in self.members.applied().zip(z.chunks_mut(len)).enumerate() {
            let at = Projected {
                x: &points[k][..len],
                nearest: &nearest[k][..len],
                shape: self.members.shape,
            };
            memory::copy(z, passed)?;
            self.status = worse(self.status, member.differentiate(at, passed, self.scratch)?);
            vector::axpy(-1.0, passed, z);
        }
        Ok(())
    }
}

impl<S: Member> conjugate_gradients::System for System<'_, S> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        let len = self.points[0].rows();
        self.steps -= 1;
        out.copy_from_slice(direction);
        self.resist(out)?;
        let sum = &mut self.work[1];
        memory::refill(sum, len, 0.0)?;
        out.chunks(len).for_each(|part| vector::axpy(1.0, part, sum));
        for (out, z) in out.chunks_mut(len).zip(direction.chunks(len)) {
            (0..len).for_each(|j| out[j] = z[j] - out[j] + sum[j]);
        }
        self.resist(out)?;
        let curvature = vector::dot(direction, out);
        Ok((curvature > SOLVE_ROUNDING * vector::dot(direction, direction)).then_some(curvature))
    }

    fn goes_on(&mut self, _: &[f64], square: f64) -> bool {
        self.steps > 0 && square > RESIDUAL * RESIDUAL
    }
}
