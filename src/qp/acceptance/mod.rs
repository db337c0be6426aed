//! The test that decides whether an answer is `Converged`.
//!
//! The problem is min ‖b − Ax‖² + 2cᵀx, with bounds on x and limits on Cx. A small gradient proves
//! little where columns are nearly dependent or rows differ in weight. So the residual r is taken
//! as an unknown of its own, as in iterative refinement for least squares (Björck, BIT 7, 1967;
//! Arioli, Duff and de Rijk, Numer. Math. 55, 1989). A solver offers x, r and the multipliers y,
//! and these must hold entry by entry:
//!
//! 1. Rows: |b − Ax − r| ≤ 1e-12·(|b| + |r|) + 64ε|A||x|.
//! 2. Columns: Aᵀr − c − Cᵀy meets the KKT conditions of the bounds, to within
//!    1e-12·(|A|ᵀ|r| + |c|) + 64ε|C|ᵀ|y|. The last term is capped at 1e-6·‖|A|ᵀ|r| + |c|‖∞.
//! 3. Constraints: x is within its bounds exactly. Each row is within its limits, and at its limit
//!    if it has a multiplier, to within 1e-12·|C||x|.
//! 4. Size: the rounding error of Ax, ε|A||x|, is at most 1e-2 times the data, as `cancellation`
//!    measures them. Otherwise the rank was overestimated, and the first condition says nothing.
//! 5. Gap: where |A||x| exceeds 1e4 times the data, errors that are small beside it can add up to
//!    much of the objective. So the objective must then be within e² + 2e‖b − Ax‖ of the dual bound
//!    that r and y give for points of ordinary size, where e = ε‖|A||x|‖ + √ε(‖b‖ + ‖b − Ax‖).
//!
//! Then x solves exactly a problem whose every entry is nearly that of the given one. No condition
//! changes when an unknown or a constraint is rescaled.
//!
//! An entry of x that belongs at zero may hold the rounding of the others, and then fails a test
//! that is relative to its own size. So a test that fails is repeated with each |xⱼ| raised to the
//! largest in its *block*, the unknowns that rows of A or C connect it to, and likewise for
//! |A|ᵀ|r|. Independent blocks never excuse each other.

use crate::Result;
use crate::linalg::{Components, Panel, SparseMatrix, scaling, vector};
use crate::numerics::tolerances::{EPS, HARMLESS_CANCELLATION, ROUNDING, TOLERANCE};
use crate::runtime::{interrupt, memory};

/// The largest ratio of ε|A||x|, the rounding error of Ax, to the data.
pub const LARGEST_ROUNDING: f64 = 1e-2;
/// The most error that is allowed for Cᵀy, as a fraction of ‖|A|ᵀ|r| + |c|‖∞. The multipliers of a
/// set without interior are unbounded, and could otherwise excuse anything.
const LARGEST_MULTIPLIER_ROUNDING: f64 = 1e-6;

/// A matrix M, known by its products and by the sizes of their terms. Vectors may be padded.
pub trait Matrix {
    /// out ← out − Mx and terms ← terms + |M||x|.
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()>;
    /// out ← Mᵀv and terms ← |M|ᵀ|v|.
    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()>;
    /// Joins the columns that share a row.
    fn join(&self, blocks: &mut Components) -> Result<()>;
}

impl Matrix for SparseMatrix {
    fn subtract_product(&self, x: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        for i in 0..self.shape().0 {
            let products = self.row_entries(i).map(|(j, entry)| entry * x[j]);
            (out[i], terms[i]) = products
                .fold((out[i], terms[i]), |(sum, size), term| (sum - term, size + term.abs()));
        }
        interrupt::poll(4 * self.nnz())
    }

    fn transposed_product(&self, v: &[f64], out: &mut [f64], terms: &mut [f64]) -> Result<()> {
        out.fill(0.0);
        terms.fill(0.0);
        for i in (0..self.shape().0).filter(|&i| v[i] != 0.0) {
            for (j, entry) in self.row_entries(i) {
                out[j] += entry * v[i];
                terms[j] += (entry * v[i]).abs();
            }
        }
        interrupt::poll(4 * self.nnz())
    }

    fn join(&self, blocks: &mut Components) -> Result<()> {
        blocks.join_rows(self)
    }
}

/// min ‖b − Ax‖² + 2cᵀx, where x is within `bounds` and Cx within `limits`.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub a: &'a dyn Matrix,
    /// The length of a residual. Beyond its own length, b is zero.
    pub rows: usize,
    pub b: &'a [f64],
    /// c; empty if it is zero.
    pub linear: &'a [f64],
    /// The norm of each column of A.
    pub norms: &'a [f64],
    pub bounds: &'a [[f64; 2]],
    pub c: &'a dyn Matrix,
    pub limits: &'a [[f64; 2]],
}

/// Writes y, given the negative gradient Aᵀr − c and the sizes of its terms, |A|ᵀ|r| + |c|. A
/// multiplier is positive where its row is at the upper limit.
pub type Multipliers<'a> = &'a mut dyn FnMut([&[f64]; 2], &mut [f64]) -> Result<()>;

/// The worst error under each condition. `rows`, `columns` and `gap` are divided by what their
/// conditions allow, and so pass up to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Errors {
    /// Condition 1, on the residual.
    pub rows: f64,
    /// Condition 2, on stationarity.
    pub columns: f64,
    /// Condition 3, on feasibility and complementarity, as a multiple of 64ε|C||x|. It passes up to
    /// 1e-12/(64ε), which is about 70.
    pub constraints: f64,
    /// For condition 4, the ratio of |A||x| to the data.
    pub cancellation: f64,
    /// Condition 5, on the duality gap.
    pub gap: f64,
    /// Whether the rounding of each unknown's block was allowed for.
    pub is_blockwise: bool,
}

impl Errors {
    /// The errors of a point that has not been tested.
    pub const UNKNOWN: Self = Self {
        rows: f64::INFINITY,
        columns: f64::INFINITY,
        constraints: f64::INFINITY,
        cancellation: 0.0,
        gap: 0.0,
        is_blockwise: true,
    };

    /// The relative change of the data that makes the point optimal.
    pub fn optimality(self) -> f64 {
        (TOLERANCE * self.rows.max(self.columns)).max(ROUNDING * self.constraints)
    }

    /// Whether the answer is `Converged`.
    pub fn are_acceptable(self) -> bool {
        self.optimality() <= TOLERANCE
            && EPS * self.cancellation <= LARGEST_ROUNDING
            && self.gap <= 1.0
    }

    /// Whether the constraints also hold to 64ε|C||x|. Solvers aim for this, because under large
    /// multipliers a small violation moves x far.
    pub fn are_at_rounding(self) -> bool {
        self.are_acceptable() && self.constraints <= 1.0
    }

    /// Whether every entry is right by its own size, so that nothing is left to gain.
    pub fn are_final(self) -> bool {
        self.are_at_rounding() && !self.is_blockwise
    }
}

/// The violation of the KKT condition of one unknown x, whose negative gradient is `descent`. It is
/// the rate at which the objective falls in the best direction that the bounds allow, and is
/// negative if x is at a bound whose multiplier has the right sign.
#[inline]
pub fn violation(x: f64, descent: f64, [lower, upper]: [f64; 2]) -> f64 {
    match (x > lower, x < upper) {
        (true, true) => descent.abs(),
        (false, true) => descent,
        (true, false) => -descent,
        (false, false) => f64::MIN,
    }
}

/// How far a value is outside its bounds; negative if it is inside.
#[inline]
pub fn beyond(value: f64, [lower, upper]: [f64; 2]) -> f64 {
    if value - upper > lower - value { value - upper } else { lower - value }
}

/// max(`so_far`, error / allowed), where NaN counts as the worst.
#[inline]
pub fn worse(so_far: f64, error: f64, allowed: f64) -> f64 {
    if error <= so_far * allowed || error <= 0.0 {
        so_far
    } else if (error / allowed).is_nan() {
        f64::INFINITY
    } else {
        error / allowed
    }
}

/// Storage for the test, which afterwards holds what it measured.
#[derive(Default)]
pub struct Acceptance {
    /// b − Ax, |A||x|, the r that was last tried, and scratch.
    by_row: Panel,
    /// Cx, |C||x|, y, and scratch.
    by_constraint: Panel,
    /// Aᵀr − c − Cᵀy, the terms of Aᵀr − c, Cᵀy, its terms, and the error allowed in any case.
    by_column: Panel,
    blocks: Components,
    /// Whether `blocks` has been computed for the present problem.
    has_blocks: bool,
    /// See [`Errors::cancellation`].
    cancellation: f64,
    /// The rounding of Ax, ε‖|A||x|‖.
    rounding: f64,
    /// At the first unknown of each block, the largest of two measures in it.
    largest: Vec<[f64; 2]>,
}

impl Acceptance {
    /// Tests x with the residual `r`, by default b − Ax as computed.
    pub fn test(
        &mut self,
        problem: &Problem<'_>,
        x: &[f64],
        r: Option<&[f64]>,
        multipliers: Multipliers<'_>,
    ) -> Result<Errors> {
        let entrywise = self.test_entrywise(problem, x, r, multipliers)?;
        if entrywise.are_at_rounding() {
            return Ok(entrywise);
        }
        self.allow_for_blocks(problem, x)?;
        Ok(Errors { is_blockwise: true, ..self.judge(problem, x, r, multipliers)? })
    }

    /// The first half of [`Self::test`], which is enough for an answer that passes it.
    pub fn test_entrywise(
        &mut self,
        problem: &Problem<'_>,
        x: &[f64],
        r: Option<&[f64]>,
        multipliers: Multipliers<'_>,
    ) -> Result<Errors> {
        self.measure(problem, x)?;
        self.cancellation = self.cancellation(problem, x)?;
        self.rounding = EPS * scaling::norm(&self.by_row[1]);
        self.judge(problem, x, r, multipliers)
    }

    /// b − Ax and |A||x|.
    pub fn residual(&self) -> [&[f64]; 2] {
        [&self.by_row[0], &self.by_row[1]]
    }

    /// Cx and |C||x|.
    pub fn constraint_values(&self) -> [&[f64]; 2] {
        [&self.by_constraint[0], &self.by_constraint[1]]
    }

    /// The multipliers y of the last test.
    pub fn multipliers(&self) -> &[f64] {
        &self.by_constraint[2]
    }

    /// Aᵀr − c − Cᵀy, which at a bound is that bound's multiplier.
    pub fn descent(&self) -> &[f64] {
        &self.by_column[0]
    }

    /// |A|ᵀ|r| + |c|.
    pub fn descent_terms(&self) -> &[f64] {
        &self.by_column[1]
    }

    /// Sets the residual and the values of the constraints.
    pub fn measure(&mut self, problem: &Problem<'_>, x: &[f64]) -> Result<()> {
        self.by_row.reshape(problem.rows, 4)?;
        self.by_constraint.reshape(problem.limits.len(), 4)?;
        self.by_column.reshape(problem.bounds.len(), 5)?;
        self.by_column[4].fill(0.0);
        self.has_blocks = false;
        let [residual, terms] = self.by_row.split();
        let (of_b, beyond_b) = residual.split_at_mut(problem.b.len());
        of_b.copy_from_slice(problem.b);
        beyond_b.fill(0.0);
        terms.fill(0.0);
        problem.a.subtract_product(x, residual, terms)?;
        let [values, terms] = self.by_constraint.split();
        values.fill(0.0);
        terms.fill(0.0);
        problem.c.subtract_product(x, values, terms)?;
        values.iter_mut().for_each(|value| *value = -*value);
        Ok(())
    }

    /// As [`Self::measure`], with the terms of the largest unknown of each block.
    pub fn measure_by_blocks(&mut self, problem: &Problem<'_>, x: &[f64]) -> Result<()> {
        self.measure(problem, x)?;
        self.allow_for_blocks(problem, x)
    }

    /// Finds the blocks of unknowns that rows of A or C connect, unless they are known.
    fn find_blocks(&mut self, problem: &Problem<'_>) -> Result<()> {
        if !std::mem::replace(&mut self.has_blocks, true) {
            self.blocks.reset(problem.bounds.len())?;
            problem.a.join(&mut self.blocks)?;
            problem.c.join(&mut self.blocks)?;
        }
        Ok(())
    }

    /// For condition 4, how many times the terms of Ax exceed the data, in the worst block. The
    /// data are b, the residual, and the part of the terms that constraints force.
    fn cancellation(&mut self, problem: &Problem<'_>, x: &[f64]) -> Result<f64> {
        let [residual, terms, data, squares] = self.by_row.split();
        let mut by_rows: f64 = 0.0;
        for i in 0..problem.rows {
            let b = problem.b.get(i).map_or(0.0, |b| b.abs());
            data[i] = b.max(residual[i].abs() - ROUNDING * terms[i]);
            by_rows = worse(by_rows, terms[i], data[i]);
        }
        if by_rows <= HARMLESS_CANCELLATION {
            return Ok(by_rows);
        }
        // A block has at least the data Σᵢ|aᵢⱼ|dᵢ/‖aⱼ‖ and Σᵢ|aᵢⱼ|dᵢ²/Σᵢ|aᵢⱼ|dᵢ of any of its
        // columns.
        let [scratch, of_data, of_limits, of_squares] = self.by_column.split();
        let most = scaling::largest(&data[..problem.rows]).unwrap_or(0.0).max(f64::MIN_POSITIVE);
        (0..problem.rows).for_each(|i| squares[i] = data[i] * (data[i] / most));
        problem.a.transposed_product(data, scratch, of_data)?;
        problem.a.transposed_product(squares, scratch, of_squares)?;
        for (j, norm) in problem.norms[..problem.bounds.len()].iter().enumerate() {
            of_data[j] = (of_data[j] / norm).max(most * (of_squares[j] / of_data[j]));
        }
        // A row whose limits exclude zero forces x to be large. The forced share of its terms is
        // |nearest limit| / |C||x|.
        let [_, terms, _, shares] = self.by_constraint.split();
        for (i, &[lower, upper]) in problem.limits.iter().enumerate() {
            let forced = 0f64.max(lower).min(upper).abs();
            shares[i] = if terms[i] > 0.0 { forced / terms[i] / terms[i] } else { 0.0 };
        }
        problem.c.transposed_product(shares, scratch, of_limits)?;
        self.find_blocks(problem)?;
        self.find_largest(problem, |by_column, j| {
            let (norm, [lower, upper]) = (problem.norms[j], problem.bounds[j]);
            let by_limits = x[j].abs() * (by_column[2][j] * x[j].abs()).min(1.0);
            let forced = by_limits.max(0f64.max(lower).min(upper).abs());
            [norm * x[j].abs(), by_column[1][j].max(norm * forced)]
        })?;
        Ok(self.largest.iter().fold(0.0, |worst, &[terms, data]| worse(worst, terms, data)))
    }

    /// Finds the largest of two measures of the unknowns in each block.
    fn find_largest(
        &mut self,
        problem: &Problem<'_>,
        measures: impl Fn(&Panel, usize) -> [f64; 2],
    ) -> Result<()> {
        memory::refill(&mut self.largest, problem.bounds.len(), [0.0; 2])?;
        for j in 0..problem.bounds.len() {
            let (largest, own) =
                (&mut self.largest[self.blocks.root(j)], measures(&self.by_column, j));
            *largest = [largest[0].max(own[0]), largest[1].max(own[1])];
        }
        Ok(())
    }

    /// Recomputes the allowed errors with each |xⱼ|, and each entry of |A|ᵀ|r|, raised to the
    /// largest in its block.
    ///
    /// The largest is taken in two scalings, and the lesser result counts: in the units of the
    /// problem, and with the columns of A at unit norm. The first is too large for the neighbours
    /// of a tiny column or a heavy row, and the second for that column itself.
    fn allow_for_blocks(&mut self, problem: &Problem<'_>, x: &[f64]) -> Result<()> {
        let norms = &problem.norms[..problem.bounds.len()];
        self.find_blocks(problem)?;
        self.find_largest(problem, |_, j| [x[j].abs(), norms[j] * x[j].abs()])?;
        let [raised, _, scratch, _, floor] = self.by_column.split();
        for (j, norm) in norms.iter().enumerate() {
            let [plain, of_unit_column] = self.largest[self.blocks.root(j)];
            raised[j] = plain.min(of_unit_column / norm);
        }
        let [_, terms, _, unused] = self.by_constraint.split();
        problem.c.subtract_product(raised, unused, terms)?;
        let [_, terms, _, unused] = self.by_row.split();
        problem.a.subtract_product(raised, unused, terms)?;
        // Where r belongs at zero, it holds the rounding of a correction of the size ε|A||x|.
        problem.a.transposed_product(terms, scratch, floor)?;
        vector::scale(EPS * ROUNDING, floor);
        self.find_largest(problem, |by_column, j| [by_column[1][j], by_column[1][j] / norms[j]])?;
        for (j, norm) in norms.iter().enumerate() {
            let [plain, of_unit_column] = self.largest[self.blocks.root(j)];
            // A zero column has no descent of its own that this could hide.
            let own = if *norm > 0.0 { of_unit_column * norm } else { plain };
            self.by_column[4][j] += ROUNDING * plain.min(own);
        }
        Ok(())
    }

    /// Conditions 1 to 3. Where rows are fitted exactly their r is rounding, which need not be
    /// orthogonal to anything, so r is first tried with zeros there. The r of a heavy row is as
    /// small but does matter, so r is then tried as it is.
    fn judge(
        &mut self,
        problem: &Problem<'_>,
        x: &[f64],
        r: Option<&[f64]>,
        multipliers: Multipliers<'_>,
    ) -> Result<Errors> {
        let (errors, has_zeroed) = self.judge_with(problem, x, (r, true), multipliers)?;
        if errors.are_acceptable() || !has_zeroed {
            return Ok(errors);
        }
        Ok(self.judge_with(problem, x, (r, false), multipliers)?.0)
    }

    /// Evaluates conditions 1 to 3 and 5 with the `given` r. If `zeroes_rounding`, r is zero where
    /// |b − Ax| ≤ ½(1e-12·|b| + 64ε|A||x|). Also says whether that changed an entry of r.
    fn judge_with(
        &mut self,
        problem: &Problem<'_>,
        x: &[f64],
        (given, zeroes_rounding): (Option<&[f64]>, bool),
        multipliers: Multipliers<'_>,
    ) -> Result<(Errors, bool)> {
        let mut errors = Errors { cancellation: self.cancellation, ..Errors::default() };
        let [residual, terms, r] = self.by_row.split();
        let given = given.unwrap_or(residual);
        let mut has_zeroed = false;
        let mut is_zero = problem.linear.is_empty();
        for i in 0..problem.rows {
            let b = problem.b.get(i).map_or(0.0, |b| b.abs());
            let allowed = TOLERANCE * b + ROUNDING * terms[i];
            let is_rounding = zeroes_rounding && residual[i].abs() <= 0.5 * allowed;
            r[i] = if is_rounding { 0.0 } else { given[i] };
            has_zeroed |= r[i] != given[i];
            is_zero &= r[i] == 0.0;
            let error = (residual[i] - r[i]).abs();
            errors.rows = worse(errors.rows, error, allowed + TOLERANCE * r[i].abs());
        }

        let [descent, terms, of_rows, row_terms, floor] = self.by_column.split();
        let [values, value_terms, y] = self.by_constraint.split();
        y.fill(0.0);
        if is_zero {
            [descent, terms, of_rows, row_terms].into_iter().for_each(|vector| vector.fill(0.0));
        } else {
            problem.a.transposed_product(r, descent, terms)?;
            for (j, c) in problem.linear.iter().enumerate() {
                descent[j] -= c;
                terms[j] += c.abs();
            }
            multipliers([descent, terms], y)?;
            problem.c.transposed_product(y, of_rows, row_terms)?;
            let most = LARGEST_MULTIPLIER_ROUNDING * scaling::largest(terms).unwrap_or(0.0);
            for (j, &bounds) in problem.bounds.iter().enumerate() {
                descent[j] -= of_rows[j];
                let allowed = TOLERANCE * terms[j] + (ROUNDING * row_terms[j]).min(most) + floor[j];
                let error = violation(x[j], descent[j], bounds);
                errors.columns = worse(errors.columns, error, allowed);
            }
        }

        for (i, &[lower, upper]) in problem.limits.iter().enumerate() {
            let error = match y[i] {
                0.0 => beyond(values[i], [lower, upper]),
                y => (values[i] - if y > 0.0 { upper } else { lower }).abs(),
            };
            errors.constraints = worse(errors.constraints, error, ROUNDING * value_terms[i]);
        }
        if !problem.bounds.iter().zip(x).all(|(&[lower, upper], x)| (lower..=upper).contains(x)) {
            errors.constraints = f64::INFINITY;
        }
        if self.cancellation > HARMLESS_CANCELLATION {
            errors.gap = self.gap(problem, x);
        }
        Ok((errors, has_zeroed))
    }

    /// Condition 5. The Lagrangian L(z) = 2rᵀ(b − Az) − ‖r‖² + 2cᵀz + 2yᵀ(Cz − limits) is below the
    /// objective at every feasible z. The gap is the objective at x less L(z), where z has the
    /// unknowns that are inside their bounds as near to zero as they can go. Returns the gap
    /// divided by e² + 2e‖b − Ax‖, where e is `error`, or zero if it is negative.
    fn gap(&self, problem: &Problem<'_>, x: &[f64]) -> f64 {
        let (residual, r) = (&self.by_row[0], &self.by_row[2]);
        let rnorm = scaling::norm(residual);
        let error = self.rounding + EPS.sqrt() * (scaling::norm(problem.b) + rnorm);
        // Everything is divided by error², which keeps the squares in range.
        let mut gap: f64 = residual.iter().zip(r).map(|(a, b)| ((a - b) / error).powi(2)).sum();
        for (j, &[lower, upper]) in problem.bounds.iter().enumerate() {
            if lower < x[j] && x[j] < upper {
                let step = x[j] - 0f64.clamp(lower, upper);
                gap -= 2.0 * (self.by_column[0][j] / error) * (step / error);
            }
        }
        for (i, (&y, limits)) in self.multipliers().iter().zip(problem.limits).enumerate() {
            if y != 0.0 {
                let slack = limits[usize::from(y > 0.0)] - self.by_constraint[0][i];
                gap += 2.0 * (y / error) * (slack / error);
            }
        }
        worse(0.0, gap, 1.0 + 2.0 * rnorm / error)
    }
}

#[cfg(test)]
impl Acceptance {
    /// The r with which the last test ended.
    pub fn tested_residual(&self) -> &[f64] {
        &self.by_row[2]
    }
}

#[cfg(test)]
mod tests;
