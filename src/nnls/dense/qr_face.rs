//! A face factorised as QR: backward stable however the columns are conditioned.
//!
//! The residual is kept orthogonal to the face to rounding *of its own size*, so pulls stay
//! meaningful when it is many orders smaller than b. A linear term c adds Qt to it, with Rᵀt = c.

use super::active_set::{self, Ending, Face};
use super::anchor::Anchor;
use super::problem::Problem;
use crate::linalg::{EPS, Panel, ThinQr, vector};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// Restarts from the true residual; each after the first only repairs rounding.
const MOST_ROUNDS: usize = 4;
/// Entries of A above which a pass over it costs far more than an update of the face.
const LARGE_MATRIX: usize = 1 << 15;
/// How many of the strongest pulls of a full pass are followed before the next one.
const SHORTLIST: usize = 96;

#[derive(Default)]
pub(in crate::nnls) struct QrStorage {
    qr: ThinQr,
    support: Vec<usize>,
    is_free: Vec<bool>,
    /// Qᵀr at the current point.
    coordinates: Vec<f64>,
    /// The residual at the face's minimiser, and room for computing it.
    residual: Panel,
    pull: Panel,
    violators: Vec<usize>,
    shortlist: Vec<usize>,
    short_pull: Vec<f64>,
    scratch: Vec<f64>,
    list: Vec<usize>,
    /// t, and the objective at the face's minimiser up to a constant, if there is a linear term.
    tilt: Vec<f64>,
    level: f64,
}

pub(super) struct QrFace<'a> {
    problem: Problem<'a>,
    state: &'a mut QrStorage,
}

impl QrStorage {
    /// The empty face.
    pub(super) fn start<'a>(&'a mut self, problem: Problem<'a>) -> Result<QrFace<'a>> {
        let m = problem.objective.residual_len();
        let n = problem.order();
        self.qr.reset(m)?;
        self.support.clear();
        self.coordinates.clear();
        self.shortlist.clear();
        memory::refill(&mut self.is_free, n, false)?;
        self.residual.reshape(m, 2)?;
        problem.objective.residual(&[], &[], &mut self.residual[0]);
        self.pull.reshape(n, 1)?;
        Ok(QrFace { problem, state: self })
    }

    /// The residual where the last solve ended, accurate to rounding of its own size.
    pub fn residual(&self) -> &[f64] {
        &self.residual[0]
    }

    /// The active-set method from the feasible point `x`.
    pub fn solve(
        &mut self,
        problem: Problem<'_>,
        anchor: &mut Anchor,
        x: &mut [f64],
        step: &mut Vec<f64>,
        budget: &mut Budget,
    ) -> Result<Status> {
        // A second face lets an anchor that was a poor guess be chosen again at the answer.
        let mut faces_left = if problem.constraints.total().is_some() { 2 } else { 1 };
        'faces: loop {
            let problem = problem.anchored(anchor, x)?;
            let mut face = self.start(problem)?;
            for j in 0..problem.order() {
                if problem.starts_free(j, x) && !face.insert(j)? {
                    problem.leave_out(j, x);
                }
            }
            for round in 0..MOST_ROUNDS {
                let used = budget.used;
                match face.improve(x, step, budget)? {
                    Ending::AnchorSpent => continue 'faces,
                    Ending::Done(Status::MaxIter) => return Ok(Status::MaxIter),
                    Ending::Done(_) if round > 0 && budget.used == used => break,
                    Ending::Done(_) => {}
                }
            }
            faces_left -= 1;
            if faces_left == 0 {
                // Exchanges that gain nothing measurable mean the optimum to rounding; the KKT test decides.
                return Ok(Status::Converged);
            }
        }
    }
}

impl QrFace<'_> {
    fn improve(
        &mut self,
        x: &mut [f64],
        step: &mut Vec<f64>,
        budget: &mut Budget,
    ) -> Result<Ending> {
        let problem = self.problem;
        loop {
            self.restart_at(x);
            let ending = active_set::run(self, problem, x, step, budget, usize::MAX)?;
            if !(matches!(ending, Ending::Done(Status::Converged)) && self.exchange(x, step)?) {
                return Ok(ending);
            }
            if !budget.spend() {
                return Ok(Ending::Done(Status::MaxIter));
            }
        }
    }

    /// A column that depends on the face cannot improve the fit, but may make it at a lower price.
    /// This trades one in, as the simplex method would, and says whether it did.
    fn exchange(&mut self, x: &mut [f64], step: &mut Vec<f64>) -> Result<bool> {
        let problem = self.problem;
        let Some(prices) = problem.objective.linear else { return Ok(false) };
        self.violators(x)?;
        let QrStorage { violators, pull, .. } = &mut *self.state;
        violators.sort_unstable_by(|&i, &j| pull[0][i].total_cmp(&pull[0][j]));
        while let Some(j) = self.state.violators.pop() {
            let QrStorage { qr, support, .. } = &mut *self.state;
            interrupt::poll(4 * problem.objective.rank_limit() * (support.len() + 1))?;
            qr.stage(|column| problem.column(j, column))?;
            qr.staged_coordinates().clone_into(step);
            qr.solve(step);
            let replaced = || support.iter().zip(step.iter()).map(|(&i, share)| share * prices[i]);
            let saving = replaced().sum::<f64>() - prices[j];
            let rounding = 64.0 * EPS * (replaced().map(f64::abs).sum::<f64>() + prices[j]);
            if problem.constraints.violation(j, x[j], saving) > rounding {
                vector::scale(-saving.signum(), step);
                return self.trade(j, saving.signum(), step, x);
            }
        }
        Ok(false)
    }

    /// Moves column j with this sign and the support along `step`, until one reaches a bound.
    fn trade(&mut self, j: usize, sign: f64, step: &[f64], x: &mut [f64]) -> Result<bool> {
        let constraints = self.problem.constraints;
        let moving =
            || self.state.support.iter().copied().zip(step.iter().copied()).chain([(j, sign)]);
        let end = |i: usize, rate: f64| constraints.clip(i, f64::INFINITY.copysign(rate));
        let rooms = moving().enumerate().filter(|(_, (_, rate))| rate.abs() > 64.0 * EPS);
        let rooms = rooms
            .map(|(position, (i, rate))| ((end(i, rate) - x[i]) / rate, position, i, end(i, rate)));
        let Some((length, position, blocker, bound)) =
            rooms.min_by(|a, b| a.0.total_cmp(&b.0)).filter(|least| least.0.is_finite())
        else {
            return Ok(false);
        };
        moving().for_each(|(i, rate)| x[i] = constraints.clip(i, x[i] + length * rate));
        x[blocker] = bound;
        if blocker != j {
            self.remove(position);
            if !self.insert(j)? {
                self.problem.leave_out(j, x);
            }
        }
        Ok(true)
    }

    /// Makes the residual orthogonal to the face but for Qt, and sets `scratch` to what that took.
    fn deflate(&mut self) {
        let QrStorage { qr, residual, scratch, support, tilt, .. } = &mut *self.state;
        qr.deflate(&mut residual[0], scratch);
        let Some(prices) = self.problem.objective.linear else { return };
        set_tilt(qr, support, prices, tilt);
        for (k, &tilt) in tilt.iter().enumerate() {
            vector::axpy(tilt, qr.direction(k), &mut residual[0]);
            scratch[k] -= tilt;
        }
    }

    fn rnorm(&self) -> f64 {
        vector::norm(&self.state.residual[0])
    }

    /// Whether no column can pull by more than rounding.
    fn fits_exactly(&self) -> bool {
        self.problem.objective.linear.is_none() && self.rnorm() <= 4.0 * EPS * self.problem.size()
    }

    pub fn factors(&self) -> &ThinQr {
        &self.state.qr
    }

    pub fn contains(&self, j: usize) -> bool {
        self.state.is_free[j]
    }

    /// Makes `x`, which is zero off the support, the current point.
    pub fn restart_at(&mut self, x: &[f64]) {
        let state = &mut *self.state;
        let [residual, low] = state.residual.split();
        self.problem.objective.careful_residual(
            self.problem.used(&state.support, x, &mut state.list),
            x,
            residual,
            low,
        );
        self.deflate();
        self.state.coordinates.clone_from(&self.state.scratch);
        self.state.level = 0.0;
    }

    /// Frees column j, unless it depends on the face.
    pub fn insert(&mut self, j: usize) -> Result<bool> {
        let independent = self.stage(j)?;
        if independent {
            self.commit(j);
        }
        Ok(independent)
    }

    /// Stages column j, and says whether its distance from the face is more than rounding.
    fn stage(&mut self, j: usize) -> Result<bool> {
        let state = &mut *self.state;
        let rows = self.problem.objective.rank_limit();
        if state.support.len() == rows {
            return Ok(false);
        }
        interrupt::poll(4 * rows * (state.support.len() + 1))?;
        state.qr.stage(|column| self.problem.column(j, column))?;
        Ok(state.qr.staged_is_independent(4.0 * EPS, &mut state.scratch))
    }

    /// The pull of the staged column j, over its distance from the face.
    fn staged_coordinate(&mut self, j: usize) -> f64 {
        let QrStorage { qr, residual, support, tilt, .. } = &mut *self.state;
        let along = vector::dot(qr.direction(qr.rank()), &residual[0]);
        let Some(prices) = self.problem.objective.linear else { return along };
        set_tilt(qr, support, prices, tilt);
        along - (prices[j] - vector::dot(qr.staged_coordinates(), tilt)) / qr.staged_distance()
    }

    fn commit(&mut self, j: usize) {
        let coordinate = self.staged_coordinate(j);
        self.state.level -= coordinate * coordinate;
        let state = &mut *self.state;
        vector::axpy(-coordinate, state.qr.direction(state.qr.rank()), &mut state.residual[0]);
        state.qr.commit();
        state.support.push(j);
        state.is_free[j] = true;
        state.coordinates.push(coordinate);
    }

    /// Lists the fixed columns that pull by more than rounding at the face's minimiser.
    fn violators(&mut self, x: &[f64]) -> Result<&[usize]> {
        let problem = self.problem;
        self.deflate();
        let rnorm = self.rnorm();
        let may_pull = !self.fits_exactly() || problem.terms.is_some();
        let state = &mut *self.state;
        state.violators.clear();
        if may_pull {
            let pull = &mut state.pull[0];
            problem.pull(&state.residual[0], pull)?;
            for (j, (pull, &is_free)) in pull.iter_mut().zip(&state.is_free).enumerate() {
                *pull = problem.constraints.violation(j, x[j], *pull);
                if *pull > least_pull(problem, rnorm, j) && !is_free {
                    state.violators.push(j);
                }
            }
        }
        Ok(&state.violators)
    }

    /// As [`Self::violators`], less those whose entry would change the fit only by its rounding.
    pub fn clear_violators(&mut self, x: &[f64]) -> Result<&[usize]> {
        let rounding = 16.0 * EPS * self.problem.size();
        let rnorm = self.rnorm();
        for position in (0..self.violators(x)?.len()).rev() {
            let j = self.state.violators[position];
            let pull = self.state.pull[0][j];
            let clear = pull > rounding
                || (pull > 16.0 * EPS * rnorm
                    && self.stage(j)?
                    && self.staged_coordinate(j) > rounding);
            if !clear {
                self.state.violators.remove(position);
            }
        }
        Ok(&self.state.violators)
    }

    /// Frees the listed column with the strongest pull that holds up once it is orthogonalised.
    fn enlarge_from_shortlist(&mut self, x: &[f64]) -> Result<bool> {
        let rnorm = self.rnorm();
        let constraints = self.problem.constraints;
        loop {
            let QrStorage { shortlist, short_pull, .. } = &mut *self.state;
            let strongest = (0..shortlist.len())
                .max_by(|&i, &j| short_pull[i].total_cmp(&short_pull[j]).then(j.cmp(&i)));
            let least = |j: usize| least_pull(self.problem, rnorm, j);
            let Some(position) = strongest.filter(|&k| short_pull[k] > least(shortlist[k])) else {
                return Ok(false);
            };
            short_pull.swap_remove(position);
            let j = shortlist.swap_remove(position);
            if self.stage(j)?
                && constraints.violation(j, x[j], self.staged_coordinate(j))
                    > least_pull(self.problem, rnorm, j)
            {
                self.commit(j);
                return Ok(true);
            }
        }
    }
}

/// tilt ← R⁻ᵀ times the prices of the support.
fn set_tilt(qr: &ThinQr, support: &[usize], prices: &[f64], tilt: &mut Vec<f64>) {
    tilt.clear();
    tilt.extend(support.iter().map(|&j| prices[j]));
    qr.solve_transpose(tilt);
}

/// The rounding of pull j.
fn least_pull(problem: Problem<'_>, rnorm: f64, j: usize) -> f64 {
    EPS * problem.terms.map_or(rnorm, |terms| problem.terms_of(terms, j))
}

impl Face for QrFace<'_> {
    fn support(&self) -> &[usize] {
        &self.state.support
    }

    fn step(&self, step: &mut Vec<f64>) {
        step.clone_from(&self.state.coordinates);
        self.state.qr.solve(step);
    }

    fn advance(&mut self, fraction: f64) {
        self.state.coordinates.iter_mut().for_each(|left| *left *= 1.0 - fraction);
    }

    fn remove(&mut self, position: usize) {
        let state = &mut *self.state;
        state.is_free[state.support.remove(position)] = false;
        state.qr.remove(position, &mut [&mut state.coordinates]);
        let k = state.support.len();
        vector::axpy(state.coordinates[k], state.qr.direction(k), &mut state.residual[0]);
        state.level += state.coordinates[k] * state.coordinates[k];
        state.coordinates.truncate(k);
    }

    fn enlarge(&mut self, x: &[f64]) -> Result<bool> {
        let large = self.problem.objective.matrix.columns.values().len() > LARGE_MATRIX;
        if large && !self.fits_exactly() {
            let state = &mut *self.state;
            self.problem.pull_on(&state.shortlist, &state.residual[0], &mut state.short_pull);
            state
                .short_pull
                .iter_mut()
                .zip(&state.shortlist)
                .for_each(|(pull, &j)| *pull = self.problem.constraints.violation(j, x[j], *pull));
            if self.enlarge_from_shortlist(x)? {
                return Ok(true);
            }
        }
        let count = self.violators(x)?.len();
        let QrStorage { violators, pull, .. } = &mut *self.state;
        if count > SHORTLIST {
            violators.select_nth_unstable_by(SHORTLIST, |&i, &j| pull[0][j].total_cmp(&pull[0][i]));
        }
        // On a degenerate face all of the strongest may be refused, and then the rest get a turn.
        for start in (0..count).step_by(SHORTLIST) {
            let QrStorage { violators, pull, shortlist, short_pull, .. } = &mut *self.state;
            shortlist.clear();
            shortlist.extend(violators[start..].iter().take(SHORTLIST));
            short_pull.clear();
            short_pull.extend(shortlist.iter().map(|&j| pull[0][j]));
            if self.enlarge_from_shortlist(x)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn misfit(&self) -> f64 {
        let QrStorage { residual, level, .. } = &*self.state;
        if self.problem.objective.linear.is_some() {
            *level
        } else {
            vector::dot(&residual[0], &residual[0])
        }
    }
}
