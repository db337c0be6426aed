//! A second look at an answer that rounding *of the whole problem's size* may have decided.
//!
//! The methods ignore pulls below the rounding of ‖b‖ + Σ|xⱼ|. That is too much for a column that
//! meets only small entries beside one huge one, and a Gram matrix with a large offset keeps all its
//! information there. Here each pull is judged by the terms that it is really made of.

use super::active_set::{self, Ending};
use super::gram_face::{GramWorkspace, Resolution};
use super::limits::Anchor;
use super::problem::Problem;
use super::qr_face::QrWorkspace;
use crate::Result;
use crate::linalg::{EPS, Panel, compensated, scaling, vector};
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
        qr: &mut QrWorkspace,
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
            problem.limits.make_feasible(&mut x[..problem.matrix.order()]);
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
        gram: &mut GramWorkspace,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<bool> {
        let n = problem.matrix.order();
        memory::copy(x, &mut self.kept)?;
        let before = self.measure_by_gram(problem, x)?;
        let mut violation = before;
        let mut last_move = f64::INFINITY;
        let mut first_move = None;
        let mut settled = false;
        for round in 0..MOST_ROUNDS {
            self.correct(problem, gram, x, budget)?;
            violation = self.measure_by_gram(problem, x)?;
            let moves = (0..n).map(|j| share((x[j] - self.origin[j]).abs(), self.columns[1][j]));
            let moved = moves.fold(0.0, f64::max);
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
        gram: &mut GramWorkspace,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<()> {
        let n = problem.matrix.order();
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
        loop {
            let anchored = correction.anchored(&mut self.anchor, x)?;
            let mut face = gram.start(anchored, x, resolution)?;
            let ending =
                active_set::run(&mut face, anchored, x, &mut self.step, budget, usize::MAX)?;
            if let Ending::Done(_) = ending {
                break;
            }
        }
        if problem.limits.total.is_none() {
            for (j, size) in terms.iter().enumerate() {
                x[j] = problem.limits.settle(j, x[j], 2.0 * EPS * size);
            }
        }
        problem.limits.make_feasible(&mut x[..n]);
        Ok(())
    }

    /// Sets |b| + |U||x|, and returns its largest entry over the least that is not zero.
    fn size_rows(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let matrix = problem.matrix;
        self.used.clear();
        self.used.extend((0..matrix.order()).filter(|&j| x[j] != 0.0));
        self.rows.reshape(matrix.columns.rows(), 2)?;
        let terms = &mut self.rows[1];
        terms.iter_mut().zip(problem.b).for_each(|(size, b)| *size = b.abs());
        for &j in &self.used {
            vector::add_magnitudes(x[j] * matrix.inverse_norms[j], &matrix.columns[j], terms);
        }
        let least = scaling::least_nonzero(terms);
        Ok(scaling::largest(terms).unwrap_or(0.0) / least)
    }

    fn measure_by_columns(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let matrix = problem.matrix;
        self.columns.reshape(matrix.order(), 3)?;
        let [residual, row_terms] = self.rows.split();
        let [pull, terms] = self.columns.split();
        problem.residual(&self.used, x, residual);
        problem.pull(residual, pull)?;
        for j in 0..matrix.order() {
            terms[j] =
                vector::dot_magnitudes(&matrix.columns[j], row_terms) * matrix.inverse_norms[j];
            interrupt::poll(row_terms.len())?;
        }
        self.violation(problem, x)
    }

    fn measure_by_gram(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let matrix = problem.matrix;
        self.columns.reshape(matrix.order(), 3)?;
        let [pull, terms, low] = self.columns.split();
        pull.copy_from_slice(problem.b);
        terms.iter_mut().zip(problem.b).for_each(|(size, b)| *size = b.abs());
        low.fill(0.0);
        for j in (0..matrix.order()).filter(|&j| x[j] != 0.0) {
            let coefficient = x[j] * matrix.inverse_norms[j];
            compensated::axpy(-coefficient, &matrix.given[j], pull, low);
            vector::add_magnitudes(coefficient, &matrix.given[j], terms);
            low[j] -= matrix.given_ridge * coefficient;
            terms[j] += matrix.given_ridge * coefficient.abs();
            interrupt::poll(8 * pull.len())?;
        }
        for (j, inverse_norm) in matrix.inverse_norms.iter().enumerate() {
            pull[j] = (pull[j] + low[j]) * inverse_norm;
            terms[j] *= inverse_norm;
        }
        self.violation(problem, x)
    }

    /// The largest violation of the KKT conditions, each as a share of its own terms.
    fn violation(&mut self, problem: Problem<'_>, x: &[f64]) -> Result<f64> {
        let problem = problem.anchored(&mut self.anchor, x)?;
        let [pull, terms, reduced] = self.columns.split();
        reduced.copy_from_slice(pull);
        problem.anchor.inspect(|anchor| anchor.reduce(reduced));
        let each = (0..problem.matrix.order()).map(|j| {
            share(problem.limits.violation(j, x[j], reduced[j]), problem.terms_of(terms, j))
        });
        Ok(each.fold(0.0, |worst: f64, v| if v > worst || v.is_nan() { v } else { worst }))
    }
}

fn share(part: f64, whole: f64) -> f64 {
    if part <= 0.0 { 0.0 } else { part / whole }
}
