//! The active-set method on the Gram matrix, for min ‖b − Ux‖² + 2cᵀx with bounds on x and limits on
//! a few rows Cx.
//!
//! Each row gets a slack variable within its limits, so that with z = (x, s) the constraints are
//! bounds on z and Ez = 0 for E = (C, −I). Adding ‖Ez‖² to the objective changes nothing there, and
//! makes its Hessian H = UᵀU + EᵀE definite on any free set P that determines a point. With
//! H_PP = RᵀR and Z = R⁻ᵀE_Pᵀ, the range-space method (Nocedal and Wright, section 16.2) takes
//!
//! ```text
//! y = (ZᵀZ + δI)⁻¹e,    step = R⁻¹(R⁻ᵀ·descent − Zy),
//! ```
//!
//! where e is Ez after the step with y = 0. The tiny δ turns the equalities into the penalty
//! ‖Ez‖²/δ. So the start need not meet them, the rows may depend on each other, and the method is
//! Lawson and Hanson's own. Iterative refinement then removes the effect of δ.
//!
//! Row i of E is minus the row of H for slack i. So −Z and e are the entries for the slacks in what
//! [`super::updated`] keeps anyway. The variables are scaled to give H a unit diagonal.

use super::active_set::{self, EarlyStop, Ending, FreeSet};
use super::passes::{self, LEAST_PIVOT};
use super::updated::{GramRows, GramStorage, Triangular};
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, scaling, vector};
use crate::nnls::dense::problem::DenseProblem;
use crate::nnls::model::constraints::Constraints;
use crate::nnls::model::kkt::{self, CERTIFIABLE_PIVOT, MOST_AMPLIFICATION, Quality, RNORM_EXCESS};
use crate::numerics::tolerances::{ROUNDING, UNIT_ROUNDING};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// δ, which is the least eigenvalue of ZᵀZ that rounding leaves a meaning.
const REGULARISATION: f64 = LEAST_PIVOT;
/// The most steps of iterative refinement.
const MOST_REFINEMENTS: usize = 3;

/// The rows, and the storage of the method.
#[derive(Default)]
pub(crate) struct Bordered {
    border: Border,
    /// The bounds on z.
    bounds: Constraints,
    z: Vec<f64>,
    factor: GramStorage,
    schur: Schur,
    /// The variables that are not zero, and those that are free but no slack.
    used: Vec<usize>,
    picked: Vec<usize>,
    correction: Vec<f64>,
    residual: Panel,
}

/// The rows E, and the scaling of the variables.
#[derive(Default)]
struct Border {
    rows: Panel,
    /// The limits of each row of C, and the factor that it has been multiplied by.
    limits: Vec<[f64; 2]>,
    row_factors: Vec<f64>,
    /// xⱼ/zⱼ, and zero for the slacks.
    factors: Vec<f64>,
}

/// The Schur complement ZᵀZ + δI, and the multipliers that it gives.
#[derive(Default)]
struct Schur {
    factor: Panel,
    y: Vec<f64>,
    /// The last solution of a system with it.
    solution: Vec<f64>,
    /// Zy, and R times the step.
    shift: Vec<f64>,
    remaining: Vec<f64>,
    /// The negative gradient of the Lagrangian.
    descent: Panel,
}

/// The factorisation of one problem, as [`active_set::run`] sees it.
struct BorderedFreeSet<'a> {
    hessian: Hessian<'a>,
    bounds: &'a Constraints,
    factor: &'a mut GramStorage,
    schur: &'a mut Schur,
}

/// The matrix H.
#[derive(Clone, Copy)]
struct Hessian<'a> {
    problem: DenseProblem<'a>,
    border: &'a Border,
}

impl GramRows for Hessian<'_> {
    fn row<'s>(&'s self, j: usize, _: &[f64], row: &'s mut [f64]) -> Result<&'s [f64]> {
        let (Border { rows, factors, .. }, n) = (self.border, self.problem.order());
        if j < n {
            row[n..].fill(0.0);
            self.problem.objective.write_gram_row(j, &mut row[..Panel::padded(n)])?;
            row.iter_mut().zip(factors).for_each(|(entry, factor)| *entry *= factor * factors[j]);
        } else {
            row.fill(0.0);
        }
        rows.vectors().subtract(rows.columns(), |i| (i, -rows[i][j]), row);
        Ok(row)
    }
}

impl Border {
    /// descent ← the negative gradient of the Lagrangian in z, at x with the multipliers y.
    fn write_descent(
        &self,
        problem: DenseProblem<'_>,
        (used, x): (&[usize], &[f64]),
        y: &[f64],
        descent: &mut [f64],
    ) {
        descent.fill(0.0);
        problem.gram_descent(used, x, &mut descent[..x.len()]);
        vector::rescale(&self.factors, descent);
        self.rows.vectors().subtract(y.len(), |i| (i, y[i]), descent);
    }
}

impl Schur {
    /// Factorises the Schur complement of p rows, for the present free set and n variables.
    fn factorise(&mut self, factor: &GramStorage, n: usize, p: usize) {
        self.factor.values_mut().fill(0.0);
        for k in 0..factor.support.len() {
            let of_slacks = &factor.rows[k][n..n + p];
            for (i, own) in of_slacks.iter().enumerate() {
                let lower = self.factor[i][i..].iter_mut().zip(&of_slacks[i..]);
                lower.for_each(|(entry, other)| *entry += own * other);
            }
        }
        (0..p).for_each(|i| self.factor[i][i] += REGULARISATION);
        // Only NaN can make it fail, and that fails the certificate too.
        _ = cholesky::factorise(&mut self.factor);
    }

    /// Replaces `solution`, a vector e, by v = (ZᵀZ + δI)⁻¹e. Sets `shift` to Zv, and `remaining` to
    /// `coordinates` − Zv.
    fn solve(&mut self, rows: &Panel, n: usize, coordinates: &[f64]) {
        cholesky::solve(&self.factor, &mut self.solution);
        let times_solution = |k: usize| {
            -self.solution.iter().zip(&rows[k][n..]).map(|(v, entry)| v * entry).sum::<f64>()
        };
        self.shift.clear();
        self.shift.extend((0..coordinates.len()).map(times_solution));
        self.remaining.clear();
        self.remaining.extend(coordinates.iter().zip(&self.shift).map(|(q, shift)| q - shift));
    }
}

impl BorderedFreeSet<'_> {
    /// e, which is Ez at the minimiser over the free set with y = 0.
    fn excess(&self) -> &[f64] {
        &self.factor.columns[0][self.hessian.problem.order()..][..self.hessian.border.limits.len()]
    }
}

impl FreeSet for BorderedFreeSet<'_> {
    fn support(&self) -> &[usize] {
        &self.factor.support
    }

    fn step(&mut self) -> (&[usize], &mut [f64]) {
        let (n, p) = (self.hessian.problem.order(), self.hessian.border.limits.len());
        let Self { factor, schur, .. } = self;
        schur.factorise(factor, n, p);
        factor.columns[0][n..n + p].clone_into(&mut schur.solution);
        schur.solve(&factor.rows, n, &factor.coordinates);
        schur.y.clone_from(&schur.solution);
        (&factor.support, factor.inverse.times(0, &schur.remaining))
    }

    fn advance(&mut self, fraction: f64) {
        let coordinates = self.factor.coordinates.iter_mut().zip(&self.schur.remaining);
        coordinates.for_each(|(left, remaining)| *left -= fraction * remaining);
    }

    fn remove(&mut self, position: usize) {
        self.factor.delete(position, None);
    }

    fn enlarge(&mut self, z: &[f64]) -> Result<bool> {
        let Schur { y, shift, descent, .. } = &mut *self.schur;
        let (factor, descent) = (&mut *self.factor, &mut descent[0]);
        descent.copy_from_slice(&factor.columns[0]);
        self.hessian.border.rows.vectors().subtract(y.len(), |i| (i, y[i]), descent);
        factor.rows.vectors().subtract(shift.len(), |k| (k, -shift[k]), descent);
        let size = self.hessian.problem.size() + y.iter().map(|y| y.abs()).sum::<f64>();
        let bounds = Some([z, &self.bounds.lower, &self.bounds.upper]);
        match passes::choose([descent, &factor.columns[1]], 2.0 * UNIT_ROUNDING * size, bounds) {
            Some(j) => factor.append(&self.hessian, j, None).map(|()| true),
            None => Ok(false),
        }
    }

    fn mean_squared_distance(&self) -> f64 {
        vector::sum(&self.factor.columns[1]) / self.hessian.problem.order() as f64
    }

    fn objective_change(&self) -> f64 {
        let of_rows = self.excess().iter().zip(&self.schur.y).map(|(e, y)| e * y);
        self.factor.objective_change + of_rows.sum::<f64>()
    }
}

impl Bordered {
    /// Takes p rows of C on n variables. `write(i, out)` writes row i into zeros, and returns its
    /// limits.
    pub fn load(
        &mut self,
        (p, n): (usize, usize),
        write: impl Fn(usize, &mut [f64]) -> [f64; 2],
    ) -> Result<()> {
        let Border { rows, limits, .. } = &mut self.border;
        rows.reshape(n + p, p)?;
        rows.values_mut().fill(0.0);
        limits.clear();
        limits.extend((0..p).map(|i| write(i, &mut rows[i][..n])));
        self.schur.factor.reshape(p, p)?;
        self.schur.descent.reshape(n + p, 1)
    }

    /// Solves under the rows that were loaded, from an x within its bounds. Any total of `problem`
    /// must be one of those rows. Returns the quality of x if it was refined and passes the KKT test.
    pub fn solve(
        &mut self,
        problem: DenseProblem<'_>,
        x: &mut [f64],
        budget: &mut Budget,
    ) -> Result<Option<Quality>> {
        if !self.scale(problem, x)? {
            return Ok(None);
        }
        self.start(problem, x)?;
        let Self { border, bounds, z, factor, schur, .. } = self;
        let hessian = Hessian { problem, border };
        let mut free_set = BorderedFreeSet { hessian, bounds, factor, schur };
        let in_z = DenseProblem { constraints: bounds, ..problem };
        let ending = active_set::run(&mut free_set, in_z, z, budget, EarlyStop::NEVER)?;
        self.write_x(problem, x);
        let Ending::Done(Status::Converged) = ending else { return Ok(None) };
        let Some(drift) = self.refine(problem, x)? else { return Ok(None) };
        self.certify(problem, x, drift)
    }

    /// The limit that row i is held at, as 0 for the lower and 1 for the upper.
    pub fn held_side(&self, i: usize) -> Option<usize> {
        let slack = self.border.rows.rows() - self.border.limits.len() + i;
        [self.bounds.lower[slack], self.bounds.upper[slack]]
            .iter()
            .position(|&limit| limit == self.z[slack])
    }

    /// The multiplier of row i, for half the objective.
    pub fn multiplier(&self, i: usize) -> f64 {
        self.held_side(i).map_or(0.0, |_| self.schur.y[i] * self.border.row_factors[i])
    }

    /// Entry j of Uᵀ(b − Ux) − c − Cᵀy.
    pub fn descent(&self, j: usize) -> f64 {
        self.schur.descent[0][j] / self.border.factors[j]
    }

    /// Scales the rows and the variables, and sets z with its bounds. A row is scaled so that its
    /// entries have a mean magnitude of one, weighted by |x|. Returns whether all is in range.
    fn scale(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<bool> {
        let Self { border: Border { rows, limits, row_factors, factors }, bounds, z, used, .. } =
            self;
        let n = problem.order();
        used.clear();
        used.extend((0..n).filter(|&j| x[j] != 0.0));
        memory::copy(&problem.objective.scales.nonzero, factors)?;
        row_factors.clear();
        for i in 0..limits.len() {
            let row = &mut rows[i][..n];
            let shared = used.iter().filter(|&&j| row[j] != 0.0).map(|&j| x[j].abs());
            let factor = Some(shared.sum::<f64>() / vector::dot_magnitudes(row, &x[..n]))
                .filter(|factor| factor.is_normal())
                .unwrap_or_else(|| scaling::largest(row).unwrap_or(0.0).recip());
            for (entry, square) in row.iter_mut().zip(&mut *factors) {
                *entry *= factor;
                *square += *entry * *entry;
            }
            row_factors.push(factor);
        }
        let is_in_range = scaling::largest(factors).is_some();
        for vector in [&mut bounds.lower, &mut bounds.upper, &mut *z] {
            memory::refill(vector, rows.stride(), 0.0)?;
        }
        memory::resize(factors, rows.stride(), 0.0)?;
        let norms = &mut factors[..n];
        norms.iter_mut().for_each(|norm| *norm = if *norm > 0.0 { norm.sqrt() } else { 1.0 });
        for (j, norm) in norms.iter().enumerate() {
            let (lower, upper) = problem.constraints.bounds(j);
            (bounds.lower[j], bounds.upper[j], z[j]) = (lower * norm, upper * norm, x[j] * norm);
        }
        norms.iter_mut().for_each(|norm| *norm = norm.recip());
        for (i, (limits, factor)) in limits.iter().zip(&*row_factors).enumerate() {
            vector::rescale(factors, &mut rows[i]);
            let limits = limits.map(|limit| limit * factor);
            z[n + i] = vector::clip(vector::dot(&rows[i], z), limits);
            [bounds.lower[n + i], bounds.upper[n + i]] = limits;
            rows[i][n + i] = -1.0;
        }
        Ok(is_in_range && scaling::largest(z).is_some())
    }

    /// Factorises the columns that are free at z, less any that depend on the others.
    fn start(&mut self, problem: DenseProblem<'_>, x: &[f64]) -> Result<()> {
        let Self { border, bounds, z, factor, schur, used, picked, .. } = self;
        let (n, len) = (problem.order(), border.rows.rows());
        factor.reset(len)?;
        let [descent, distances] = factor.columns.split();
        schur.y.clear();
        schur.y.extend((0..len - n).map(|i| vector::dot(&border.rows[i], z)));
        border.write_descent(problem, (used, x), &schur.y, descent);
        distances[..len].fill(1.0);
        let nonzero = &problem.objective.scales.nonzero;
        let is_empty =
            |j: usize| nonzero[j] == 0.0 && (0..len - n).all(|i| border.rows[i][j] == 0.0);
        (0..n).filter(|&j| is_empty(j)).for_each(|j| distances[j] = 0.0);
        picked.clear();
        picked.extend(used.iter().copied().chain(n..len).filter(|&j| bounds.is_inside(j, z[j])));
        factor.append_independent(&Hessian { problem, border }, picked, |_| ())
    }

    /// Converts z to x, exactly on any bound that it is on, and lists the variables that are used.
    fn write_x(&mut self, problem: DenseProblem<'_>, x: &mut [f64]) {
        self.used.clear();
        for j in 0..problem.order() {
            let (lower, upper) = problem.constraints.bounds(j);
            x[j] = match self.z[j] {
                z if z <= self.bounds.lower[j] => lower,
                z if z >= self.bounds.upper[j] => upper,
                z => vector::clip(z * self.border.factors[j], [lower, upper]),
            };
            if x[j] != 0.0 {
                self.used.push(j);
            }
        }
    }

    /// Refines z and y by the true residuals, until a correction s has ‖Rs‖ ≤ 1e-11·size. Returns
    /// ‖Rs‖ + ‖dy‖₁ for that correction, which bounds the error left in a multiplier. `None` if it
    /// takes too many steps, shows R to be ill conditioned, or takes a free variable to a bound.
    fn refine(&mut self, problem: DenseProblem<'_>, x: &mut [f64]) -> Result<Option<f64>> {
        let n = problem.order();
        self.residual.reshape(problem.objective.residual_len(), 1)?;
        self.picked.clear();
        self.picked.extend(self.factor.support.iter().filter(|&&j| j < n));
        for _ in 0..MOST_REFINEMENTS {
            let Self { border, z, factor, schur, used, picked, correction, residual, .. } = self;
            let GramStorage { support, rows, inverse_pivots, coordinates, .. } = factor;
            let r = Triangular { support, rows, inverse_pivots };
            problem.descent_on(picked, (used, x), &mut residual[0], correction)?;
            schur.solution.clear();
            schur.solution.extend((0..schur.y.len()).map(|i| vector::dot(&border.rows[i], z)));
            let mut of_data = correction.iter();
            for (coordinate, &j) in coordinates.iter_mut().zip(&*support) {
                let of_data = if j < n { of_data.next().copied() } else { None };
                let of_row = |i: usize| border.rows[i][j] * (schur.y[i] + schur.solution[i]);
                *coordinate = of_data.unwrap_or(0.0) * border.factors[j]
                    - (0..schur.y.len()).map(of_row).sum::<f64>();
            }
            r.solve_transposed(coordinates);
            for (k, coordinate) in coordinates.iter().enumerate() {
                let excess = schur.solution.iter_mut().zip(&rows[k][n..]);
                excess.for_each(|(excess, entry)| *excess -= entry * coordinate);
            }
            schur.solve(rows, n, coordinates);
            vector::axpy(1.0, &schur.solution, &mut schur.y);
            let change = vector::norm(&schur.remaining);
            correction.clone_from(&schur.remaining);
            r.solve(correction);
            let step = &correction[..];
            let is_trusted = vector::norm(step) <= MOST_AMPLIFICATION * change;
            let stays_free = |(&j, step): (&usize, &f64)| self.bounds.is_inside(j, z[j] + step);
            if !(is_trusted && support.iter().zip(step).all(stays_free)) {
                return Ok(None);
            }
            support.iter().zip(step).for_each(|(&j, step)| z[j] += step);
            let drift = change + vector::norm_l1(&schur.solution);
            self.write_x(problem, x);
            if change <= 0.5 * RNORM_EXCESS * problem.size() {
                return Ok(Some(drift));
            }
        }
        Ok(None)
    }

    /// The test of [`super::certify`], in which the slacks count as variables. The rows must also
    /// hold to 64ε|C||x|, and the Schur complement must be as well conditioned as R.
    fn certify(
        &mut self,
        problem: DenseProblem<'_>,
        x: &[f64],
        drift: f64,
    ) -> Result<Option<Quality>> {
        let Self { border, bounds, z, factor, schur, used, residual, .. } = self;
        let (n, p) = (problem.order(), schur.y.len());
        problem.objective.residual(used, x, &mut residual[0])?;
        let descent = &mut schur.descent[0];
        border.write_descent(problem, (used, x), &schur.y, descent);
        let on_free_set = factor.support.iter().fold(0.0, |most, &j| descent[j].abs().max(most));
        // A zero column that is in no row has a descent of zero, which must not spoil strict
        // complementarity. Its distance is zero, like that of the free columns.
        let counts = |&j: &usize| {
            factor.columns[1][j] > LEAST_PIVOT
                || (!factor.support.contains(&j)
                    && (descent[j] != 0.0 || j >= n || problem.objective.scales.nonzero[j] > 0.0))
        };
        let violations = (0..n + p).filter(counts).map(|j| bounds.violation(j, z[j], descent[j]));
        let off_free_set = violations.fold(f64::MIN, f64::max);
        let scale = problem.scale(used, x) + vector::norm_l1(&schur.y);
        let noise = UNIT_ROUNDING * scale + on_free_set;
        let least_pivot =
            (0..p).map(|i| schur.factor[i][i].powi(2)).fold(factor.least_pivot(), f64::min);
        let holds = |i: usize| {
            let row = &border.rows[i];
            vector::dot(row, z).abs() <= ROUNDING * vector::dot_magnitudes(&row[..n], &z[..n])
        };
        let quality = Quality {
            rnorm: problem.objective.rnorm(&residual[0]),
            optimality: kkt::optimality([(off_free_set.max(on_free_set), scale)]),
            is_certified: off_free_set < -(drift + 2.0 * noise) && least_pivot >= CERTIFIABLE_PIVOT,
        };
        let passes = quality.passes() && off_free_set <= 2.0 * noise && (0..p).all(holds);
        Ok(passes.then_some(quality))
    }
}
