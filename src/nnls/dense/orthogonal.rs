//! Algorithm 2.6 of Li and Zhang, "Orthogonal projection algorithm for projecting onto a finitely
//! generated cone", in the paper's notation. Step S.1 tests A⁺b ⪰ 0, where the paper prints Aᵀb.

use super::active_set::Face;
use super::problem::Problem;
use super::qr_face::{QrFace, QrStorage};
use crate::linalg::{EPS, Panel};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Error, Result, Status};

/// Each level has at least one column fewer, so this binds only beyond as many columns.
const DEEPEST: usize = 512;

/// The index sets of one level of the recursion, each in increasing order.
#[derive(Default)]
struct Level {
    theta_minus: Vec<usize>,
    theta_bar: Vec<usize>,
    rho: Vec<usize>,
    rho_1: Vec<usize>,
    subproblem: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Orthogonal {
    levels: Vec<Level>,
    all: Vec<usize>,
    xi: Vec<usize>,
    correlations: Vec<f64>,
    /// A⁺b for the last set projected on, and zero elsewhere.
    coefficients: Vec<f64>,
    step: Vec<f64>,
}

impl Orthogonal {
    /// Leaves the optimum in `x`, or the best positive face visited if the budget runs out.
    pub fn solve(
        &mut self,
        problem: Problem<'_>,
        qr: &mut QrStorage,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Status> {
        let n = problem.order();
        let mut face = qr.start(problem)?;
        let mut independent = true;
        for j in 0..n {
            independent = independent && face.insert(j)?;
        }
        if !independent || face.factors().least_singular_value(&mut self.step) < 8.0 * EPS {
            let reason =
                "lacks full column rank, which method \"orthogonal\" needs; use method \"auto\"";
            return Err(Error::invalid("A", reason));
        }
        memory::refill(&mut self.correlations, n, 0.0)?;
        memory::refill(&mut self.coefficients, n, 0.0)?;
        memory::refill(&mut self.step, Panel::padded(problem.objective.residual_len()), 0.0)?;
        problem.objective.residual(&[], x, &mut self.step);
        problem.pull(&self.step, &mut self.correlations)?;
        let mut all = std::mem::take(&mut self.all);
        all.clear();
        all.extend(0..n);

        let mut search = Search {
            face,
            state: self,
            budget,
            best: x,
            best_misfit: f64::INFINITY,
            rounding: 16.0 * EPS * problem.size(),
        };
        let finished = search.optimal_face(&all, 0)?;
        if finished {
            search.keep_refined();
        }
        self.all = all;
        Ok(if finished { Status::Converged } else { Status::MaxIter })
    }
}

struct Search<'a, 'b> {
    face: QrFace<'a>,
    state: &'b mut Orthogonal,
    budget: &'b mut Budget,
    best: &'b mut [f64],
    best_misfit: f64,
    /// Coefficients smaller than this are zero but for rounding.
    rounding: f64,
}

fn contains(set: &[usize], j: usize) -> bool {
    set.binary_search(&j).is_ok()
}

fn assign(set: &mut Vec<usize>, members: impl IntoIterator<Item = usize>) {
    set.clear();
    set.extend(members);
}

impl Search<'_, '_> {
    /// Sets ξ to the optimal face of the columns θ, with b projected on it. False if out of budget.
    fn optimal_face(&mut self, theta: &[usize], depth: usize) -> Result<bool> {
        if depth == DEEPEST {
            return Ok(false);
        }
        if depth == self.state.levels.len() {
            self.state.levels.push(Level::default());
        }
        let mut level = std::mem::take(&mut self.state.levels[depth]);
        let finished = self.algorithm(theta, &mut level, depth);
        self.state.levels[depth] = level;
        finished
    }

    fn algorithm(&mut self, theta: &[usize], level: &mut Level, depth: usize) -> Result<bool> {
        // (S.0)
        assign(&mut level.rho, theta.iter().copied().filter(|&j| self.state.correlations[j] > 0.0));
        if level.rho.is_empty() {
            return self.positive_face_from(&[]);
        }

        // (S.1)
        assign(&mut self.state.xi, theta.iter().copied());
        if !self.project()? {
            return Ok(false);
        }
        let coefficients = &self.state.coefficients;
        if theta.iter().all(|&j| coefficients[j] >= -self.rounding) {
            return self.shrink_to_positive_face();
        }
        assign(&mut level.theta_minus, theta.iter().copied().filter(|&j| coefficients[j] <= 0.0));
        let spared = if let [only] = level.rho[..] { Some(only) } else { None };
        assign(
            &mut level.theta_bar,
            level.theta_minus.iter().copied().filter(|&j| Some(j) != spared),
        );
        if !self.positive_face_from(&level.rho)? {
            return Ok(false);
        }

        let mut must_beat = f64::INFINITY;
        loop {
            // (S.2). By Lemma 2.8 only rounding can keep the residual from falling.
            assign(
                &mut level.rho_1,
                self.face
                    .clear_violators(&self.state.coefficients)?
                    .iter()
                    .copied()
                    .filter(|&j| contains(theta, j)),
            );
            let misfit = self.face.misfit();
            if level.rho_1.is_empty() {
                return Ok(true);
            }
            let stuck = misfit >= must_beat;
            // (S.3)
            let Some(restart) = level.choose_subproblem(theta, &self.state.xi) else {
                return Ok(true);
            };
            if !self.optimal_face(&level.subproblem, depth + 1)? {
                return Ok(false);
            }
            if stuck && !restart && self.face.misfit() >= must_beat {
                return Ok(true);
            }
            must_beat = if restart { f64::INFINITY } else { misfit.min(must_beat) };
        }
    }

    /// The process (2.3) from `start`.
    fn positive_face_from(&mut self, start: &[usize]) -> Result<bool> {
        assign(&mut self.state.xi, start.iter().copied());
        Ok(self.project()? && self.shrink_to_positive_face()?)
    }

    fn shrink_to_positive_face(&mut self) -> Result<bool> {
        loop {
            let Orthogonal { xi, coefficients, .. } = &mut *self.state;
            let before = xi.len();
            xi.retain(|&j| coefficients[j] > self.rounding);
            if xi.len() == before {
                if self.face.misfit() < self.best_misfit {
                    self.best_misfit = self.face.misfit();
                    self.best[..coefficients.len()].copy_from_slice(coefficients);
                }
                return Ok(true);
            }
            if !self.project()? {
                return Ok(false);
            }
        }
    }

    /// Π_ξ(b) and its coefficients, by updating the factors of the last projection.
    fn project(&mut self) -> Result<bool> {
        if !self.budget.spend() {
            return Ok(false);
        }
        let Orthogonal { xi, coefficients, step, .. } = &mut *self.state;
        for position in (0..self.face.support().len()).rev() {
            if !contains(xi, self.face.support()[position]) {
                self.face.remove(position);
                interrupt::poll(coefficients.len() * coefficients.len())?;
            }
        }
        for &j in xi.iter() {
            if !self.face.contains(j) {
                self.face.insert(j)?;
            }
        }
        coefficients.fill(0.0);
        self.face.restart_at(coefficients);
        self.face.step(step);
        self.face
            .support()
            .iter()
            .zip(step.iter())
            .for_each(|(&j, &value)| coefficients[j] = value);
        Ok(true)
    }

    /// Makes the last projection the answer, after one step of iterative refinement.
    fn keep_refined(&mut self) {
        let Orthogonal { coefficients, step, .. } = &mut *self.state;
        self.face.restart_at(coefficients);
        self.face.step(step);
        let corrections = || self.face.support().iter().zip(step.iter());
        if corrections().all(|(&j, correction)| coefficients[j] + correction > 0.0) {
            corrections().for_each(|(&j, correction)| coefficients[j] += correction);
        }
        self.best[..coefficients.len()].copy_from_slice(coefficients);
    }
}

impl Level {
    /// Sets `subproblem` to ϑ of (2.15), and says whether this is the restart phase. `None` if
    /// θ̄ is used up, which by Theorem 2.12 only rounding can cause.
    fn choose_subproblem(&mut self, theta: &[usize], xi: &[usize]) -> Option<bool> {
        let members = theta.iter().copied();
        let outside = theta.len() - xi.len();
        if self.rho_1.len() < outside {
            assign(
                &mut self.subproblem,
                members.filter(|&j| contains(xi, j) || contains(&self.rho_1, j)),
            );
            return Some(false);
        }
        let restart = outside == 1 && self.theta_minus.len() > 1;
        let dropped = if restart {
            self.theta_bar.pop()?
        } else if outside == 1 {
            self.theta_minus[0]
        } else {
            let in_rho_2 = self.theta_minus.iter().find(|&&j| !contains(xi, j));
            *in_rho_2.unwrap_or(&self.rho_1[0])
        };
        assign(&mut self.subproblem, members.filter(|&j| j != dropped));
        Some(restart)
    }
}
