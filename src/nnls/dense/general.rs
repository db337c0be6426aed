//! Converts one least-squares problem for the general solver of [`crate::qp::dense`], and converts
//! its answer back to the caller's units.
//!
//! That solver minimises ‖b − Ax‖² + 2cᵀx with bounds on x and limits on Cx, where A includes the
//! rows √ridge·L of any penalty. C holds the general rows of `subject_to`, and
//! then a row of ones if Σxⱼ is constrained to a total. The *unit columns* are those of A scaled to
//! unit norm, as the fast methods use them.

use super::problem::DenseProblem;
use super::stacked::Stacked;
use crate::linalg::scaling::{self, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::polyhedron::Polyhedron;
use crate::numerics::tolerances::AFFORDABLE_CANCELLATION;
use crate::qp::acceptance::Errors;
use crate::qp::dense::{self, DenseQpSolver, DenseRows, DualFactors, WarmStart};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The problem in the solver's units, where an unknown is the caller's times 2^`shift`.
#[derive(Default)]
struct GeneralProblem {
    shift: i32,
    /// The power of two that each stored column is multiplied by.
    powers: Vec<f64>,
    /// The factor that turns each unknown into the coefficient of its unit column.
    lengths: Vec<f64>,
    /// The column norms: `lengths`, but zero for a zero column.
    norms: Vec<f64>,
    /// The vector c; empty if it is zero.
    linear: Vec<f64>,
    bounds: Vec<[f64; 2]>,
    /// The lower and the upper limit of each row of C.
    limits: Vec<[f64; 2]>,
    /// The matrix C.
    rows: DenseRows,
    /// Where only AᵀA = RᵀR and Aᵀb are known, the right-hand side y for R, with Rᵀy = Aᵀb.
    target: Panel,
}

impl GeneralProblem {
    /// Calls `work` with the solver's view of the problem.
    fn with_problem<T>(
        &self,
        given: DenseProblem<'_>,
        work: impl FnOnce(&dense::Problem<'_>) -> Result<T>,
    ) -> Result<T> {
        let objective = given.objective;
        let (columns, b) = if given.has_columns() {
            (objective.matrix.all_columns()?, objective.b)
        } else {
            (&objective.matrix.root()?.columns, &self.target[0])
        };
        let Self { powers, lengths, norms, linear, bounds, limits, rows: c, .. } = self;
        let a = &Stacked { columns, powers, penalty: objective.penalty, lengths };
        let rows = b.len() + objective.penalty_rows();
        work(&dense::Problem { a, rows, b, linear, norms, bounds, c, limits })
    }
}

/// What the factors of the dual method depend on: the ridge, and whether any bound is finite.
type FactorKey = (f64, bool);

/// The general solver, with the converted problem and the factors that problems can share.
#[derive(Default)]
pub(crate) struct GeneralSolver {
    converted: GeneralProblem,
    /// Whether C has been loaded. It is the same for all problems of a call.
    has_rows: bool,
    solver: DenseQpSolver,
    /// The factorisation for the dual active-set method.
    factors: DualFactors,
    /// What the factors are for, and whether the matrix was conditioned well enough for them.
    factorised: Option<(FactorKey, bool)>,
    gram: Panel,
    /// Three vectors: the start; Aᵀb − c, or the part of Aᵀb outside the range of AᵀA; and the
    /// answer as it was returned, or scratch.
    vectors: Panel,
    /// The rows of C that are held at the start, each with its limit.
    held: Vec<(usize, f64)>,
    residual: Panel,
}

impl GeneralSolver {
    /// Forgets the last call.
    pub fn reset(&mut self) {
        self.has_rows = false;
        self.forget_matrix();
    }

    /// Discards the factors, after a change of the matrix.
    pub fn forget_matrix(&mut self) {
        self.factorised = None;
    }

    /// Converts a problem to the solver's units.
    pub fn load(
        &mut self,
        problem: DenseProblem<'_>,
        item: &ItemParameters,
        polyhedron: Option<&Polyhedron<'_>>,
    ) -> Result<()> {
        let objective = problem.objective;
        let (scales, n) = (objective.scales, problem.order());
        let GeneralProblem { shift, powers, lengths, norms, linear, bounds, limits, rows, target } =
            &mut self.converted;
        // The columns are divided by a power of two in the middle of their range.
        let [least, most] =
            [i32::min, i32::max].map(|pick| scales.exponents.iter().copied().reduce(pick));
        let middle = least.unwrap_or(0).midpoint(most.unwrap_or(0));
        *shift = middle - item.exponent;
        let power = |exponent: &i32| times_power_of_two(1.0, exponent - middle).min(f64::MAX);
        refill(powers, objective.matrix.scales.exponents.iter().map(power))?;
        refill(
            lengths,
            scales.exponents.iter().zip(&scales.factors).map(|(e, factor)| power(e) / factor),
        )?;
        refill(
            norms,
            lengths.iter().zip(&scales.nonzero).map(|(length, nonzero)| length * nonzero),
        )?;
        refill(
            linear,
            objective.linear.unwrap_or(&[]).iter().zip(&*lengths).map(|(c, length)| c * length),
        )?;
        let convert = |range: [f64; 2]| range.map(|limit| times_power_of_two(limit, *shift));
        refill(bounds, (0..n).map(|j| convert(item.given.bounds(j))))?;
        let general = polyhedron.map_or(&[][..], |polyhedron| &polyhedron.general);
        let given = polyhedron.into_iter().flat_map(|own| general.iter().map(|&i| own.limits[i]));
        refill(limits, given.chain(item.given.total.map(|total| [total; 2])).map(convert))?;
        if !std::mem::take(&mut self.has_rows) {
            rows.load((limits.len(), n), |k, row| match polyhedron.zip(general.get(k)) {
                Some((polyhedron, &i)) => {
                    polyhedron.rows.row_entries(i).for_each(|(j, entry)| row[j] = entry)
                }
                None => row[..n].fill(1.0),
            })?;
        }
        self.has_rows = true;
        self.vectors.reshape(n, 3)?;
        if !problem.has_columns() {
            let root = objective.matrix.root()?;
            target.reshape(root.columns.rows(), 1)?;
            let [_, outside, low] = self.vectors.split();
            outside.copy_from_slice(objective.b);
            root.solve_transposed(outside, low, &mut target[0]);
        }
        Ok(())
    }

    /// Where only AᵀA is known, moves the part of the given Aᵀb outside the range of AᵀA into the
    /// linear term. Until then it is taken for rounding error. Returns whether there is any.
    pub fn take_unexplained_part(&mut self) -> Result<bool> {
        let GeneralProblem { powers, linear, .. } = &mut self.converted;
        memory::resize(linear, powers.len(), 0.0)?;
        let outside = self.vectors[1].iter().zip(&*powers);
        linear.iter_mut().zip(outside).for_each(|(c, (outside, power))| *c -= outside * power);
        let has_any = self.vectors[1].iter().any(|&outside| outside != 0.0);
        self.vectors[1].fill(0.0);
        Ok(has_any)
    }

    /// Where only AᵀA is known, the norm of the least b that has the given Aᵀb.
    pub fn implied_b_norm(&self) -> f64 {
        scaling::norm(&self.converted.target[0])
    }

    /// Makes the start this point in the caller's units, with no row held.
    pub fn set_start(&mut self, x: &[f64]) {
        let shift = self.converted.shift;
        self.held.clear();
        for (start, &x) in self.vectors[0].iter_mut().zip(x) {
            *start =
                Some(times_power_of_two(x, shift)).filter(|x| x.abs() < f64::MAX).unwrap_or(0.0);
        }
    }

    /// Holds a row of C at the start: at its lower limit for `side` 0, and at its upper for 1.
    pub fn hold(&mut self, row: usize, side: usize) {
        self.held.push((row, self.converted.limits[row][side]));
    }

    fn has_bounds(&self) -> bool {
        self.converted.bounds.iter().flatten().any(|bound| bound.is_finite())
    }

    /// Factorises the Gram matrix for the dual active-set method, unless that has been done.
    /// Returns whether it is well enough conditioned for that method.
    pub fn prepare_dual(&mut self, problem: DenseProblem<'_>, ridge: f64) -> Result<bool> {
        let key = (ridge, self.has_bounds());
        if let Some((_, is_usable)) = self.factorised.filter(|factorised| factorised.0 == key) {
            return Ok(is_usable);
        }
        let (objective, n) = (problem.objective, problem.order());
        let mut is_usable = objective.matrix.has_gram() && n <= objective.rank_limit();
        if is_usable {
            if objective.gram.is_none() && objective.penalty.is_none() {
                objective.matrix.write_gram(&mut self.gram)?;
            } else {
                self.gram.reshape(n, n)?;
                (0..n).try_for_each(|j| objective.write_gram_row(j, &mut self.gram[j]))?;
            }
            is_usable = self
                .converted
                .with_problem(problem, |own| self.factors.load(own, &mut self.gram, key.1))?;
        }
        self.factorised = Some((key, is_usable));
        Ok(is_usable)
    }

    /// Solves by the dual active-set method, after [`Self::prepare_dual`] has returned true.
    pub fn solve_by_dual(
        &mut self,
        problem: DenseProblem<'_>,
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        vector::multiply(problem.correlations, &self.converted.lengths, &mut self.vectors[1]);
        let dual = (&self.factors, &self.vectors[1]);
        self.converted.with_problem(problem, |own| self.solver.solve_with(own, dual, budget))
    }

    /// Solves by the primal active-set method from the start that was set. See [`WarmStart`] for
    /// `is_refined` and `cutoff`.
    pub fn solve_from_start(
        &mut self,
        problem: DenseProblem<'_>,
        (is_refined, cutoff): (bool, f64),
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        let start = WarmStart { x: &self.vectors[0], active: &self.held, is_refined, cutoff };
        self.converted.with_problem(problem, |own| self.solver.solve(own, start, budget))
    }

    /// Whether the answer is the start.
    pub fn has_stayed(&self) -> bool {
        self.solver.x() == &self.vectors[0]
    }

    /// Writes the answer to `out` in the caller's units, and to `unit` as coefficients of the unit
    /// columns. Returns whether `out` holds it exactly, without overflow or underflow.
    pub fn write_answer(
        &mut self,
        problem: DenseProblem<'_>,
        item: &ItemParameters,
        [out, unit]: [&mut [f64]; 2],
    ) -> bool {
        let GeneralProblem { shift, lengths, bounds, .. } = &self.converted;
        let mut is_in_range = true;
        for (j, (out, &x)) in out.iter_mut().zip(self.solver.x()).enumerate() {
            let [lower, upper] = item.given.bounds(j);
            *out = times_power_of_two(x, -shift).clamp(f64::MIN, f64::MAX).max(lower).min(upper);
            let kept = times_power_of_two(*out, *shift);
            is_in_range &= kept == x;
            self.vectors[2][j] = kept;
            let on_unit_column = problem.constraints.bounds(j);
            unit[j] = match kept {
                x if x == bounds[j][0] => on_unit_column.0,
                x if x == bounds[j][1] => on_unit_column.1,
                x => x * lengths[j],
            };
        }
        is_in_range
    }

    /// ‖b − Ax‖ without the penalty's rows, for the answer that was written, in the units of the
    /// scaled b. It is recomputed in twice the precision if Ax cancels or the answer was out of
    /// range.
    pub fn rnorm(&mut self, problem: DenseProblem<'_>, is_in_range: bool) -> Result<f64> {
        let len = problem.objective.b.len();
        let [residual, terms] = self.solver.acceptance().residual();
        if is_in_range
            && scaling::norm(&terms[..len]) <= AFFORDABLE_CANCELLATION * problem.objective.b_norm
        {
            return Ok(scaling::norm(&residual[..len]));
        }
        self.converted.with_problem(problem, |own| {
            self.residual.reshape(own.rows, 2)?;
            let [residual, low] = self.residual.split();
            own.precise_residual(&self.vectors[2], residual, low);
            Ok(scaling::norm(&residual[..len]))
        })
    }

    /// Writes the multipliers of the rows of `subject_to`, for the answer `x` in the caller's
    /// units.
    pub fn write_multipliers(
        &self,
        polyhedron: &Polyhedron<'_>,
        item: &ItemParameters,
        x: &[f64],
        out: &mut [f64],
    ) {
        let acceptance = self.solver.acceptance();
        let (y, descent) = (acceptance.multipliers(), acceptance.descent());
        // The objective was halved, and divided by the square of 2^exponent.
        let convert = |y: f64| times_power_of_two(y, 1 + 2 * item.exponent + self.converted.shift);
        out.fill(0.0);
        for (&i, &y) in polyhedron.general.iter().zip(y) {
            out[i] = convert(y) / polyhedron.divisors[i];
        }
        let of_total = polyhedron.total.map_or(0.0, |_| convert(y[polyhedron.general.len()]));
        polyhedron.write_simple_multipliers(x, |j| convert(descent[j]), of_total - item.l1, out);
    }

    /// Factorises the columns that are free at the start if `at_start`, and otherwise at the last
    /// answer. Returns the degrees of freedom of the fit on them.
    pub fn factorise(&mut self, problem: DenseProblem<'_>, at_start: bool) -> Result<f64> {
        self.converted.with_problem(problem, |own| {
            let start = WarmStart { active: &self.held, ..WarmStart::at(&self.vectors[0]) };
            self.solver.factorise(own, at_start.then_some(start))?;
            Ok(self.solver.degrees_of_freedom(own))
        })
    }

    /// v ← H⁻¹v on the free set that was factorised, where H is the Gram matrix of the unit
    /// columns.
    pub fn solve_on_free_set(&mut self, v: &mut [f64]) {
        let lengths = &self.converted.lengths;
        v.iter_mut().zip(lengths).for_each(|(v, length)| *v *= length);
        self.solver.solve_on_free_set(v);
        v.iter_mut().zip(lengths).for_each(|(v, length)| *v *= length);
    }
}

fn refill<T>(values: &mut Vec<T>, items: impl Iterator<Item = T>) -> Result<()> {
    values.clear();
    memory::extend(values, items)
}
