//! The nearest correlation matrix by the semismooth Newton method of Qi and Sun (SIAM J. Matrix
//! Anal. Appl. 28, 2006).
//!
//! With row weights W = diag(w) and the floor τ on the eigenvalues, let G = W^½(C − τI)W^½, where
//! the diagonal of C is taken as one. The problem is to minimise ½‖Y − G‖² over Y ⪰ 0 with 𝒜Y = b.
//! The operator 𝒜 picks the diagonal and the fixed entries, and b = 𝒜G. The dual is to minimise
//!
//! θ(y) = ½‖(G + 𝒜ᵀy)₊‖² − bᵀy, with ∇θ(y) = 𝒜(G + 𝒜ᵀy)₊ − b,
//!
//! where M₊ is the projection of M onto the semidefinite cone. At the minimiser Y = (G + 𝒜ᵀy)₊, and
//! the answer is X = W^-½·Y·W^-½ + τI. Each evaluation of θ takes one eigendecomposition.

use std::f64::consts::SQRT_2;

use super::jacobian::{Entry, Jacobian};
use crate::batch::SolveReport;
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
/// The limit on trial steps in one line search.
const MOST_BACKTRACKS: usize = 30;
/// An eigenvalue that exceeds trace(Y) by this factor is far from every eigenvalue of Y.
const HUGE_EIGENVALUE_RATIO: f64 = 10.0;
/// The error of each entry must be within this multiple of `tol`, however small its weight.
pub(crate) const ENTRYWISE_TOL_FACTOR: f64 = 1e5;

/// Raises a positive floor by 16nε, up to 1. A positive floor promises that a Cholesky
/// factorisation of the answer succeeds, so it needs a margin for rounding errors.
pub(crate) fn floor_with_margin(floor: f64, n: usize) -> f64 {
    if floor > 0.0 { (floor + 16.0 * n as f64 * EPS).min(1.0) } else { floor }
}

/// Everything that defines a solve, except the n×n matrix C.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub n: usize,
    /// The row weights w; empty if all are one.
    pub weights: &'a [f64],
    /// An n×n mask that is nonzero where an entry and its transpose are fixed; empty if none is.
    pub fixed: &'a [f64],
    /// The lower bound τ on the eigenvalues.
    pub floor: f64,
    /// The largest relative error in the constraints that counts as converged.
    pub tol: f64,
    /// The limit on Newton steps.
    pub budget: Budget,
}

impl Request<'_> {
    /// The problem without weights or fixed entries, with the default tolerance and limit.
    pub fn plain(n: usize, floor: f64) -> Self {
        Self { n, weights: &[], fixed: &[], floor, tol: TOLERANCE, budget: Budget::new(MOST_STEPS) }
    }
}

/// A dual point y, and what was evaluated there.
#[derive(Default)]
struct DualIterate {
    y: Vec<f64>,
    /// The eigendecomposition of G + 𝒜ᵀy, with the eigenvalues in increasing order.
    eigen: Eigen,
    /// ∇θ(y), which is the error in the constraints.
    gradient: Vec<f64>,
    /// θ(y).
    value: f64,
    /// The magnitude of the terms that cancel in `value`, which determines its rounding error.
    size: f64,
}

/// The data G, 𝒜 and b of the dual function, and the workspace to evaluate it.
#[derive(Default)]
struct DualProblem {
    g: Panel,
    /// The entries that 𝒜 picks: the n of the diagonal, and then the fixed ones below it.
    entries: Vec<Entry>,
    /// The right-hand side b. Its first n entries sum to trace(Y).
    targets: Vec<f64>,
    /// G + 𝒜ᵀy, and then its projection.
    square: Panel,
    /// Workspace for forming the projection.
    factor: Panel,
}

impl DualProblem {
    /// Adds to the first n entries of y the constant t that minimises θ, and evaluates θ and ∇θ
    /// there. This adds tI to G + 𝒜ᵀy and changes no eigenvector, so it is an exact line search at
    /// no cost. In terms of the eigenvalues λ, t solves Σ max(λᵢ + t, 0) = trace(Y).
    fn evaluate(&mut self, iterate: &mut DualIterate) -> Result<()> {
        let n = self.g.columns();
        self.square.copy_from(&self.g)?;
        for (entry, y) in self.entries.iter().zip(&iterate.y) {
            self.square[entry.i][entry.j] += y / entry.scale;
            self.square[entry.j][entry.i] = self.square[entry.i][entry.j];
        }
        iterate.eigen.decompose_graded(&self.square)?;
        let values = &mut iterate.eigen.values;
        let trace = vector::sum(&self.targets[..n]);
        let largest_eigenvalue = values[n - 1];
        let mut sum = 0.0;
        // The largest eigenvalue after the shift, found as in a projection onto the simplex.
        let mut new_largest = trace;
        for (count, value) in values.iter().rev().enumerate() {
            if value - largest_eigenvalue + new_largest <= 0.0 {
                break;
            }
            sum += value - largest_eigenvalue;
            new_largest = (trace - sum) / (count + 1) as f64;
        }
        // If the largest eigenvalue is huge, adding t directly would lose the trace to rounding, so
        // that eigenvalue is subtracted first. Otherwise it is not, as that rounds the small ones.
        let origin = if largest_eigenvalue.abs() > HUGE_EIGENVALUE_RATIO * trace {
            largest_eigenvalue
        } else {
            0.0
        };
        values.iter_mut().for_each(|value| {
            *value = *value - origin + (new_largest - (largest_eigenvalue - origin))
        });
        iterate.y[..n].iter_mut().for_each(|y| *y += new_largest - largest_eigenvalue);

        let positive = values.iter().map(|value| value.max(0.0).powi(2)).sum::<f64>();
        iterate.value = 0.5 * positive - vector::dot(&self.targets, &iterate.y);
        iterate.size = trace * (largest_eigenvalue.abs() + values[0].abs() + values[n - 1]);
        memory::refill(&mut iterate.gradient, self.entries.len(), 0.0)?;
        let Eigen { values, vectors, .. } = &iterate.eigen;
        if self.entries.len() == n {
            // The diagonal of the projection, Σ max(λ, 0)·v∘v, needs no matrix product.
            for (k, &value) in values.iter().enumerate().filter(|&(_, &value)| value > 0.0) {
                let terms = iterate.gradient.iter_mut().zip(&vectors[k]);
                terms.for_each(|(sum, entry)| *sum += value * entry * entry);
            }
        } else {
            rebuild(&iterate.eigen, |value| value, &mut self.factor, &mut self.square)?;
            for (out, entry) in iterate.gradient.iter_mut().zip(&self.entries) {
                *out = entry.scale * self.square[entry.i][entry.j];
            }
        }
        vector::axpy(-1.0, &self.targets, &mut iterate.gradient);
        Ok(())
    }
}

/// The dual Newton method, with its workspace.
#[derive(Default)]
pub(crate) struct Newton {
    problem: DualProblem,
    current: DualIterate,
    /// The point that the line search is testing.
    trial: DualIterate,
    jacobian: Jacobian,
    /// The diagonal of W^½, scaled by one factor so that the entries of G are at most of order one.
    weight_roots: Vec<f64>,
    /// The Newton direction.
    direction: Vec<f64>,
}

impl Newton {
    /// Replaces the symmetric matrix `x`, which holds C, by a valid correlation matrix. That is the
    /// nearest one if the status is `Converged`. A matrix that is already valid keeps its
    /// off-diagonal entries exactly.
    pub fn solve(&mut self, x: &mut [f64], request: &Request<'_>) -> Result<SolveReport> {
        let n = request.n;
        if n == 0 {
            return Ok(SolveReport { status: Status::Converged, iterations: 0, optimality: 0.0 });
        }
        let floor = floor_with_margin(request.floor, n);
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
            // Once `optimality` is within the tolerance, further steps serve only to make entries
            // with small weights, and fixed entries, accurate.
            let polishing = optimality <= request.tol;
            let passed = polishing
                && (request.weights.is_empty() || entrywise <= ENTRYWISE_TOL_FACTOR * request.tol);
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
        Ok(SolveReport {
            status,
            iterations: budget.used,
            optimality: self.errors(&self.current).0,
        })
    }

    /// Sets up G, 𝒜 and b for the matrix C in `x`, and starts from y = 0.
    fn load(&mut self, x: &[f64], request: &Request<'_>, floor: f64) -> Result<()> {
        let n = request.n;
        let problem = &mut self.problem;
        let largest_weight = scaling::largest(request.weights).unwrap_or(1.0);
        let unit =
            times_power_of_two(1.0, -exponent_of(scaling::largest(x).unwrap_or(1.0).max(1.0)) / 2);
        self.weight_roots.clear();
        self.weight_roots.extend((0..n).map(|i| {
            unit * request.weights.get(i).map_or(1.0, |weight| (weight / largest_weight).sqrt())
        }));
        problem.g.reshape(n, n)?;
        problem.entries.clear();
        problem.entries.extend((0..n).map(|i| Entry { i, j: i, scale: 1.0 }));
        for i in 0..n {
            for j in 0..n {
                problem.g[i][j] = if i == j { 1.0 - floor } else { x[i * n + j] }
                    * (self.weight_roots[i] * self.weight_roots[j]);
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

    /// Returns two measures of the largest error in a constrained entry. The first, `optimality`,
    /// is ‖∇θ‖∞/min(‖G + 𝒜ᵀy‖₂, ‖G‖, 10⁴·trace(Y)). The second is the error in X itself, with the
    /// weights divided out.
    fn errors(&self, iterate: &DualIterate) -> (f64, f64) {
        let values = &iterate.eigen.values;
        let errors = self.problem.entries.iter().zip(&iterate.gradient).map(|(entry, error)| {
            error.abs() / (self.weight_roots[entry.i] * self.weight_roots[entry.j])
        });
        let worst = scaling::largest(&iterate.gradient).unwrap_or(f64::INFINITY);
        let given = scaling::norm(self.problem.g.values());
        // However large C is, the errors must be small relative to the answer.
        let trace = vector::sum(&self.problem.targets[..values.len()]);
        let norm = values[0].abs().max(values[values.len() - 1]).min(given);
        let norm = if trace > 0.0 { norm.min(1e4 * trace) } else { norm };
        (if worst == 0.0 { 0.0 } else { worst / norm }, errors.fold(0.0, f64::max))
    }

    /// Whether y proves the fixed entries infeasible, so that the dual is unbounded. Every feasible
    /// Y has the same trace, and satisfies bᵀy = ⟨𝒜ᵀy, Y⟩ ≤ trace(Y)·(λ_max(G + 𝒜ᵀy) + ‖G‖). This
    /// tests whether bᵀy exceeds that bound by more than rounding.
    fn is_unbounded(&self) -> bool {
        let DualProblem { g, targets, .. } = &self.problem;
        let DualIterate { y, eigen, size, .. } = &self.current;
        let n = g.columns();
        let most = vector::sum(&targets[..n]) * (eigen.values[n - 1] + scaling::norm(g.values()));
        targets.len() > n && vector::dot(targets, y) > most + 1e-10 * size
    }

    /// Takes one Newton step with a backtracking line search, and returns whether it found one.
    ///
    /// A step must meet Armijo's condition or, where the predicted decrease of θ is below its
    /// rounding error, reduce ‖∇θ‖. When `polishing`, it must instead reduce the largest error in
    /// an entry of X. If the convergence test has `passed` already, only the full step is tried.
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
            let increase = self.trial.value - self.current.value;
            let rounding = 16.0 * EPS * self.current.size;
            let accepted = if polishing {
                self.errors(&self.trial).1 <= (1.0 - 0.5 * step) * self.errors(&self.current).1
                    && self.errors(&self.trial).0 <= optimality.max(8.0 * EPS)
            } else if -slope * step > rounding {
                increase <= 1e-4 * step * slope
            } else {
                increase <= rounding
                    && vector::norm(&self.trial.gradient) < vector::norm(&self.current.gradient)
            };
            if accepted {
                std::mem::swap(&mut self.current, &mut self.trial);
            }
            if accepted || passed {
                return Ok(accepted);
            }
            // The minimiser of the interpolating parabola, as a fraction of this step.
            let fraction = -0.5 * slope * step / (increase - slope * step);
            step *= if polishing {
                0.5
            } else if fraction > 0.1 {
                fraction.min(0.5)
            } else {
                0.1
            };
        }
        Ok(false)
    }

    /// Writes X for the current y to `x`, which holds C on entry. The matrix (G + 𝒜ᵀy)₊ is scaled
    /// symmetrically to the required diagonal. That keeps it semidefinite, so X is a valid
    /// correlation matrix however far y is from optimal.
    fn write(&mut self, x: &mut [f64], floor: f64, converged: bool) -> Result<()> {
        let DualProblem { square, factor, entries, .. } = &mut self.problem;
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
        // The fixed entries are restored exactly if that is harmless. By Gershgorin's theorem it
        // moves no eigenvalue by more than the largest row sum of the changes.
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
