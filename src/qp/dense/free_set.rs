//! The free set of the primal method, and the minimiser of ‖b − Ax‖² + 2cᵀx over it.
//!
//! A coordinate of the [`Basis`] is *free* if the method lets it move. Its column is A times its
//! direction dx, divided by the scale Σ‖aⱼ‖|dxⱼ|, which keeps it within unit norm. The free columns
//! are factorised as QR. Only independent columns are admitted, so R is never singular and needs no
//! shift.
//!
//! The *subspace minimiser* is the best point that the free coordinates can reach, ignoring their
//! limits. r is the residual b − Ax there, and the *descent* is the negative gradient Aᵀr − c, with
//! the objective halved.

use super::basis::Basis;
use super::problem::Problem;
use crate::Result;
use crate::linalg::{Panel, ThinQr, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};

/// The limit on refinements of r. Each reduces its error by a factor of about ε·cond(R).
const MOST_REFINEMENTS: usize = 6;

/// The free coordinates, the factorisation of their columns, and the subspace minimiser.
#[derive(Default)]
pub(super) struct FreeSet {
    pub qr: ThinQr,
    /// The free coordinates, in the order of the factorisation.
    pub free: Vec<usize>,
    /// The number by which each free column was divided.
    pub scales: Vec<f64>,
    /// Whether each coordinate is free.
    pub is_free: Vec<bool>,
    /// R times the scaled step from x to the subspace minimiser. Its norm is the change of Ax.
    pub remaining: Vec<f64>,
    /// The residual r at the subspace minimiser, and scratch.
    residual: Panel,
    /// The coefficients of the combination of the free columns that is nearest to the staged one.
    pub combination: Vec<f64>,
    /// Scratch, as are the fields below.
    descents: Vec<f64>,
    picked: Vec<usize>,
    dots: Vec<f64>,
    by_unknown: Vec<f64>,
}

/// A column that has been orthogonalised, but not added.
#[derive(Clone, Copy)]
pub(super) struct StagedColumn {
    /// Its distance from the span of the free columns.
    pub distance: f64,
    /// 1 + ‖combination‖₁: the 1-norm of the scaled step that changes Ax by `distance`.
    pub length: f64,
}

impl StagedColumn {
    /// Whether distance > `threshold`·(1 + ‖combination‖₁). An error of norm `threshold` in every
    /// column could explain any smaller distance.
    pub fn is_independent(self, threshold: f64) -> bool {
        self.distance > threshold * self.length
    }
}

impl FreeSet {
    /// Empties the free set.
    pub fn reset(&mut self, problem: &Problem<'_>) -> Result<()> {
        self.free.clear();
        self.scales.clear();
        self.remaining.clear();
        memory::refill(&mut self.is_free, problem.order(), false)?;
        memory::resize(&mut self.by_unknown, problem.order(), 0.0)?;
        self.residual.reshape(problem.rows, 2)?;
        self.qr.reset(problem.rows)
    }

    /// The residual r at the subspace minimiser.
    pub fn residual(&self) -> &[f64] {
        &self.residual[0]
    }

    /// Orthogonalises the column of coordinate q against the free ones without adding it, and sets
    /// `combination`.
    pub fn stage(
        &mut self,
        problem: &Problem<'_>,
        basis: &Basis,
        q: usize,
    ) -> Result<StagedColumn> {
        interrupt::poll(4 * problem.rows * (self.free.len() + basis.basic.len() + 1))?;
        let distance = self.qr.stage(|column| {
            column.fill(0.0);
            for (j, rate) in basis.direction(q).filter(|&(j, _)| problem.norms[j] > 0.0) {
                problem.a.add_column(j, rate / basis.lengths[q], column);
            }
        })?;
        self.qr.staged_coordinates().clone_into(&mut self.combination);
        self.qr.solve(&mut self.combination);
        Ok(StagedColumn { distance, length: 1.0 + vector::norm_l1(&self.combination) })
    }

    /// The inner product of r with the staged column of Q. Without a linear term, freeing that
    /// column reduces ‖r‖² by the square of this.
    pub fn staged_gain(&self) -> f64 {
        vector::dot(self.qr.direction(self.qr.rank()), self.residual())
    }

    /// Adds the staged column, whose entry of `remaining` is `gain`.
    pub fn commit(&mut self, basis: &Basis, q: usize, gain: f64) {
        if gain != 0.0 {
            vector::axpy(-gain, self.qr.direction(self.qr.rank()), &mut self.residual[0]);
        }
        self.qr.commit();
        self.free.push(q);
        self.scales.push(basis.lengths[q]);
        self.is_free[q] = true;
        self.remaining.push(gain);
    }

    /// Restricts the free set to steps that keep a constraint constant, given its `rates` along the
    /// coordinates. The free coordinate with the largest scaled rate is eliminated. Returns that
    /// coordinate and the entry of `remaining` that is lost, or `None` if no free coordinate
    /// changes the constraint.
    pub fn add_constraint(&mut self, rates: &[f64]) -> Option<(usize, f64)> {
        let Self { qr, free, scales, remaining, .. } = self;
        let rate = |k: usize| rates[free[k]] / scales[k];
        let involved = || (0..free.len()).filter(|&k| rates[free[k]] != 0.0);
        let pivot = involved().max_by(|&i, &k| rate(i).abs().total_cmp(&rate(k).abs()))?;
        if involved().nth(1).is_some() {
            qr.eliminate(pivot, |k| rate(k) / rate(pivot), remaining);
        } else {
            qr.remove(pivot, &mut [remaining]);
        }
        let lost = remaining.pop()?;
        vector::axpy(lost, qr.direction(qr.rank()), &mut self.residual[0]);
        scales.remove(pivot);
        let q = free.remove(pivot);
        self.is_free[q] = false;
        Some((q, lost))
    }

    /// out ← the inner products of Aᵀr − c with the directions of these coordinates.
    pub fn descents(
        &mut self,
        problem: &Problem<'_>,
        basis: &Basis,
        coordinates: &[usize],
        out: &mut Vec<f64>,
    ) {
        self.picked.clone_from(&basis.basic);
        let own = coordinates.iter().map(|&q| basis.constraints[q]);
        self.picked.extend(own.filter(|&j| j < problem.order()));
        self.dots.resize(self.picked.len(), 0.0);
        problem.a.dots(&self.picked, &self.residual[0], &mut self.dots);
        for (&j, dot) in self.picked.iter().zip(&self.dots) {
            self.by_unknown[j] = dot - problem.linear.get(j).unwrap_or(&0.0);
        }
        let along =
            |&q: &usize| basis.direction(q).map(|(j, rate)| rate * self.by_unknown[j]).sum::<f64>();
        out.clear();
        out.extend(coordinates.iter().map(along));
    }

    /// Removes from r what rounding has left of it in the span of the free columns.
    pub fn deflate(&mut self) {
        self.qr.deflate(&mut self.residual[0], &mut self.combination);
    }

    /// Sets r and `remaining` from the true residual at x. Projecting with Q alone does not bring
    /// the scaled reduced gradient g of the free coordinates down to the rounding error of its
    /// terms. So r is refined by r ← r − QR⁻ᵀg, until ‖R⁻ᵀg‖ ≤ 64ε‖r‖ or that norm fails to fall
    /// fourfold.
    pub fn restart(&mut self, problem: &Problem<'_>, basis: &Basis, x: &[f64]) -> Result<()> {
        let [residual, low] = self.residual.split();
        problem.precise_residual(x, residual, low);
        self.qr.deflate(residual, &mut self.remaining);
        let (free, mut correction) =
            (std::mem::take(&mut self.free), std::mem::take(&mut self.descents));
        let mut last = f64::INFINITY;
        for _ in 0..MOST_REFINEMENTS {
            self.descents(problem, basis, &free, &mut correction);
            correction.iter_mut().zip(&self.scales).for_each(|(descent, scale)| *descent /= scale);
            self.qr.solve_transpose(&mut correction);
            let size = scaling::norm(&correction);
            if size.is_nan() || size >= last {
                break;
            }
            self.qr.subtract(&correction, &mut self.residual[0]);
            vector::axpy(1.0, &correction, &mut self.remaining);
            if size <= EPS * scaling::norm(self.residual()) * 64.0 {
                break;
            }
            last = 0.25 * size;
        }
        (self.free, self.descents) = (free, correction);
        interrupt::poll(16 * problem.rows * (self.free.len() + basis.basic.len()))
    }
}
