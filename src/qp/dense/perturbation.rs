//! Ties in the ratio test at a degenerate point, resolved by virtual perturbation (Wolfe, J. SIAM
//! 11, 1963).
//!
//! Where more constraints are at their limits than the working set holds, steps have length zero,
//! and an arbitrary choice among the blocking constraints can go on for ever. So each such
//! constraint is given a slack that is infinitely small, and the ratio test is repeated on those
//! slacks. The perturbed objective then falls at every step, and no working set recurs. The data
//! never change.

use crate::Result;
use crate::runtime::memory;

/// A constraint that is at a limit, during one step.
#[derive(Clone, Copy)]
pub(super) struct Tie {
    pub constraint: usize,
    pub limit: f64,
    /// The rate at which the step takes it beyond that limit. It is negative if the step moves
    /// away.
    pub rate: f64,
    /// The sum of the magnitudes of the terms of that rate.
    pub terms: f64,
}

/// The virtual slacks at the present point.
#[derive(Default)]
pub(super) struct Perturbation {
    /// The constraints that are at a limit and that the present step changes.
    pub ties: Vec<Tie>,
    /// The virtual slack of each constraint, or NaN if it has none. Empty after a real step.
    slacks: Vec<f64>,
}

impl Perturbation {
    /// Forgets the slacks, since the point has moved.
    pub fn clear(&mut self) {
        self.slacks.clear();
    }

    /// Takes the virtual step, and returns the tie that blocks it, if there is any. `count` is the
    /// number of constraints.
    pub fn first_blocking(&mut self, count: usize) -> Result<Option<Tie>> {
        if !self.ties.iter().any(|tie| tie.rate > 0.0) {
            return Ok(None);
        }
        memory::resize(&mut self.slacks, count, f64::NAN)?;
        for tie in &self.ties {
            if self.slacks[tie.constraint].is_nan() {
                // The Weyl sequence makes the slacks irregular. In proportion to the terms, they
                // favour a rate that cancels little, which is the safer pivot.
                let irregular = (tie.constraint as f64 * std::f64::consts::SQRT_2).fract();
                self.slacks[tie.constraint] = (1.0 + irregular) * tie.terms;
            }
        }
        let length = |tie: &Tie| self.slacks[tie.constraint] / tie.rate;
        let blocking = self.ties.iter().filter(|tie| tie.rate > 0.0);
        let first = blocking.min_by(|a, b| length(a).total_cmp(&length(b))).copied();
        let step = first.as_ref().map_or(0.0, length);
        for tie in &self.ties {
            let slack = &mut self.slacks[tie.constraint];
            *slack = (*slack - step * tie.rate).max(0.0);
        }
        Ok(first)
    }
}
