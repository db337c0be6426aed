//! The nearest correlation matrix with a weight for each entry, by the augmented Lagrangian method
//! of Qi and Sun (IMA J. Numer. Anal. 31, 2011).
//!
//! The unknowns x are the entries below the diagonal that are not fixed, and X(x) is the whole
//! matrix less τI, where τ is the floor on the eigenvalues. The problem is to minimise
//! ½Σhₖ(xₖ − cₖ)² subject to X(x) ⪰ 0. For a multiplier Z and a penalty σ, each outer iteration
//! (*round*) minimises
//!
//! L(x) = ½Σhₖ(xₖ − cₖ)² + ‖(Z − σX(x))₊‖²/(4σ) + ρ‖x − x̄‖²/(2σ)
//!
//! by a semismooth Newton method with conjugate gradients, and then sets Z ← (Z − σX)₊ and x̄ ← x.
//! Here M₊ is the projection of M onto the semidefinite cone. The small proximal term, with centre
//! x̄, makes L strictly convex in the entries whose weight is zero.

use super::jacobian::{Entry, Jacobian};
use super::newton::{ENTRYWISE_TOL_FACTOR, Request};
use crate::batch::SolveReport;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::rebuild;
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{Result, Status};

/// The factor by which σ changes. It starts at one, with positive weights of median one. It grows
/// after a round that gains little, and shrinks after a line search that fails.
const PENALTY_GROWTH: f64 = 5.0;
/// The upper limit on σ.
const LARGEST_PENALTY: f64 = 1e6;
/// The weight ρ of the proximal term.
const PROXIMAL_WEIGHT: f64 = 1e-2;
/// The limit on conjugate gradient steps for one Newton direction.
const MOST_PRODUCTS: usize = 200;
/// The limit on trial steps in one line search.
const MOST_BACKTRACKS: usize = 20;

/// A point x, and what was evaluated there.
#[derive(Default)]
struct PrimalIterate {
    x: Vec<f64>,
    /// The eigendecomposition of Z − σX.
    eigen: Eigen,
    /// (Z − σX)₊, which is the next Z if the round ends here.
    multiplier: Panel,
    /// ∇L(x).
    gradient: Vec<f64>,
}

/// The function L of the current round. Its variables are scaled: Xᵢⱼ is multiplied by dᵢdⱼ and hᵢⱼ
/// divided by (dᵢdⱼ)², so that the weights of different rows are alike.
#[derive(Default)]
struct AugmentedLagrangian {
    /// The position in the matrix of each unknown.
    entries: Vec<Entry>,
    /// The given value of each unknown.
    c: Vec<f64>,
    /// The weight of each unknown.
    h: Vec<f64>,
    /// The scales dᵢ. Each is the square root of the geometric mean of the positive weights in its
    /// row, relative to the largest weight.
    row_scales: Vec<f64>,
    /// X(x). Its diagonal and fixed entries are constant, and each evaluation writes the others.
    matrix: Panel,
    /// The multiplier Z.
    z: Panel,
    /// The penalty σ.
    penalty: f64,
    /// The centre x̄ of the proximal term.
    centre: Vec<f64>,
    /// Z − σX.
    square: Panel,
    /// Workspace for forming the projection.
    factor: Panel,
}

impl AugmentedLagrangian {
    /// Computes (Z − σX)₊ and ∇L at the iterate's x.
    fn evaluate(&mut self, iterate: &mut PrimalIterate) -> Result<()> {
        scatter(&self.entries, &iterate.x, &mut self.matrix);
        self.square.copy_from(&self.z)?;
        vector::axpy(-self.penalty, self.matrix.values(), self.square.values_mut());
        iterate.eigen.decompose(&self.square)?;
        rebuild(&iterate.eigen, |value| value, &mut self.factor, &mut iterate.multiplier)?;
        let proximal_weight = PROXIMAL_WEIGHT / self.penalty;
        let gradient = self.entries.iter().zip(&iterate.x).enumerate().map(|(k, (entry, x))| {
            self.h[k] * (x - self.c[k]) + proximal_weight * (x - self.centre[k])
                - iterate.multiplier[entry.i][entry.j]
        });
        iterate.gradient.clear();
        memory::extend(&mut iterate.gradient, gradient)
    }

    /// Returns three relative errors, each the largest over the entries. With Z' = (Z − σX)₊ and
    /// the gradient of the Lagrangian gₖ = hₖ(xₖ − cₖ) − Z'ₖ, they are:
    ///
    /// 1. Infeasibility: |Z' − Z|/σ, over ‖X‖.
    /// 2. Stationarity: |gₖ|/max(hₖ, 1), over ‖X‖ + ‖Z'‖.
    /// 3. Stationarity relative to the entry's own weight: |gₖ|/hₖ, over ‖X‖. A weight of zero
    ///    counts as the least positive one.
    fn errors(&self, iterate: &PrimalIterate) -> [f64; 3] {
        let changes = iterate
            .multiplier
            .values()
            .iter()
            .zip(self.z.values())
            .map(|(new, old)| (new - old).abs());
        let infeasibility = changes.fold(0.0, f64::max) / self.penalty;
        let norm = scaling::norm(self.matrix.values()).max(f64::MIN_POSITIVE);
        let size = norm + scaling::norm(iterate.multiplier.values());
        let least_weight = scaling::least_nonzero(&self.h);
        let [mut stationarity, mut weighted_stationarity] = [0.0f64; 2];
        for (k, entry) in self.entries.iter().enumerate() {
            let slope = (self.h[k] * (iterate.x[k] - self.c[k])
                - iterate.multiplier[entry.i][entry.j])
                .abs();
            stationarity = stationarity.max(slope / self.h[k].max(1.0));
            weighted_stationarity = weighted_stationarity.max(slope / self.h[k].max(least_weight));
        }
        [infeasibility / norm, stationarity / size, weighted_stationarity / norm]
    }
}

/// Writes each value to its entry of the symmetric matrix `square`, on both sides of the diagonal.
fn scatter(entries: &[Entry], values: &[f64], square: &mut Panel) {
    for (entry, &value) in entries.iter().zip(values) {
        square[entry.i][entry.j] = value;
        square[entry.j][entry.i] = value;
    }
}

/// The augmented Lagrangian method, with its workspace.
#[derive(Default)]
pub(crate) struct EntrywiseSolver {
    problem: AugmentedLagrangian,
    current: PrimalIterate,
    /// The point that the line search is testing.
    trial: PrimalIterate,
    hessian: Hessian,
    /// The vectors of conjugate gradients.
    vectors: [Vec<f64>; 4],
}

impl EntrywiseSolver {
    /// Starts from the valid correlation matrix `x`, and replaces it by the one nearest to `c` for
    /// the symmetric weights `h` ≥ 0. The diagonal and the fixed entries of `x` do not change. The
    /// result is semidefinite only to within the optimality that is returned.
    pub fn solve(
        &mut self,
        x: &mut [f64],
        [c, h]: [&[f64]; 2],
        request: &Request<'_>,
    ) -> Result<SolveReport> {
        let mut budget = request.budget;
        if !self.load(x, [c, h], request)? {
            return Ok(SolveReport {
                status: Status::Converged,
                iterations: budget.used,
                optimality: 0.0,
            });
        }
        self.problem.evaluate(&mut self.current)?;
        let mut last_round = f64::INFINITY;
        let mut step_failed = false;
        let mut idle_rounds = 0;
        let (status, optimality) = loop {
            let [infeasibility, stationarity, weighted_stationarity] =
                self.problem.errors(&self.current);
            let optimality = infeasibility.max(stationarity);
            if optimality <= request.tol
                && weighted_stationarity <= ENTRYWISE_TOL_FACTOR * request.tol
            {
                break (Status::Converged, optimality);
            }
            if idle_rounds > 20 {
                break (Status::Stalled, optimality);
            }
            if !budget.spend() {
                break (Status::MaxIter, optimality);
            }
            if step_failed || self.is_round_over() {
                idle_rounds = if optimality < 0.9 * last_round { 0 } else { idle_rounds + 1 };
                let is_slow = optimality > 0.1 * std::mem::replace(&mut last_round, optimality);
                self.next_round(if step_failed {
                    1.0 / PENALTY_GROWTH
                } else if is_slow {
                    PENALTY_GROWTH
                } else {
                    1.0
                })?;
            }
            step_failed = !self.step()?;
        };
        let AugmentedLagrangian { entries, row_scales, .. } = &self.problem;
        for (&Entry { i, j, .. }, value) in entries.iter().zip(&self.current.x) {
            x[i * request.n + j] = value / (row_scales[i] * row_scales[j]);
            x[j * request.n + i] = x[i * request.n + j];
        }
        Ok(SolveReport { status, iterations: budget.used, optimality })
    }

    /// Scales the problem, and starts from `x` with Z = 0 and σ = 1. Returns false if `x` is
    /// optimal already, because every unknown with a positive weight has its given value.
    fn load(&mut self, x: &[f64], [c, h]: [&[f64]; 2], request: &Request<'_>) -> Result<bool> {
        let n = request.n;
        let problem = &mut self.problem;
        let is_free = |&Entry { i, j, .. }: &Entry| {
            request.fixed.is_empty()
                || (request.fixed[i * n + j] == 0.0 && request.fixed[j * n + i] == 0.0)
        };
        problem.entries.clear();
        memory::extend(
            &mut problem.entries,
            (0..n).flat_map(|i| (0..i).map(move |j| Entry { i, j, scale: 1.0 })).filter(is_free),
        )?;
        let place = |entry: &Entry| entry.i * n + entry.j;
        if problem.entries.iter().map(place).all(|k| h[k] == 0.0 || x[k] == c[k]) {
            return Ok(false);
        }
        let largest_weight =
            problem.entries.iter().map(|entry| h[place(entry)]).fold(0.0, f64::max);
        let typical = |i: usize| {
            let row = (0..n)
                .filter(|&j| j != i && h[i * n + j] > 0.0)
                .map(|j| (h[i * n + j] / largest_weight).ln());
            (row.clone().sum::<f64>() / row.count().max(1) as f64 / 2.0).exp()
        };
        problem.row_scales = memory::collect((0..n).map(typical))?;
        let row_scales = &problem.row_scales;
        problem.matrix.reshape(n, n)?;
        for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
            problem.matrix[i][j] = if i == j { 1.0 - request.floor } else { x[i * n + j] }
                * row_scales[i]
                * row_scales[j];
        }
        let scaled = |values: &[f64], power: i32| {
            memory::collect(problem.entries.iter().map(|entry| {
                values[place(entry)] * (row_scales[entry.i] * row_scales[entry.j]).powi(power)
            }))
        };
        self.current.x = scaled(x, 1)?;
        problem.centre = scaled(x, 1)?;
        problem.c = scaled(c, 1)?;
        problem.h = scaled(h, -2)?;
        let typical = scaling::quantile(&mut problem.h.clone(), 0.5);
        problem.h.iter_mut().for_each(|h| *h /= typical);
        problem.z.reshape(n, n)?;
        problem.z.values_mut().fill(0.0);
        problem.penalty = 1.0;
        Ok(true)
    }

    /// Rockafellar's stopping rule for the inner minimisation: ‖∇L‖ must be small relative to the
    /// change in Z and x̄ that ending the round would make.
    fn is_round_over(&self) -> bool {
        let Self { problem, current, .. } = self;
        let distance = |a: &[f64], b: &[f64]| {
            a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum::<f64>().sqrt()
        };
        let change = distance(current.multiplier.values(), problem.z.values())
            + PROXIMAL_WEIGHT * distance(&current.x, &problem.centre);
        vector::norm(&current.gradient) <= 0.3 * change / problem.penalty.sqrt().max(1.0)
    }

    /// Updates Z and x̄, multiplies σ by `growth`, and evaluates the new L.
    fn next_round(&mut self, growth: f64) -> Result<()> {
        let Self { problem, current, .. } = self;
        problem.z.copy_from(&current.multiplier)?;
        problem.centre.copy_from_slice(&current.x);
        problem.penalty = (growth * problem.penalty).clamp(1.0, LARGEST_PENALTY);
        problem.evaluate(current)
    }

    /// Takes one Newton step, and returns whether the line search succeeded. The step is shortened
    /// until the directional derivative at its end is at most half the magnitude of the initial
    /// one. This test needs no values of L.
    fn step(&mut self) -> Result<bool> {
        let Self { problem, current, trial, hessian, vectors } = self;
        vectors.iter_mut().try_for_each(|vector| memory::copy(&current.gradient, vector))?;
        let [direction, residual, search, product] = vectors;
        let norm = vector::norm(&current.gradient);
        let rounding = EPS * scaling::largest(&current.eigen.values).unwrap_or(0.0);
        hessian.prepare(problem, &current.eigen)?;
        let mut system = NewtonSystem {
            hessian,
            problem,
            eigen: &current.eigen,
            residual_tol: (0.02 * norm).max(rounding),
            steps: 0,
        };
        conjugate_gradients::solve(&mut system, direction, residual, [search, product])?;
        let initial_slope = vector::dot(direction, &current.gradient);
        let mut length = 1.0;
        for _ in 0..if initial_slope > 0.0 { MOST_BACKTRACKS } else { 0 } {
            memory::copy(&current.x, &mut trial.x)?;
            vector::axpy(-length, direction, &mut trial.x);
            problem.evaluate(trial)?;
            let slope = vector::dot(direction, &trial.gradient);
            if slope >= -0.5 * initial_slope {
                std::mem::swap(current, trial);
                scatter(&problem.entries, &current.x, &mut problem.matrix);
                return Ok(true);
            }
            length *= (initial_slope / (initial_slope - slope)).clamp(0.2, 0.7);
        }
        Ok(false)
    }
}

/// The generalised Hessian of L, which is diag(h + ρ/σ) + σD. Here D is the derivative of the
/// projection at Z − σX, restricted to the unknown entries.
#[derive(Default)]
struct Hessian {
    jacobian: Jacobian,
    /// An estimate of its diagonal, which is the preconditioner.
    diagonal: Vec<f64>,
    /// A direction as a symmetric matrix, and its image under D.
    squares: [Panel; 2],
}

impl Hessian {
    /// Sets up D and the preconditioner, from the eigendecomposition of Z − σX.
    fn prepare(&mut self, problem: &AugmentedLagrangian, eigen: &Eigen) -> Result<()> {
        let n = eigen.values.len();
        memory::resize(&mut self.diagonal, problem.entries.len(), 0.0)?;
        self.jacobian.prepare(eigen, &problem.entries, &mut self.diagonal)?;
        for (entry, h) in self.diagonal.iter_mut().zip(&problem.h) {
            *entry = h + PROXIMAL_WEIGHT / problem.penalty + problem.penalty * entry.max(0.0);
        }
        self.squares[0].reshape(n, n)?;
        self.squares[0].values_mut().fill(0.0);
        Ok(())
    }
}

/// The Newton system, for conjugate gradients.
struct NewtonSystem<'a> {
    hessian: &'a mut Hessian,
    problem: &'a AugmentedLagrangian,
    eigen: &'a Eigen,
    /// The norm of the residual at which to stop.
    residual_tol: f64,
    steps: usize,
}

impl conjugate_gradients::System for NewtonSystem<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        let AugmentedLagrangian { entries, h, penalty, .. } = self.problem;
        let Hessian { jacobian, squares: [given, image], .. } = self.hessian;
        self.steps += 1;
        scatter(entries, direction, given);
        jacobian.apply_dense(self.eigen, given, image)?;
        for (k, entry) in entries.iter().enumerate() {
            out[k] = (h[k] + PROXIMAL_WEIGHT / penalty) * direction[k]
                + penalty * image[entry.i][entry.j];
        }
        Ok(Some(vector::dot(direction, out)))
    }

    fn should_continue(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps < MOST_PRODUCTS && vector::norm(residual) > self.residual_tol
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.hessian.diagonal[k]);
    }
}
