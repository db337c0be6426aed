//! A second look at an answer that rounding *of the whole problem's size* may have decided.
//!
//! The methods ignore pulls below the rounding of ‖b‖ + Σ|xⱼ|. That is too much for a column that
//! meets only small entries beside one huge one, and a Gram matrix with a large offset keeps all its
//! information there. Here each pull is judged by the terms that it is really made of.

use super::anchor::Anchor;
use super::gram_face::{self, GramStorage, Reach, Resolution};
use super::problem::Problem;
use super::qr_face::QrStorage;
use crate::Result;
use crate::linalg::{EPS, Panel, compensated, scaling, vector};
use crate::nnls::kkt;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;

/// Rows whose terms differ by less than this factor hide nothing from each other.
const EVEN_ROWS: f64 = 1e3;
/// The violation, as a share of a pull's own terms, that is left alone.
const SHARP_ENOUGH: f64 = 1e-13;
/// The violation that the rounding of x and of a given Gram matrix explains.
const ROUNDING: f64 = 32.0 * EPS;
/// The least squared distance from a face that is not the rounding of a given Gram matrix.
const LEAST_GIVEN_PIVOT: f64 = 16.0 * EPS;
/// The share of the first correction that a later one must fall to, if it is more than noise.
const CONTRACTED: f64 = 1e-3;
const MOST_ROUNDS: usize = 24;

#[derive(Default)]
pub(super) struct Sharpener {
    /// The residual and the size of each row's terms.
    rows: Panel,
    /// The pull, the size of its terms, and scratch.
    columns: Panel,
    anchor: Anchor,
    used: Vec<usize>,
    step: Vec<f64>,
    kept: Vec<f64>,
    origin: Vec<f64>,
}

impl Sharpener {
    /// Improves the feasible `x` by QR steps, and says whether it changed.
    pub fn by_columns(
        &mut self,
        problem: Problem<'_>,
        qr: &mut QrStorage,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<bool> {
        if self.size_rows(problem, x)? <= EVEN_ROWS {
            return Ok(false);
        }
        let mut violation = self.measure_by_columns(problem, x)?;
        let mut changed = false;
        for _ in 0..MOST_ROUNDS {
            if violation <= SHARP_ENOUGH {
                break;
            }
            memory::copy(x, &mut self.kept)?;
            let sharp = Problem { terms: Some(&self.columns[1]), ..problem };
            qr.solve(sharp, &mut self.anchor, x, &mut self.step, budget)?;
            problem.constraints.make_feasible(&mut x[..problem.order()]);
            self.size_rows(problem, x)?;
            let after = self.measure_by_columns(problem, x)?;
            if after.is_nan() || after >= violation {
                x.copy_from_slice(&self.kept);
                break;
            }
            violation = after;
            changed = true;
        }
        Ok(changed)
    }

    /// Improves the feasible `x` by defect correction on the Gram matrix as it was given, and says
    /// whether it changed.
    pub fn by_gram(
        &mut self,
        problem: Problem<'_>,
        gram: &mut GramStorage,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<bool> {
        let n = problem.order();
        memory::copy(x, &mut self.kept)?;
        let before = self.measure_by_gram(problem, x)?;
        let mut violation = before;
        let mut last_move = f64::INFINITY;
        let mut first_move = None;
        let mut settled = false;
        for round in 0..MOST_ROUNDS {
            self.correct(problem, gram, x, budget)?;
            violation = self.measure_by_gram(problem, x)?;
            let moved = kkt::optimality(
                (0..n).map(|j| ((x[j] - self.origin[j]).abs(), self.columns[1][j])),
            );
            settled = moved <= SHARP_ENOUGH.max(CONTRACTED * *first_move.get_or_insert(moved));
            if moved <= SHARP_ENOUGH || (round > 1 && moved > 0.5 * last_move) {
                break;
            }
            last_move = moved;
        }
        // Steps that do not contract only wander along dependent columns.
        let improved = if settled { violation <= before.max(ROUNDING) } else { violation < before };
        let needed = settled || before > ROUNDING;
        if !(improved && needed) {
            x.copy_from_slice(&self.kept);
        }
        Ok(improved && needed)
    }

    /// One solve from the pull that was last measured.
    fn correct(
        &mut self,
        problem: Problem<'_>,
        gram: &mut GramStorage,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<()> {
        let n = problem.order();
        memory::copy(x, &mut self.origin)?;
        let terms = &self.columns[1][..n];
        let correction =
            Problem { correlations: &self.columns[0], origin: Some(&self.origin), ..problem };
        let least_terms = scaling::least_nonzero(terms);
        let resolution = Resolution {
            shift: 0.0,
            least_pivot: LEAST_GIVEN_PIVOT,
            least_pull: EPS * least_terms,
        };
        let reach = Reach { resolution, largest_support: usize::MAX };
        let storage = (gram, &mut self.anchor, &mut self.step);
        gram_face::on_gram(correction, storage, x, (budget, reach), |_, _, _| Ok(()))?;
        problem.constraints.settle(0..n, |j| 2.0 * EPS * terms[j], x);
        Ok(())
    }

    /// Sets |b| + |U||x| on the data rows, and returns its largest entry over the least that is not zero.
    fn size_rows(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let objective = problem.objective;
        self.used.clear();
        self.used.extend((0..problem.order()).filter(|&j| x[j] != 0.0));
        self.rows.reshape(objective.residual_len(), 2)?;
        let terms = &mut self.rows[1][..objective.b.len()];
        terms.iter_mut().zip(objective.b).for_each(|(size, b)| *size = b.abs());
        for &j in &self.used {
            vector::add_magnitudes(
                x[j] * objective.data_factors()[j],
                &objective.matrix.columns[j],
                terms,
            );
        }
        Ok(scaling::largest(terms).unwrap_or(0.0) / scaling::least_nonzero(terms))
    }

    fn measure_by_columns(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let objective = problem.objective;
        self.columns.reshape(problem.order(), 3)?;
        let [residual, row_terms] = self.rows.split();
        let [pull, terms] = self.columns.split();
        objective.residual(&self.used, x, residual);
        objective.pull(residual, pull)?;
        for (j, factor) in objective.data_factors()[..problem.order()].iter().enumerate() {
            terms[j] = vector::dot_magnitudes(&objective.matrix.columns[j], row_terms) * factor;
            interrupt::poll(row_terms.len())?;
        }
        objective.add_penalty_terms(x, terms);
        self.violation(problem, x)
    }

    fn measure_by_gram(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let objective = problem.objective;
        let factors = objective.data_factors();
        let used = || (0..problem.order()).filter(|&j| x[j] != 0.0);
        self.columns.reshape(problem.order(), 3)?;
        let [pull, terms, low] = self.columns.split();
        pull.copy_from_slice(objective.b);
        terms.iter_mut().zip(objective.b).for_each(|(size, b)| *size = b.abs());
        low.fill(0.0);
        for j in used() {
            compensated::axpy(-x[j] * factors[j], &objective.matrix.given[j], pull, low);
            vector::add_magnitudes(x[j] * factors[j], &objective.matrix.given[j], terms);
            interrupt::poll(8 * pull.len())?;
        }
        for (j, factor) in factors.iter().enumerate() {
            pull[j] = (pull[j] + low[j]) * factor;
            terms[j] *= factor;
        }
        objective.linear.inspect(|c| vector::axpy(-1.0, c, pull));
        objective.subtract_penalty_pull(used().map(|j| (j, x[j])), pull);
        objective.add_penalty_terms(x, terms);
        self.violation(problem, x)
    }

    /// The optimality, with each violation as a share of its own terms.
    fn violation(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let problem = problem.anchored(&mut self.anchor, x)?;
        let [pull, terms, reduced] = self.columns.split();
        reduced.copy_from_slice(pull);
        problem.reduce(reduced);
        let each = |j: usize| {
            (problem.constraints.violation(j, x[j], reduced[j]), problem.terms_of(terms, j))
        };
        Ok(kkt::optimality((0..problem.order()).map(each)))
    }
}
