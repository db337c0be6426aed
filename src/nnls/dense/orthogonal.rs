//! Algorithm 2.6 of Li and Zhang, "Orthogonal projection algorithm for projecting onto a finitely
//! generated cone": min ‖Ax − b‖ over x ≥ 0, for A of full column rank.
//!
//! The notation is the paper's. A set of columns generates a *face* of the cone {Ax : x ≥ 0}. The
//! face is *positive* if the least-squares coefficients A⁺b on those columns are all positive, and
//! *optimal* if it holds the projection of b. The algorithm finds the optimal face ξ of the columns
//! θ by recursion on subsets of θ. Step S.1 tests A⁺b ⪰ 0, where the paper prints Aᵀb.

use super::problem::DenseProblem;
use crate::linalg::{Panel, ThinQr, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Error, Result, Status};

/// The limit on the depth of recursion. Each level has at least one column fewer, so it matters
/// only for a matrix with more columns than this.
const DEEPEST: usize = 512;

/// The index sets of one level of the recursion, each in increasing order.
#[derive(Default)]
struct Level {
    /// θ⁻: the columns of θ whose coefficient in A⁺b is not positive.
    theta_minus: Vec<usize>,
    /// θ̄: the columns of θ⁻ that the restart phase has yet to try leaving out.
    theta_bar: Vec<usize>,
    /// ρ: the columns of θ with aⱼᵀb > 0.
    rho: Vec<usize>,
    /// ρ₁: the columns of θ outside ξ that have a positive correlation with the residual.
    rho_1: Vec<usize>,
    /// ϑ: the columns of the next level.
    subproblem: Vec<usize>,
}

/// The storage of the algorithm.
#[derive(Default)]
pub(crate) struct Orthogonal {
    levels: Vec<Level>,
    /// The indices of all columns.
    all: Vec<usize>,
    /// ξ: the columns of the current face.
    xi: Vec<usize>,
    /// Aᵀb.
    correlations: Vec<f64>,
    /// A⁺b for the last set projected on, and zero elsewhere.
    coefficients: Vec<f64>,
    span: Span,
}

/// Some columns with their QR factorisation, and the projection of b on them.
#[derive(Default)]
struct Span {
    qr: ThinQr,
    columns: Vec<usize>,
    /// b less its projection.
    residual: Panel,
    /// Aᵀ times that residual.
    correlations: Vec<f64>,
    coordinates: Vec<f64>,
}

impl Span {
    /// Orthogonalises column j without adding it yet, and returns whether it is independent:
    /// whether its distance from the span exceeds 1e-3 or 4ε(1 + ‖w‖₁), where w holds the
    /// coefficients of its projection.
    fn stage(&mut self, problem: DenseProblem<'_>, j: usize) -> Result<bool> {
        interrupt::poll(4 * problem.objective.residual_len() * (self.columns.len() + 1))?;
        self.qr.stage(|column| {
            column.fill(0.0);
            problem.objective.add_column(j, 1.0, column);
        })?;
        Ok(self.qr.staged_is_independent(4.0 * EPS, &mut self.coordinates))
    }

    /// Updates the factors to the columns `wanted`, and says whether all were independent.
    fn update(&mut self, problem: DenseProblem<'_>, wanted: &[usize]) -> Result<bool> {
        for position in (0..self.columns.len()).rev() {
            if !contains(wanted, self.columns[position]) {
                self.columns.remove(position);
                self.qr.remove(position, &mut []);
                interrupt::poll(problem.order() * problem.order())?;
            }
        }
        for &j in wanted {
            if !self.columns.contains(&j) && self.stage(problem, j)? {
                self.qr.commit();
                self.columns.push(j);
            }
        }
        Ok(self.columns.len() == wanted.len())
    }

    /// coefficients ← A⁺b on these columns, and zero elsewhere.
    fn project(&mut self, problem: DenseProblem<'_>, coefficients: &mut [f64]) {
        let (b, penalty_rows) = self.residual[0].split_at_mut(problem.objective.b.len());
        b.copy_from_slice(problem.objective.b);
        penalty_rows.fill(0.0);
        self.qr.deflate(&mut self.residual[0], &mut self.coordinates);
        self.qr.solve(&mut self.coordinates);
        coefficients.fill(0.0);
        self.columns.iter().zip(&self.coordinates).for_each(|(&j, &value)| coefficients[j] = value);
        // A second pass makes the residual orthogonal to the rounding of its own size.
        self.qr.deflate(&mut self.residual[0], &mut self.coordinates);
    }

    /// The squared norm of the residual.
    fn misfit(&self) -> f64 {
        vector::dot(&self.residual[0], &self.residual[0])
    }

    /// out ← the columns of θ whose entering would move Ax by more than `rounding`. For the
    /// residual r and the column's distance δ from the span, that is aⱼᵀr/δ. They must also have
    /// aⱼᵀr > 16ε‖r‖.
    fn list_violators(
        &mut self,
        problem: DenseProblem<'_>,
        (theta, rounding): (&[usize], f64),
        out: &mut Vec<usize>,
    ) -> Result<()> {
        out.clear();
        problem.descent(&self.residual[0], &mut self.correlations)?;
        let noise = 16.0 * EPS * self.misfit().sqrt();
        for &j in theta {
            let correlation = self.correlations[j];
            let is_clear = correlation > noise
                && !self.columns.contains(&j)
                && (correlation > rounding
                    || (self.stage(problem, j)?
                        && correlation > rounding * self.qr.staged_distance()));
            if is_clear {
                out.push(j);
            }
        }
        Ok(())
    }
}

impl Orthogonal {
    /// Leaves the optimum in `x`, or the best positive face visited if the budget runs out.
    pub fn solve(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Status> {
        let n = problem.order();
        let mut all = std::mem::take(&mut self.all);
        assign(&mut all, 0..n);
        let span = &mut self.span;
        span.columns.clear();
        span.qr.reset(problem.objective.residual_len())?;
        if !span.update(problem, &all)?
            || span.qr.least_singular_value(&mut span.coordinates) < 8.0 * EPS
        {
            let reason =
                "lacks full column rank, which method \"orthogonal\" needs; use method \"auto\"";
            return Err(Error::invalid("A", reason));
        }
        memory::refill(&mut self.correlations, n, 0.0)?;
        memory::refill(&mut self.coefficients, n, 0.0)?;
        memory::refill(&mut span.correlations, n, 0.0)?;
        span.residual.reshape(problem.objective.residual_len(), 1)?;
        problem.objective.residual(&[], x, &mut span.residual[0])?;
        problem.descent(&span.residual[0], &mut self.correlations)?;

        let mut search = OrthogonalRecursion {
            problem,
            state: self,
            budget,
            best: x,
            best_misfit: f64::INFINITY,
            rounding: 16.0 * EPS * problem.size(),
        };
        let finished = search.optimal_face(&all, 0)?;
        if finished {
            x[..n].copy_from_slice(&self.coefficients);
        }
        self.all = all;
        Ok(if finished { Status::Converged } else { Status::MaxIter })
    }
}

/// The state of one solve, which all levels of the recursion share.
struct OrthogonalRecursion<'a, 'b> {
    problem: DenseProblem<'a>,
    state: &'b mut Orthogonal,
    budget: &'b mut Budget,
    /// The coefficients of the positive face with the least residual so far, and that residual's
    /// squared norm.
    best: &'b mut [f64],
    best_misfit: f64,
    /// 16ε‖b‖. A coefficient, or a change of Ax, that is no larger counts as zero.
    rounding: f64,
}

/// Whether j is in the sorted `set`.
fn contains(set: &[usize], j: usize) -> bool {
    set.binary_search(&j).is_ok()
}

fn assign(set: &mut Vec<usize>, members: impl IntoIterator<Item = usize>) {
    set.clear();
    set.extend(members);
}

impl OrthogonalRecursion<'_, '_> {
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

    /// Steps S.0 to S.3 for the columns θ. False if out of budget.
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
            self.state.span.list_violators(
                self.problem,
                (theta, self.rounding),
                &mut level.rho_1,
            )?;
            let misfit = self.state.span.misfit();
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
            if stuck && !restart && self.state.span.misfit() >= must_beat {
                return Ok(true);
            }
            must_beat = if restart { f64::INFINITY } else { misfit.min(must_beat) };
        }
    }

    /// The process (2.3): finds a positive face among the columns `start`. False if out of budget.
    fn positive_face_from(&mut self, start: &[usize]) -> Result<bool> {
        assign(&mut self.state.xi, start.iter().copied());
        Ok(self.project()? && self.shrink_to_positive_face()?)
    }

    /// Drops the columns of ξ whose coefficients are not positive and projects again, until all are
    /// positive. False if out of budget.
    fn shrink_to_positive_face(&mut self) -> Result<bool> {
        loop {
            let Orthogonal { xi, coefficients, span, .. } = &mut *self.state;
            let before = xi.len();
            xi.retain(|&j| coefficients[j] > self.rounding);
            if xi.len() == before {
                if span.misfit() < self.best_misfit {
                    self.best_misfit = span.misfit();
                    self.best[..coefficients.len()].copy_from_slice(coefficients);
                }
                return Ok(true);
            }
            if !self.project()? {
                return Ok(false);
            }
        }
    }

    /// Computes Π_ξ(b), the projection of b on the span of ξ, and its coefficients, by updating the
    /// factors of the last projection. False if out of budget.
    fn project(&mut self) -> Result<bool> {
        if !self.budget.spend() {
            return Ok(false);
        }
        let Orthogonal { xi, coefficients, span, .. } = &mut *self.state;
        span.update(self.problem, xi)?;
        span.project(self.problem, coefficients);
        Ok(true)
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
