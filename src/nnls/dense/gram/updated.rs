//! The Cholesky factor of the free columns' Gram matrix, updated as the active-set method for min
//! ‖b − Ux‖² + 2cᵀx adds and removes columns.
//!
//! Let U_P = QR for the free set P. Q is never formed. What is stored is QᵀU over *all* columns,
//! whose columns P are R. That gives each column's distance from the span of U_P at no extra cost,
//! so the column that lowers the objective most can enter, and every update is a pass over
//! contiguous vectors. r is the residual b − Ux, and `descent` is Uᵀr − c.

use super::active_set::{self, EarlyStop, Ending, FreeSet, PATIENCE};
use super::certify::Factor;
use super::inverse::InverseFactor;
use super::passes::{self, Columns, Joining, LEAST_PIVOT, Leaving};
use crate::linalg::Panel;
use crate::linalg::vector::{self, Rotation};
use crate::nnls::dense::elimination::Elimination;
use crate::nnls::dense::problem::DenseProblem;
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Result, Status};

/// The storage of an [`UpdatedCholesky`], which is reused from one problem to the next.
#[derive(Default)]
pub(crate) struct GramStorage {
    /// The free set P, in the order of R.
    pub(super) support: Vec<usize>,
    /// The rows of QᵀU.
    pub(super) rows: Panel,
    /// The reciprocals of the diagonal of R.
    pub(super) inverse_pivots: Vec<f64>,
    pub(super) inverse: InverseFactor,
    /// R⁻ᵀ·descent on P at the current point, which is Qᵀr if c = 0.
    pub(super) coordinates: Vec<f64>,
    /// The number of leading coordinates that are known to be zero.
    settled: usize,
    /// Four vectors: `descent` at the minimiser over P, each column's squared distance from the
    /// span of U_P, the Gram matrix's row for an eliminated variable, and scratch for another row.
    pub(super) columns: Panel,
    /// The column that would enter at the minimiser over P, if the last pass has chosen one.
    entering: Option<usize>,
    /// Scratch for a column or a row of R, and for the rotations that remove a column from it.
    entries: Vec<f64>,
    rotations: Vec<Rotation>,
    /// The objective at the minimiser over P, less that at the start.
    pub(super) objective_change: f64,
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

/// A symmetric matrix whose rows can be had one at a time.
pub(super) trait GramRows {
    /// Row j, with the arguments of [`DenseProblem::gram_row`].
    fn row<'s>(&'s self, j: usize, eliminated: &[f64], row: &'s mut [f64]) -> Result<&'s [f64]>;
}

impl GramRows for DenseProblem<'_> {
    #[inline(always)]
    fn row<'s>(&'s self, j: usize, eliminated: &[f64], row: &'s mut [f64]) -> Result<&'s [f64]> {
        self.gram_row(j, eliminated, row)
    }
}

impl GramStorage {
    /// Factorises the columns that are free at the feasible `x`, less any that depend on the
    /// others.
    pub fn start<'a>(
        &'a mut self,
        problem: DenseProblem<'a>,
        x: &mut [f64],
    ) -> Result<UpdatedCholesky<'a>> {
        self.reset(problem.order())?;
        let [descent, distances, eliminated_row] = self.columns.split();
        descent.copy_from_slice(problem.correlations);
        problem.write_eliminated_row(eliminated_row)?;
        problem.gram_diagonal(eliminated_row, distances);
        let least_violation = 2.0 * UNIT_ROUNDING * problem.size();
        let mut free_set = UpdatedCholesky { problem, least_violation, state: self };
        if !vector::is_zero(x) || problem.elimination.is_some() {
            free_set.move_to(x)?;
        }
        Ok(free_set)
    }

    /// Empties the free set, for n columns. The caller then sets `descent` and the distances.
    #[inline]
    pub(super) fn reset(&mut self, n: usize) -> Result<()> {
        self.support.clear();
        self.inverse_pivots.clear();
        self.inverse.clear();
        self.coordinates.clear();
        self.settled = 0;
        self.entering = None;
        self.objective_change = 0.0;
        self.rows.reshape(n, 0)?;
        self.columns.reshape(n, 4)
    }

    /// Frees the columns of `list` by Cholesky with diagonal pivoting, in which the column farthest
    /// from those taken so far comes next. Those that depend on the others go to `leave_out`.
    pub(super) fn append_independent(
        &mut self,
        gram: &impl GramRows,
        list: &mut [usize],
        mut leave_out: impl FnMut(usize),
    ) -> Result<()> {
        for next in 0..list.len() {
            let distances = &self.columns[1];
            let farther = |best: usize, k: usize| {
                if distances[list[k]] > distances[list[best]] { k } else { best }
            };
            let pivot = (next + 1..list.len()).fold(next, farther);
            list.swap(next, pivot);
            let j = list[next];
            if distances[j] > LEAST_PIVOT { self.append(gram, j, None)? } else { leave_out(j) }
        }
        Ok(())
    }

    /// Adds column j to the free set, by appending a row to QᵀU. With a `least_violation`, the
    /// column to enter at the new minimiser is chosen too.
    pub(super) fn append(
        &mut self,
        gram: &impl GramRows,
        j: usize,
        least_violation: Option<f64>,
    ) -> Result<()> {
        let k = self.support.len();
        self.rows.resize(k + 1)?;
        let [descent, distances, eliminated_row, scratch] = self.columns.split();
        let gram_row = gram.row(j, eliminated_row, scratch)?;
        let rows = self.rows.vectors();
        let above = &mut self.entries;
        above.clear();
        above.extend((0..k).map(|i| rows.entry(i, j)));
        let square = above.iter().fold(gram_row[j], |square, entry| square - entry * entry);
        let inverse_pivot = square.max(0.5 * LEAST_PIVOT).sqrt().recip();
        let coordinate = descent[j] * inverse_pivot;
        self.inverse.append(above, inverse_pivot)?;
        // The pass makes this negative, so the column cannot be chosen again.
        distances[j] = 0.0;
        let row = Joining { rows: self.rows.values_mut(), gram_row, above, inverse_pivot };
        let columns = Columns { descent, distances, least_violation };
        self.entering = passes::join(row, coordinate, columns);
        distances[j] = 0.0;
        self.support.push(j);
        self.inverse_pivots.push(inverse_pivot);
        self.coordinates.push(coordinate);
        self.objective_change -= coordinate * coordinate;
        interrupt::poll((k + 4) * distances.len())
    }

    /// Takes the column at `position` out of the free set. `least_violation` is as for
    /// [`Self::append`].
    pub(super) fn delete(&mut self, position: usize, least_violation: Option<f64>) {
        let GramStorage { support, inverse_pivots, coordinates, entries, rotations, .. } = self;
        support.remove(position);
        let k = support.len();
        // Finds the rotations from R alone. `entries` is the row that they carry downwards.
        let rows = self.rows.vectors();
        entries.clear();
        entries.extend(support[position..].iter().map(|&j| rows.entry(position, j)));
        rotations.clear();
        for i in position..k {
            let (lower, carried) = (rows.get(i + 1), &mut entries[i - position..]);
            let (rotation, pivot) = Rotation::zeroing(carried[0], lower[support[i]]);
            for (carried, &j) in carried[1..].iter_mut().zip(&support[i + 1..]) {
                *carried = rotation.of(*carried, lower[j]).1;
            }
            (coordinates[i], coordinates[i + 1]) = rotation.of(coordinates[i], coordinates[i + 1]);
            inverse_pivots[i] = pivot.recip();
            rotations.push(rotation);
        }
        self.inverse.remove(position, rotations);
        self.settled = self.settled.min(position);
        let [descent, distances] = self.columns.split();
        let row =
            Leaving { rows: &mut self.rows.values_mut()[position * descent.len()..], rotations };
        let columns = Columns { descent, distances, least_violation };
        self.entering = passes::leave(row, coordinates[k], columns);
        self.objective_change += coordinates[k] * coordinates[k];
        inverse_pivots.truncate(k);
        coordinates.truncate(k);
    }

    /// The least squared diagonal entry of R.
    pub(super) fn least_pivot(&self) -> f64 {
        self.inverse_pivots.iter().fold(1.0, |most, &inverse| inverse.max(most)).powi(-2)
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
        self.state.append_independent(&problem, &mut list, |j| problem.leave_out(j, x))?;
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

    /// The violation that a column must exceed to be chosen by a pass. Under explicit bounds that
    /// depends on x, so the passes choose none.
    #[inline]
    fn threshold_of_passes(&self) -> Option<f64> {
        (!self.problem.constraints.is_bounded()).then_some(self.least_violation)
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
}

impl FreeSet for UpdatedCholesky<'_> {
    fn support(&self) -> &[usize] {
        &self.state.support
    }

    #[inline]
    fn step(&mut self) -> (&[usize], &mut [f64]) {
        let GramStorage { support, inverse, coordinates, settled, .. } = self.state;
        (support, inverse.times(*settled, coordinates))
    }

    #[inline]
    fn advance(&mut self, fraction: f64) {
        let GramStorage { coordinates, settled, .. } = self.state;
        coordinates[*settled..].iter_mut().for_each(|left| *left *= 1.0 - fraction);
        if fraction == 1.0 {
            *settled = coordinates.len();
        }
    }

    fn remove(&mut self, position: usize) {
        let least_violation = self.threshold_of_passes();
        self.state.delete(position, least_violation);
    }

    fn enlarge(&mut self, x: &[f64]) -> Result<bool> {
        let GramStorage { columns, entering, .. } = &*self.state;
        let constraints = self.problem.constraints;
        let bounds =
            constraints.is_bounded().then_some([x, &constraints.lower, &constraints.upper]);
        let choose = || passes::choose([&columns[0], &columns[1]], self.least_violation, bounds);
        let Some(j) = entering.or_else(choose) else { return Ok(false) };
        self.state.append(&self.problem, j, self.threshold_of_passes()).map(|()| true)
    }

    fn mean_squared_distance(&self) -> f64 {
        vector::sum(&self.state.columns[1]) / self.problem.order() as f64
    }

    fn objective_change(&self) -> f64 {
        self.state.objective_change
    }
}

impl Factor for UpdatedCholesky<'_> {
    fn least_pivot(&self) -> f64 {
        self.state.least_pivot()
    }

    fn columns(&self) -> &[usize] {
        &self.state.support
    }

    fn solve(&mut self, descent: &mut [f64]) -> f64 {
        let GramStorage { support, rows, inverse_pivots, .. } = &*self.state;
        let r = Triangular { support, rows, inverse_pivots };
        r.solve_transposed(descent);
        let change = vector::norm(descent);
        r.solve(descent);
        change
    }
}

/// The factor R, for substitution. Refinement needs that, since the updated inverse is inexact.
pub(super) struct Triangular<'a> {
    pub support: &'a [usize],
    pub rows: &'a Panel,
    pub inverse_pivots: &'a [f64],
}

impl Triangular<'_> {
    /// v ← R⁻ᵀv.
    pub fn solve_transposed(&self, v: &mut [f64]) {
        for i in 0..self.support.len() {
            let (row, known) = (&self.rows[i], v[i] * self.inverse_pivots[i]);
            v[i] = known;
            for (&j, later) in self.support[i + 1..].iter().zip(&mut v[i + 1..]) {
                *later -= row[j] * known;
            }
        }
    }

    /// v ← R⁻¹v.
    pub fn solve(&self, v: &mut [f64]) {
        for i in (0..self.support.len()).rev() {
            let (row, later) = (&self.rows[i], self.support[i + 1..].iter().zip(&v[i + 1..]));
            let sum = later.rev().fold(v[i], |sum, (&j, known)| sum - row[j] * known);
            v[i] = sum * self.inverse_pivots[i];
        }
    }
}

/// Runs the active-set method on the Gram matrix. With a total, it eliminates another variable
/// whenever the eliminated one reaches a bound. If it converges, `finish` gets the reduced problem,
/// the last factorisation and x.
#[inline]
pub(crate) fn on_gram<T>(
    problem: DenseProblem<'_>,
    (gram, elimination): (&mut GramStorage, &mut Elimination),
    x: &mut [f64],
    (budget, mut early_stop): (&mut Budget, EarlyStop),
    finish: impl FnOnce(DenseProblem<'_>, &mut UpdatedCholesky<'_>, &mut [f64]) -> Result<T>,
) -> Result<(Status, Option<T>)> {
    for _ in 0..PATIENCE + problem.order() {
        let reduced = problem.reduced(elimination, x)?;
        let mut free_set = gram.start(reduced, x)?;
        match active_set::run(&mut free_set, reduced, x, budget, early_stop)? {
            // The next factorisation measures the decrease from its own start, so the threshold no
            // longer applies.
            Ending::EliminatedAtBound => early_stop.enough_decrease = f64::INFINITY,
            Ending::Done(Status::Converged) => {
                return Ok((Status::Converged, Some(finish(reduced, &mut free_set, x)?)));
            }
            Ending::Done(status) => return Ok((status, None)),
        }
    }
    // Each run measures progress from its own start, so none can see a cycle among them.
    Ok((Status::Stalled, None))
}
