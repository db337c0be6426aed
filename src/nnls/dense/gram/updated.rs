//! The Cholesky factor of the free columns' Gram matrix, updated as the active-set method for min
//! ‖b − Ux‖² + 2cᵀx adds and removes columns.
//!
//! Let U_P = QR for the free set P. Q is never formed. What is stored is QᵀU over *all* columns,
//! whose columns P are R. That gives each column's distance from the span of U_P at no extra cost,
//! so the column that lowers the objective most can enter, and every update is a pass over
//! contiguous vectors. r is the residual b − Ux, and `descent` is Uᵀr − c.

use pulp::Simd;

use super::active_set::{self, EarlyStop, Ending, FreeSet};
use super::certify::Factor;
use crate::linalg::Panel;
use crate::linalg::vector::{self, Rotation};
use crate::nnls::dense::elimination::Elimination;
use crate::nnls::dense::problem::DenseProblem;
use crate::numerics::lanes::{Lanes, MOST_LANES};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::interrupt;
use crate::runtime::simd::arch;
use crate::status::Budget;
use crate::{Result, Status};

/// The least squared distance from the span of the free columns that the Gram matrix resolves.
pub(crate) const LEAST_PIVOT: f64 = 1e-12;

/// The storage of an [`UpdatedCholesky`], which is reused from one problem to the next.
#[derive(Default)]
pub(crate) struct GramStorage {
    /// The free set P, in the order of R.
    support: Vec<usize>,
    /// The rows of QᵀU.
    rows: Panel,
    /// The reciprocals of the diagonal of R.
    inverse_pivots: Vec<f64>,
    /// R⁻ᵀ·descent on P at the current point, which is Qᵀr if c = 0.
    coordinates: Vec<f64>,
    /// Three vectors: `descent` at the minimiser over P, each column's squared distance from the
    /// span of U_P, and scratch.
    columns: Panel,
    /// The objective at the minimiser over P, less that at the start.
    objective_change: f64,
    list: Vec<usize>,
    /// The rows of Q that belong to the ridge penalty, with a column for each member of P.
    penalty_part: Panel,
}

/// The factorisation of the free columns of one problem.
pub(crate) struct UpdatedCholesky<'a> {
    problem: DenseProblem<'a>,
    /// The KKT violation that a variable must exceed to enter, since less is rounding error. It is
    /// 8ε times the sum of ‖b‖ and a lower bound on Σ|xⱼ| over the feasible set.
    least_violation: f64,
    state: &'a mut GramStorage,
}

impl GramStorage {
    /// Factorises the columns that are free at the feasible `x`, less any that depend on the
    /// others.
    pub fn start<'a>(
        &'a mut self,
        problem: DenseProblem<'a>,
        x: &mut [f64],
    ) -> Result<UpdatedCholesky<'a>> {
        let n = problem.order();
        self.support.clear();
        self.inverse_pivots.clear();
        self.coordinates.clear();
        self.objective_change = 0.0;
        self.rows.reshape(n, 0)?;
        self.columns.reshape(n, 3)?;
        let [descent, distances, scratch] = self.columns.split();
        descent.copy_from_slice(problem.correlations);
        problem.gram_diagonal(distances, scratch);
        let least_violation = 2.0 * UNIT_ROUNDING * problem.size();
        let mut free_set = UpdatedCholesky { problem, least_violation, state: self };
        if x.iter().any(|&x| x != 0.0) || problem.constraints.is_bounded() {
            free_set.move_to(x)?;
        }
        Ok(free_set)
    }
}

impl UpdatedCholesky<'_> {
    /// Builds the factor for the start `x` by Cholesky with diagonal pivoting, and computes
    /// `descent` and `coordinates` there.
    fn move_to(&mut self, x: &mut [f64]) -> Result<()> {
        let problem = self.problem;
        let mut list = std::mem::take(&mut self.state.list);
        list.clear();
        list.extend(problem.inside(x));
        for next in 0..list.len() {
            // Diagonal pivoting: the column farthest from those taken so far comes next.
            let distances = &self.state.columns[1];
            let farther = |best: usize, k: usize| {
                if distances[list[k]] > distances[list[best]] { k } else { best }
            };
            let pivot = (next + 1..list.len()).fold(next, farther);
            list.swap(next, pivot);
            let j = list[next];
            if distances[j] > LEAST_PIVOT { self.insert(j)? } else { problem.leave_out(j, x) }
        }
        let GramStorage {
            support,
            rows,
            inverse_pivots,
            coordinates,
            columns,
            objective_change,
            ..
        } = &mut *self.state;
        let descent = &mut columns[0];
        problem.gram_descent(problem.used(support, x, &mut list), x, descent);
        *objective_change = 0.0;
        for (i, &j) in support.iter().enumerate() {
            coordinates[i] = descent[j] * inverse_pivots[i];
            vector::axpy(-coordinates[i], &rows[i], descent);
            *objective_change -= coordinates[i] * coordinates[i];
        }
        self.state.list = list;
        Ok(())
    }

    /// Adds column j to the free set, by appending a row to QᵀU.
    fn insert(&mut self, j: usize) -> Result<()> {
        let state = &mut *self.state;
        let k = state.support.len();
        state.rows.resize(k + 1)?;
        let (above, row) = state.rows.split_last();
        self.problem.write_gram_row(j, row, &mut state.columns[2]);
        above.subtract(k, |i| (i, above.entry(i, j)), row);
        let [descent, distances] = state.columns.split();
        let inverse_pivot = row[j].max(0.5 * LEAST_PIVOT).sqrt().recip();
        let coordinate = descent[j] * inverse_pivot;
        account_for_row(row, inverse_pivot, -1.0, coordinate, descent, distances);
        distances[j] = 0.0;
        state.support.push(j);
        state.inverse_pivots.push(inverse_pivot);
        state.coordinates.push(coordinate);
        state.objective_change -= coordinate * coordinate;
        interrupt::poll((k + 4) * row.len())
    }

    /// Whether a fixed column might lower the objective (its violation exceeds −`least_violation`),
    /// but is too near the span of the free ones for the Gram matrix to tell (its squared distance
    /// is at most `LEAST_PIVOT`).
    pub fn has_unresolved_column(&self, x: &[f64]) -> bool {
        let GramStorage { support, columns, .. } = &*self.state;
        let DenseProblem { objective, constraints, elimination, .. } = self.problem;
        let is_candidate = |j: usize| {
            columns[1][j] <= LEAST_PIVOT
                && constraints.violation(j, x[j], columns[0][j]) > -self.least_violation
                && objective.scales.nonzero[j] > 0.0
                && elimination.is_none_or(|elimination| elimination.index != j)
        };
        (0..self.problem.order()).any(|j| is_candidate(j) && !support.contains(&j))
    }

    /// The degrees of freedom: the trace of the matrix that maps b to its fit on the free set. That
    /// is ‖Q₁‖²_F = |P| − ‖Q₂‖²_F, where Q₁ holds the rows of Q for the data and Q₂ those for the
    /// penalty.
    pub fn freedom(&mut self) -> Result<f64> {
        let GramStorage { support, rows, inverse_pivots, penalty_part, .. } = &mut *self.state;
        let mut freedom = support.len() as f64;
        let Some(penalty) = self.problem.objective.penalty else { return Ok(freedom) };
        penalty_part.reshape(penalty.rows(), 0)?;
        for (k, &j) in support.iter().enumerate() {
            penalty_part.resize(k + 1)?;
            let (earlier, column) = penalty_part.split_last();
            column.fill(0.0);
            let elimination = self.problem.elimination;
            penalty.add_column(
                j,
                elimination.map_or(1.0, |elimination| elimination.own[j]),
                column,
            );
            elimination.inspect(|elimination| {
                penalty.add_column(elimination.index, -elimination.other[j], column)
            });
            earlier.subtract(k, |i| (i, rows[i][j]), column);
            vector::scale(inverse_pivots[k], column);
            freedom -= vector::dot(column, column);
            interrupt::poll(k * column.len())?;
        }
        Ok(freedom)
    }

    /// x ← R⁻¹x.
    fn back_substitute(&self, x: &mut [f64]) {
        let GramStorage { support, rows, inverse_pivots, .. } = &*self.state;
        for i in (0..support.len()).rev() {
            let row = &rows[i];
            let mut sum = x[i];
            // The unknown that was found last is used last, so the processor can overlap
            // consecutive rows.
            for (&j, known) in support[i + 1..].iter().zip(&x[i + 1..]).rev() {
                sum -= row[j] * known;
            }
            x[i] = sum * inverse_pivots[i];
        }
    }
}

impl FreeSet for UpdatedCholesky<'_> {
    fn support(&self) -> &[usize] {
        &self.state.support
    }

    fn step(&self, step: &mut Vec<f64>) {
        step.clone_from(&self.state.coordinates);
        self.back_substitute(step);
    }

    fn advance(&mut self, fraction: f64) {
        self.state.coordinates.iter_mut().for_each(|left| *left *= 1.0 - fraction);
    }

    fn remove(&mut self, position: usize) {
        let GramStorage {
            support,
            rows,
            inverse_pivots,
            coordinates,
            columns,
            objective_change,
            ..
        } = &mut *self.state;
        support.remove(position);
        let k = support.len();
        for i in position..k {
            let [upper, lower] = rows.split_from(i);
            let (rotation, pivot) = Rotation::zeroing(upper[support[i]], lower[support[i]]);
            vector::rotate(rotation, upper, lower);
            (coordinates[i], coordinates[i + 1]) = rotation.of(coordinates[i], coordinates[i + 1]);
            inverse_pivots[i] = pivot.recip();
        }
        let [descent, distances] = columns.split();
        account_for_row(&mut rows[k], 1.0, 1.0, coordinates[k], descent, distances);
        *objective_change += coordinates[k] * coordinates[k];
        inverse_pivots.truncate(k);
        coordinates.truncate(k);
    }

    fn enlarge(&mut self, x: &[f64]) -> Result<bool> {
        let columns = &self.state.columns;
        let constraints = self.problem.constraints;
        let bounds =
            constraints.is_bounded().then_some([x, &constraints.lower, &constraints.upper]);
        let Some(j) =
            greatest_gain([&columns[0], &columns[1]], [self.least_violation, LEAST_PIVOT], bounds)
        else {
            return Ok(false);
        };
        self.insert(j)?;
        Ok(true)
    }

    fn objective_change(&self) -> f64 {
        self.state.objective_change
    }
}

impl Factor for UpdatedCholesky<'_> {
    fn least_pivot(&self) -> f64 {
        self.state.inverse_pivots.iter().fold(1.0, |most, &inverse| inverse.max(most)).powi(-2)
    }

    fn columns(&self) -> &[usize] {
        &self.state.support
    }

    fn solve(&self, descent: &mut [f64]) -> f64 {
        let GramStorage { support, rows, inverse_pivots, .. } = &*self.state;
        let mut square = 0.0;
        for i in 0..support.len() {
            let row = &rows[i];
            let known = descent[i] * inverse_pivots[i];
            descent[i] = known;
            square += known * known;
            for (&j, later) in support[i + 1..].iter().zip(&mut descent[i + 1..]) {
                *later -= row[j] * known;
            }
        }
        self.back_substitute(descent);
        square.sqrt()
    }
}

/// Sets row ← scale·row, descent ← descent + sign·coordinate·row, and distancesⱼ ← distancesⱼ +
/// sign·rowⱼ². `sign` is −1 for a row that joins QᵀU, and +1 for one that leaves it.
#[pulp::with_simd(account_for_row = arch())]
#[inline(always)]
fn account_for_row_with<'a, S: Simd>(
    simd: S,
    row: &'a mut [f64],
    scale: f64,
    sign: f64,
    coordinate: f64,
    descent: &'a mut [f64],
    distances: &'a mut [f64],
) {
    let scale = simd.splat_f64s(scale);
    let sign = simd.splat_f64s(sign);
    let coordinate = simd.splat_f64s(coordinate);
    let descent = S::as_mut_simd_f64s(descent).0;
    let distances = S::as_mut_simd_f64s(distances).0;
    for ((entry, descent), distance) in
        S::as_mut_simd_f64s(row).0.iter_mut().zip(descent).zip(distances)
    {
        *entry = simd.mul_f64s(*entry, scale);
        let signed = simd.mul_f64s(*entry, sign);
        *descent = simd.mul_add_e_f64s(signed, coordinate, *descent);
        *distance = simd.mul_add_e_f64s(signed, *entry, *distance);
    }
}

/// Returns the column whose entering would lower the objective most, by descent²/distance².
/// `columns` are `descent` and the squared distances, and `least` the thresholds that they must
/// exceed. `bounds` are x with its lower and upper bounds, unless those are 0 and ∞.
///
/// The least pivot is added to each squared distance. Of columns that gain the same, as all do that
/// would complete an exact fit, the one farthest from the span of the free columns then wins, and
/// ‖x‖ stays small.
#[pulp::with_simd(greatest_gain = arch())]
#[inline(always)]
fn greatest_gain_with<'a, S: Simd>(
    simd: S,
    columns: [&'a [f64]; 2],
    least: [f64; 2],
    bounds: Option<[&'a [f64]; 3]>,
) -> Option<usize> {
    let [descent, distances] = columns;
    let [least_violation, least_pivot] = least;
    const POSITIONS: [f64; MOST_LANES] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
    let zero = Lanes::splat(simd, 0.0);
    let mut best = zero;
    let mut best_at = zero;
    let mut at = Lanes::load(simd, &POSITIONS);
    for (k, (&descent, &distance)) in
        S::as_simd_f64s(descent).0.iter().zip(S::as_simd_f64s(distances).0).enumerate()
    {
        let descent = Lanes::new(simd, descent);
        let distance = Lanes::new(simd, distance);
        let mut violates = descent.gt(zero.constant(least_violation));
        if let Some([x, lower, upper]) = bounds {
            let first = k * S::F64_LANES;
            let x = Lanes::load(simd, &x[first..]);
            violates = (violates & Lanes::load(simd, &upper[first..]).gt(x))
                | ((-descent).gt(zero.constant(least_violation))
                    & x.gt(Lanes::load(simd, &lower[first..])));
        }
        let eligible = violates & distance.gt(zero.constant(least_pivot));
        let gain = eligible.keep(descent * descent / (distance + zero.constant(least_pivot)));
        best_at = gain.gt(best).select(at, best_at);
        best = best.max(gain);
        at = at + zero.constant(S::F64_LANES as f64);
    }
    let gain = best.largest();
    let first = zero.constant(gain).le(best).select(best_at, at).smallest();
    (gain > 0.0).then_some(first as usize)
}

/// Runs the active-set method on the Gram matrix. With a total, it eliminates another variable
/// whenever the eliminated one reaches a bound. If it converges, `finish` gets the reduced problem,
/// the last factorisation and x.
#[inline]
pub(crate) fn on_gram<T>(
    problem: DenseProblem<'_>,
    (gram, elimination, step): (&mut GramStorage, &mut Elimination, &mut Vec<f64>),
    x: &mut [f64],
    (budget, mut early_stop): (&mut Budget, EarlyStop),
    finish: impl FnOnce(DenseProblem<'_>, &mut UpdatedCholesky<'_>, &mut [f64]) -> Result<T>,
) -> Result<(Status, Option<T>)> {
    loop {
        let reduced = problem.reduced(elimination, x)?;
        let mut free_set = gram.start(reduced, x)?;
        match active_set::run(&mut free_set, reduced, x, step, budget, early_stop)? {
            // The next factorisation measures the decrease from its own start, so the threshold no
            // longer applies.
            Ending::EliminatedAtBound => early_stop.enough_decrease = f64::INFINITY,
            Ending::Done(Status::Converged) => {
                return Ok((Status::Converged, Some(finish(reduced, &mut free_set, x)?)));
            }
            Ending::Done(status) => return Ok((status, None)),
        }
    }
}
