//! Newton's method on the dual θ(y) = ½‖(G + 𝒜ᵀy)₊‖² − b·y, where 𝒜 picks the diagonal and the
//! fixed entries. Weights and the floor are folded in: G = W^½(C − floor·I)W^½.

use std::f64::consts::SQRT_2;

use super::jacobian::{Entry, Jacobian};
use crate::batch::Evidence;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::rebuild;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::{EPS, TOLERANCE};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, Status};

/// The default limit on Newton steps.
pub(crate) const MOST_STEPS: usize = 200;
const MOST_BACKTRACKS: usize = 30;
/// The factor on the trace from which an eigenvalue is far from any of the answer's.
const FAR: f64 = 10.0;
/// The factor on `tol` within which each entry must be, however light its weight.
pub(crate) const ENTRYWISE: f64 = 1e5;

/// A positive floor is a promise that Cholesky succeeds, so it must outlast rounding.
pub(crate) fn lasting(floor: f64, n: usize) -> f64 {
    if floor > 0.0 { (floor + 16.0 * n as f64 * EPS).min(1.0) } else { floor }
}

/// `weights` and `fixed` may be empty.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub n: usize,
    pub weights: &'a [f64],
    pub fixed: &'a [f64],
    pub floor: f64,
    pub tol: f64,
    pub budget: Budget,
}

impl Request<'_> {
    /// The problem without weights or fixed entries, with the default tolerance and limit.
    pub fn plain(n: usize, floor: f64) -> Self {
        Self { n, weights: &[], fixed: &[], floor, tol: TOLERANCE, budget: Budget::new(MOST_STEPS) }
    }
}

/// A dual point with the eigenvalues of G + 𝒜ᵀy.
#[derive(Default)]
struct Iterate {
    y: Vec<f64>,
    eigen: Eigen,
    gradient: Vec<f64>,
    value: f64,
    /// The size of the terms that cancel in `value`.
    size: f64,
}

#[derive(Default)]
struct Problem {
    g: Panel,
    /// The diagonal first.
    entries: Vec<Entry>,
    targets: Vec<f64>,
    square: Panel,
    factor: Panel,
}

impl Problem {
    /// Completes an iterate from its y, after the best shift of all its diagonal part. That changes
    /// no eigenvector, so it is a line search for free.
    fn evaluate(&mut self, iterate: &mut Iterate) -> Result<()> {
        let n = self.g.columns();
        self.square.copy_from(&self.g)?;
        for (entry, y) in self.entries.iter().zip(&iterate.y) {
            self.square[entry.i][entry.j] += y / entry.scale;
            self.square[entry.j][entry.i] = self.square[entry.i][entry.j];
        }
        iterate.eigen.decompose_graded(&self.square)?;
        let values = &mut iterate.eigen.values;
        let trace = vector::sum(&self.targets[..n]);
        let top = values[n - 1];
        let mut sum = 0.0;
        let mut shift = trace;
        for (count, value) in values.iter().rev().enumerate() {
            if value - top + shift <= 0.0 {
                break;
            }
            sum += value - top;
            shift = (trace - sum) / (count + 1) as f64;
        }
        // Going by way of the top keeps the trace beside huge entries, but rounds small eigenvalues.
        let by_way_of = if top.abs() > FAR * trace { top } else { 0.0 };
        values
            .iter_mut()
            .for_each(|value| *value = *value - by_way_of + (shift - (top - by_way_of)));
        iterate.y[..n].iter_mut().for_each(|y| *y += shift - top);

        let positive = values.iter().map(|value| value.max(0.0).powi(2)).sum::<f64>();
        iterate.value = 0.5 * positive - vector::dot(&self.targets, &iterate.y);
        iterate.size = trace * (top.abs() + values[0].abs() + values[n - 1]);
        rebuild(&iterate.eigen, |value| value, &mut self.factor, &mut self.square)?;
        iterate.gradient.clear();
        iterate.gradient.extend(
            self.entries
                .iter()
                .zip(&self.targets)
                .map(|(entry, target)| entry.scale * self.square[entry.i][entry.j] - target),
        );
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Newton {
    problem: Problem,
    current: Iterate,
    trial: Iterate,
    jacobian: Jacobian,
    roots: Vec<f64>,
    direction: Vec<f64>,
}

impl Newton {
    /// Replaces the symmetric `x` by a valid correlation matrix, the nearest if the status says so.
    pub fn solve(&mut self, x: &mut [f64], request: &Request<'_>) -> Result<Evidence> {
        let n = request.n;
        if n == 0 {
            return Ok(Evidence { status: Status::Converged, iterations: 0, optimality: 0.0 });
        }
        let floor = lasting(request.floor, n);
        self.load(x, request, floor)?;
        self.problem.evaluate(&mut self.current)?;
        let unchanged = self.current.eigen.values[0] > 8.0 * EPS * self.current.eigen.values[n - 1];
        let mut budget = request.budget;
        let status = loop {
            let (optimality, entrywise) = self.errors(&self.current);
            if entrywise <= 8.0 * EPS || (optimality <= EPS && request.weights.is_empty()) {
                break Status::Converged;
            }
            if self.is_unbounded() {
                break Status::Infeasible;
            }
            // Once the test passes, a further step is taken only if small weights or fixed entries need it.
            let polishing = optimality <= request.tol;
            let passed =
                polishing && (request.weights.is_empty() || entrywise <= ENTRYWISE * request.tol);
            if passed
                && entrywise
                    <= if request.fixed.is_empty() {
                        100.0 * request.tol
                    } else {
                        0.01 * request.tol
                    }
            {
                break Status::Converged;
            }
            if !budget.spend() || !self.step(optimality, polishing, passed)? {
                break if passed {
                    Status::Converged
                } else if budget.used == budget.limit {
                    Status::MaxIter
                } else {
                    Status::Stalled
                };
            }
        };
        if unchanged && budget.used == 0 && status.converged() {
            x.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal = 1.0);
        } else {
            self.write(x, floor, status.converged())?;
        }
        Ok(Evidence { status, iterations: budget.used, optimality: self.errors(&self.current).0 })
    }

    fn load(&mut self, x: &[f64], request: &Request<'_>, floor: f64) -> Result<()> {
        let n = request.n;
        let problem = &mut self.problem;
        let heaviest = scaling::largest(request.weights).unwrap_or(1.0);
        let unit =
            times_power_of_two(1.0, -exponent_of(scaling::largest(x).unwrap_or(1.0).max(1.0)) / 2);
        self.roots.clear();
        self.roots.extend((0..n).map(|i| {
            unit * request.weights.get(i).map_or(1.0, |weight| (weight / heaviest).sqrt())
        }));
        problem.g.reshape(n, n)?;
        problem.entries.clear();
        problem.entries.extend((0..n).map(|i| Entry { i, j: i, scale: 1.0 }));
        for i in 0..n {
            for j in 0..n {
                problem.g[i][j] = if i == j { 1.0 - floor } else { x[i * n + j] }
                    * (self.roots[i] * self.roots[j]);
                if j < i
                    && !request.fixed.is_empty()
                    && (request.fixed[i * n + j] != 0.0 || request.fixed[j * n + i] != 0.0)
                {
                    problem.entries.push(Entry { i, j, scale: SQRT_2 });
                }
            }
        }
        problem.targets.clear();
        problem
            .targets
            .extend(problem.entries.iter().map(|entry| entry.scale * problem.g[entry.i][entry.j]));
        memory::refill(&mut self.current.y, problem.entries.len(), 0.0)
    }

    /// The largest error of an entry: over the norm of the matrix, and in the caller's own terms.
    fn errors(&self, iterate: &Iterate) -> (f64, f64) {
        let values = &iterate.eigen.values;
        let errors = self
            .problem
            .entries
            .iter()
            .zip(&iterate.gradient)
            .map(|(entry, error)| error.abs() / (self.roots[entry.i] * self.roots[entry.j]));
        let worst = scaling::largest(&iterate.gradient).unwrap_or(f64::INFINITY);
        let given = scaling::norm(self.problem.g.values());
        // However large the given matrix, errors must stay small beside the answer.
        let trace = vector::sum(&self.problem.targets[..values.len()]);
        let norm = values[0].abs().max(values[values.len() - 1]).min(given);
        let norm = if trace > 0.0 { norm.min(1e4 * trace) } else { norm };
        (if worst == 0.0 { 0.0 } else { worst / norm }, errors.fold(0.0, f64::max))
    }

    /// A feasible X has a known trace, which bounds b·y = ⟨𝒜ᵀy, X⟩ by the largest eigenvalue.
    fn is_unbounded(&self) -> bool {
        let Problem { g, targets, .. } = &self.problem;
        let Iterate { y, eigen, size, .. } = &self.current;
        let n = g.columns();
        let most = vector::sum(&targets[..n]) * (eigen.values[n - 1] + scaling::norm(g.values()));
        targets.len() > n && vector::dot(targets, y) > most + 1e-10 * size
    }

    /// One Newton step with backtracking. When `polishing` it must lower the error of the worst
    /// entry, and at once if the test has `passed`.
    fn step(&mut self, optimality: f64, polishing: bool, passed: bool) -> Result<bool> {
        let Self { problem, current, jacobian, direction, .. } = self;
        jacobian.solve(
            &current.eigen,
            &problem.entries,
            &current.gradient,
            optimality,
            direction,
        )?;
        let slope = vector::dot(direction, &current.gradient);
        let mut step = 1.0;
        for _ in 0..MOST_BACKTRACKS {
            memory::copy(&self.current.y, &mut self.trial.y)?;
            vector::axpy(step, &self.direction, &mut self.trial.y);
            if scaling::largest(&self.trial.y).is_none_or(|largest| largest > 1e100) {
                return Ok(false);
            }
            self.problem.evaluate(&mut self.trial)?;
            let rise = self.trial.value - self.current.value;
            let rounding = 16.0 * EPS * self.current.size;
            let accepted = if polishing {
                self.errors(&self.trial).1 <= (1.0 - 0.5 * step) * self.errors(&self.current).1
                    && self.errors(&self.trial).0 <= optimality.max(8.0 * EPS)
            } else if -slope * step > rounding {
                rise <= 1e-4 * step * slope
            } else {
                rise <= rounding
                    && vector::norm(&self.trial.gradient) < vector::norm(&self.current.gradient)
            };
            if accepted {
                std::mem::swap(&mut self.current, &mut self.trial);
            }
            if accepted || passed {
                return Ok(accepted);
            }
            let vertex = -0.5 * slope * step / (rise - slope * step);
            step *= if polishing {
                0.5
            } else if vertex > 0.1 {
                vertex.min(0.5)
            } else {
                0.1
            };
        }
        Ok(false)
    }

    /// Scaling a semidefinite matrix to unit diagonal keeps it semidefinite, however far from converged.
    fn write(&mut self, x: &mut [f64], floor: f64, converged: bool) -> Result<()> {
        let Problem { square, factor, entries, .. } = &mut self.problem;
        let n = square.columns();
        rebuild(&self.current.eigen, |value| value, factor, square)?;
        let inverse_roots = &mut self.direction;
        inverse_roots.clear();
        inverse_roots.extend(
            (0..n).map(|i| if square[i][i] > 1e-290 { square[i][i].sqrt().recip() } else { 0.0 }),
        );
        let largest = (1.0 - floor).abs();
        for i in 0..n {
            for j in 0..n {
                square[i][j] =
                    (square[i][j] * (inverse_roots[i] * inverse_roots[j]) * (1.0 - floor))
                        .clamp(-largest, largest);
            }
        }
        // Restoring the fixed entries moves no eigenvalue by more than the largest row sum of the changes.
        let changes = &mut self.trial.gradient;
        memory::refill(changes, n, 0.0)?;
        for &Entry { i, j, .. } in &entries[n..] {
            let change = (square[i][j] - x[i * n + j]).abs();
            (changes[i], changes[j]) = (changes[i] + change, changes[j] + change);
        }
        if converged
            && scaling::largest(changes).is_some_and(|change| {
                change <= if floor > 0.0 { (0.5 * floor).min(1e-11) } else { 1e-11 }
            })
        {
            entries[n..].iter().for_each(|&Entry { i, j, .. }| {
                (square[i][j], square[j][i]) = (x[i * n + j], x[i * n + j])
            });
        }
        for (i, row) in x.chunks_mut(n).enumerate() {
            row.copy_from_slice(&square[i][..n]);
            row[i] = 1.0;
        }
        Ok(())
    }
}
