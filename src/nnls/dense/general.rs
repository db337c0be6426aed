//! One item as a problem for the general solver of [`crate::qp::dense`], and its answer in the
//! caller's units. A total is one more row, after those of `subject_to`.

use super::problem::DenseProblem;
use super::stacked::Stacked;
use crate::linalg::scaling::{self, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::polyhedron::Polyhedron;
use crate::numerics::tolerances::{AFFORDABLE_CANCELLATION, TOLERANCE};
use crate::qp::acceptance::{Errors, beyond};
use crate::qp::dense::{self, DenseRows, DualFactors, Solver, Start};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The item in the solver's units, where an unknown is the caller's times 2^`shift`.
#[derive(Default)]
struct GeneralProblem {
    shift: i32,
    /// See [`Stacked`].
    powers: Vec<f64>,
    lengths: Vec<f64>,
    norms: Vec<f64>,
    linear: Vec<f64>,
    bounds: Vec<[f64; 2]>,
    limits: Vec<[f64; 2]>,
    rows: DenseRows,
    /// Where only AᵀA = RᵀR and Aᵀb are known, the b for R.
    target: Panel,
}

impl GeneralProblem {
    fn with_problem<T>(
        &self,
        given: DenseProblem<'_>,
        work: impl FnOnce(&dense::Problem<'_>) -> Result<T>,
    ) -> Result<T> {
        let objective = given.objective;
        let (columns, b) = if given.has_columns() {
            (&objective.matrix.columns, objective.b)
        } else {
            (&objective.matrix.root()?.columns, &self.target[0])
        };
        let Self { powers, lengths, norms, linear, bounds, limits, rows: c, .. } = self;
        let a = &Stacked { columns, powers, penalty: objective.penalty, lengths };
        let rows = b.len() + objective.penalty_rows();
        work(&dense::Problem { a, rows, b, linear, norms, bounds, c, limits })
    }
}

/// Whether the factors of the dual method have been computed for a ridge and with or without bounds.
type FactorKey = (f64, bool);

#[derive(Default)]
pub(crate) struct GeneralSolver {
    converted: GeneralProblem,
    has_rows: bool,
    solver: Solver,
    factors: DualFactors,
    /// What the factors are for, and whether the matrix was conditioned well enough for them.
    factorised: Option<(FactorKey, bool)>,
    gram: Panel,
    /// The start, Aᵀb − c or the part of Aᵀb outside the range of AᵀA, and scratch.
    vectors: Panel,
    residual: Panel,
}

impl GeneralSolver {
    /// Forgets the last call.
    pub fn reset(&mut self) {
        self.has_rows = false;
        self.forget_matrix();
    }

    pub fn forget_matrix(&mut self) {
        self.factorised = None;
    }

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
        let general = polyhedron.map_or(&[][..], |polyhedron| &polyhedron.simple.general);
        let given = polyhedron.into_iter().flat_map(|own| general.iter().map(|&i| own.bounds[i]));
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

    /// Adds to the linear term the part of Aᵀb that no b explains, which is otherwise taken for
    /// rounding. Says whether there is any.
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

    /// Makes the start this point in the caller's units.
    pub fn set_start(&mut self, x: &[f64]) {
        let shift = self.converted.shift;
        for (start, &x) in self.vectors[0].iter_mut().zip(x) {
            *start =
                Some(times_power_of_two(x, shift)).filter(|x| x.abs() < f64::MAX).unwrap_or(0.0);
        }
    }

    /// Whether a fit that ignores the rows has a chance of meeting them, and bounds of its own to find.
    pub fn is_worth_relaxing(&self) -> bool {
        self.has_bounds() && self.converted.limits.iter().all(|[lower, upper]| lower < upper)
    }

    fn has_bounds(&self) -> bool {
        self.converted.bounds.iter().flatten().any(|bound| bound.is_finite())
    }

    /// Whether the start meets the rows, to about rounding.
    pub fn start_is_feasible(&self) -> bool {
        let (GeneralProblem { rows, limits, .. }, x) = (&self.converted, &self.vectors[0]);
        limits.iter().enumerate().all(|(i, &limits)| {
            beyond(vector::dot(rows.row(i), x), limits)
                <= TOLERANCE * vector::dot_magnitudes(rows.row(i), x)
        })
    }

    /// Says whether the dual method can be used, and prepares it if so.
    pub fn prepare_dual(&mut self, problem: DenseProblem<'_>, ridge: f64) -> Result<bool> {
        let key = (ridge, self.has_bounds());
        if let Some((_, is_usable)) = self.factorised.filter(|factorised| factorised.0 == key) {
            return Ok(is_usable);
        }
        let (objective, n) = (problem.objective, problem.order());
        let mut is_usable = objective.matrix.has_gram && n <= objective.rank_limit();
        if is_usable {
            self.gram.reshape(n, n)?;
            (0..n).for_each(|j| objective.write_gram_row(j, &mut self.gram[j]));
            is_usable = self
                .converted
                .with_problem(problem, |own| self.factors.load(own, &mut self.gram, key.1))?;
        }
        self.factorised = Some((key, is_usable));
        Ok(is_usable)
    }

    pub fn solve_by_dual(
        &mut self,
        problem: DenseProblem<'_>,
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        vector::multiply(problem.correlations, &self.converted.lengths, &mut self.vectors[1]);
        let dual = (&self.factors, &self.vectors[1]);
        self.converted.with_problem(problem, |own| self.solver.solve_with(own, dual, budget))
    }

    /// See [`Start`] for the other arguments.
    pub fn solve_from_start(
        &mut self,
        problem: DenseProblem<'_>,
        (is_refined, cutoff): (bool, f64),
        budget: &mut Budget,
    ) -> Result<(Status, Errors)> {
        let start = Start { is_refined, cutoff, ..Start::at(&self.vectors[0]) };
        self.converted.with_problem(problem, |own| self.solver.solve(own, start, budget))
    }

    /// Whether the answer is the start.
    pub fn has_stayed(&self) -> bool {
        self.solver.x() == &self.vectors[0]
    }

    /// Writes the answer in the caller's units, and as coefficients of the unit columns. Says
    /// whether it is within the range of `f64`.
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

    /// ‖b − Ax‖ over the data rows for the answer that was written, in the units of the scaled b.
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

    /// Writes the multipliers of the rows as they were given, for the answer `x` in the caller's units.
    pub fn write_multipliers(
        &self,
        polyhedron: &Polyhedron<'_>,
        exponent: i32,
        x: &[f64],
        out: &mut [f64],
    ) {
        let acceptance = self.solver.acceptance();
        // The objective was halved, and divided by the square of 2^exponent.
        let convert = |i: usize, y: f64| {
            times_power_of_two(y, 1 + 2 * exponent + self.converted.shift) / polyhedron.divisors[i]
        };
        out.fill(0.0);
        for (&i, &y) in polyhedron.simple.general.iter().zip(acceptance.multipliers()) {
            out[i] = convert(i, y);
        }
        for (j, &descent) in acceptance.descent()[..x.len()].iter().enumerate() {
            let side = usize::from(descent > 0.0);
            if descent != 0.0 && polyhedron.simple.ranges[j][side] == x[j] {
                let (i, entry) = polyhedron.simple.sources[j][side];
                out[i] = convert(i, descent / entry);
            }
        }
    }

    /// Factorises the columns that are free at the start, or else at the last answer, and returns the
    /// degrees of freedom of the fit on them.
    pub fn factorise(&mut self, problem: DenseProblem<'_>, at_start: bool) -> Result<f64> {
        self.converted.with_problem(problem, |own| {
            self.solver.factorise(own, at_start.then(|| &self.vectors[0]))?;
            Ok(self.solver.degrees_of_freedom(own))
        })
    }

    /// v ← H⁻¹v on the face that was factorised, where H is the Gram matrix of the unit columns.
    pub fn solve_on_free_set(&mut self, v: &mut [f64]) {
        let lengths = &self.converted.lengths;
        v.iter_mut().zip(lengths).for_each(|(v, length)| *v *= length);
        self.solver.solve_on_face(v);
        v.iter_mut().zip(lengths).for_each(|(v, length)| *v *= length);
    }
}

fn refill<T>(values: &mut Vec<T>, items: impl Iterator<Item = T>) -> Result<()> {
    values.clear();
    memory::extend(values, items)
}
