//! A weight for each entry: the augmented Lagrangian method of Qi and Sun (IMA J. Numer. Anal. 31, 2011).
//!
//! The unknowns are the entries below the diagonal that are not fixed. Each round minimises
//! ½Σh(x − c)² + ‖(Z − σX)₊‖²/4σ by Newton's method, and then takes (Z − σX)₊ as the multiplier Z.
//! A faint pull toward the last round's x holds the entries without weight.

use super::jacobian::{Entry, Jacobian};
use super::newton::{ENTRYWISE, Request};
use crate::batch::Evidence;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::rebuild;
use crate::linalg::{Panel, conjugate_gradients, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{Result, Status};

/// σ starts at one, for weights of mean one, and grows by this factor while rounds gain little.
const GROWTH: f64 = 5.0;
const LARGEST_PENALTY: f64 = 1e6;
/// The pull toward the last x, times σ.
const PROXIMITY: f64 = 1e-2;
const MOST_PRODUCTS: usize = 200;
const MOST_BACKTRACKS: usize = 20;

#[derive(Default)]
struct Iterate {
    x: Vec<f64>,
    eigen: Eigen,
    /// (Z − σX)₊.
    multiplier: Panel,
    gradient: Vec<f64>,
}

/// Rows and columns are scaled so that the weights of each are alike.
#[derive(Default)]
struct Problem {
    entries: Vec<Entry>,
    c: Vec<f64>,
    h: Vec<f64>,
    roots: Vec<f64>,
    /// X − floor·I, of which only the diagonal and the fixed entries are read.
    frame: Panel,
    z: Panel,
    penalty: f64,
    anchor: Vec<f64>,
    square: Panel,
    factor: Panel,
}

impl Problem {
    fn evaluate(&mut self, iterate: &mut Iterate) -> Result<()> {
        scatter(&self.entries, &iterate.x, &mut self.frame);
        self.square.copy_from(&self.z)?;
        vector::axpy(-self.penalty, self.frame.values(), self.square.values_mut());
        iterate.eigen.decompose(&self.square)?;
        rebuild(&iterate.eigen, |value| value, &mut self.factor, &mut iterate.multiplier)?;
        let pull = PROXIMITY / self.penalty;
        let slopes = self.entries.iter().zip(&iterate.x).enumerate().map(|(k, (entry, x))| {
            self.h[k] * (x - self.c[k]) + pull * (x - self.anchor[k])
                - iterate.multiplier[entry.i][entry.j]
        });
        iterate.gradient.clear();
        memory::extend(&mut iterate.gradient, slopes)
    }

    /// The largest errors of an entry: in semidefiniteness; and in stationarity, as it is and over
    /// the entry's own weight. All are shares of the matrix's norm.
    fn errors(&self, iterate: &Iterate) -> [f64; 3] {
        let changes = iterate
            .multiplier
            .values()
            .iter()
            .zip(self.z.values())
            .map(|(new, old)| (new - old).abs());
        let infeasibility = changes.fold(0.0, f64::max) / self.penalty;
        let norm = scaling::norm(self.frame.values()).max(f64::MIN_POSITIVE);
        let size = norm + scaling::norm(iterate.multiplier.values());
        let lightest = scaling::least_nonzero(&self.h);
        let [mut plain, mut own] = [0.0f64; 2];
        for (k, entry) in self.entries.iter().enumerate() {
            let slope = (self.h[k] * (iterate.x[k] - self.c[k])
                - iterate.multiplier[entry.i][entry.j])
                .abs();
            plain = plain.max(slope / self.h[k].max(1.0));
            own = own.max(slope / self.h[k].max(lightest));
        }
        [infeasibility / norm, plain / size, own / norm]
    }
}

fn scatter(entries: &[Entry], values: &[f64], square: &mut Panel) {
    for (entry, &value) in entries.iter().zip(values) {
        square[entry.i][entry.j] = value;
        square[entry.j][entry.i] = value;
    }
}

#[derive(Default)]
pub(crate) struct Entrywise {
    problem: Problem,
    current: Iterate,
    trial: Iterate,
    hessian: Hessian,
    vectors: [Vec<f64>; 4],
}

impl Entrywise {
    /// Improves the valid correlation matrix `x` toward `c`, for symmetric weights `h` ≥ 0. It keeps
    /// its diagonal and its fixed entries, and is semidefinite to the optimality.
    pub fn solve(
        &mut self,
        x: &mut [f64],
        [c, h]: [&[f64]; 2],
        request: &Request<'_>,
    ) -> Result<Evidence> {
        let mut budget = request.budget;
        if !self.load(x, [c, h], request)? {
            return Ok(Evidence {
                status: Status::Converged,
                iterations: budget.used,
                optimality: 0.0,
            });
        }
        self.problem.evaluate(&mut self.current)?;
        let mut last_round = f64::INFINITY;
        let mut is_stuck = false;
        let mut idle_rounds = 0;
        let (status, optimality) = loop {
            let [infeasibility, stationarity, own] = self.problem.errors(&self.current);
            let optimality = infeasibility.max(stationarity);
            if optimality <= request.tol && own <= ENTRYWISE * request.tol {
                break (Status::Converged, optimality);
            }
            if idle_rounds > 20 {
                break (Status::Stalled, optimality);
            }
            if !budget.spend() {
                break (Status::MaxIter, optimality);
            }
            if is_stuck || self.is_round_over() {
                idle_rounds = if optimality < 0.9 * last_round { 0 } else { idle_rounds + 1 };
                let is_slow = optimality > 0.1 * std::mem::replace(&mut last_round, optimality);
                self.next_round(if is_stuck {
                    1.0 / GROWTH
                } else if is_slow {
                    GROWTH
                } else {
                    1.0
                })?;
            }
            is_stuck = !self.step()?;
        };
        let Problem { entries, roots, .. } = &self.problem;
        for (&Entry { i, j, .. }, value) in entries.iter().zip(&self.current.x) {
            x[i * request.n + j] = value / (roots[i] * roots[j]);
            x[j * request.n + i] = x[i * request.n + j];
        }
        Ok(Evidence { status, iterations: budget.used, optimality })
    }

    /// False if no entry that counts can move, or has moved.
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
        let heaviest = problem.entries.iter().map(|entry| h[place(entry)]).fold(0.0, f64::max);
        let typical = |i: usize| {
            let row = (0..n)
                .filter(|&j| j != i && h[i * n + j] > 0.0)
                .map(|j| (h[i * n + j] / heaviest).ln());
            (row.clone().sum::<f64>() / row.count().max(1) as f64 / 2.0).exp()
        };
        problem.roots = memory::collect((0..n).map(typical))?;
        let roots = &problem.roots;
        problem.frame.reshape(n, n)?;
        for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
            problem.frame[i][j] =
                if i == j { 1.0 - request.floor } else { x[i * n + j] } * roots[i] * roots[j];
        }
        let scaled =
            |values: &[f64], power: i32| {
                memory::collect(problem.entries.iter().map(|entry| {
                    values[place(entry)] * (roots[entry.i] * roots[entry.j]).powi(power)
                }))
            };
        self.current.x = scaled(x, 1)?;
        problem.anchor = scaled(x, 1)?;
        problem.c = scaled(c, 1)?;
        problem.h = scaled(h, -2)?;
        let typical = scaling::quantile(&mut problem.h.clone(), 0.5);
        problem.h.iter_mut().for_each(|h| *h /= typical);
        problem.z.reshape(n, n)?;
        problem.z.values_mut().fill(0.0);
        problem.penalty = 1.0;
        Ok(true)
    }

    /// Rockafellar's rule: the gradient is small beside the change that the round would make.
    fn is_round_over(&self) -> bool {
        let Self { problem, current, .. } = self;
        let distance = |a: &[f64], b: &[f64]| {
            a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum::<f64>().sqrt()
        };
        let change = distance(current.multiplier.values(), problem.z.values())
            + PROXIMITY * distance(&current.x, &problem.anchor);
        vector::norm(&current.gradient) <= 0.3 * change / problem.penalty.sqrt().max(1.0)
    }

    fn next_round(&mut self, growth: f64) -> Result<()> {
        let Self { problem, current, .. } = self;
        problem.z.copy_from(&current.multiplier)?;
        problem.anchor.copy_from_slice(&current.x);
        problem.penalty = (growth * problem.penalty).clamp(1.0, LARGEST_PENALTY);
        problem.evaluate(current)
    }

    /// One Newton step, shortened until the slope along it has not turned by much.
    fn step(&mut self) -> Result<bool> {
        let Self { problem, current, trial, hessian, vectors } = self;
        vectors.iter_mut().try_for_each(|vector| memory::copy(&current.gradient, vector))?;
        let [direction, residual, search, product] = vectors;
        let norm = vector::norm(&current.gradient);
        let rounding = EPS * scaling::largest(&current.eigen.values).unwrap_or(0.0);
        hessian.prepare(problem, &current.eigen)?;
        let mut system = System {
            hessian,
            problem,
            eigen: &current.eigen,
            wanted: (0.02 * norm).max(rounding),
            steps: 0,
        };
        conjugate_gradients::solve(&mut system, direction, residual, [search, product])?;
        let first = vector::dot(direction, &current.gradient);
        let mut length = 1.0;
        for _ in 0..if first > 0.0 { MOST_BACKTRACKS } else { 0 } {
            memory::copy(&current.x, &mut trial.x)?;
            vector::axpy(-length, direction, &mut trial.x);
            problem.evaluate(trial)?;
            let slope = vector::dot(direction, &trial.gradient);
            if slope >= -0.5 * first {
                std::mem::swap(current, trial);
                scatter(&problem.entries, &current.x, &mut problem.frame);
                return Ok(true);
            }
            length *= (first / (first - slope)).clamp(0.2, 0.7);
        }
        Ok(false)
    }
}

#[derive(Default)]
struct Hessian {
    jacobian: Jacobian,
    diagonal: Vec<f64>,
    squares: [Panel; 2],
}

impl Hessian {
    fn prepare(&mut self, problem: &Problem, eigen: &Eigen) -> Result<()> {
        let n = eigen.values.len();
        memory::resize(&mut self.diagonal, problem.entries.len(), 0.0)?;
        self.jacobian.prepare(eigen, &problem.entries, &mut self.diagonal)?;
        for (entry, h) in self.diagonal.iter_mut().zip(&problem.h) {
            *entry = h + PROXIMITY / problem.penalty + problem.penalty * entry.max(0.0);
        }
        self.squares[0].reshape(n, n)?;
        self.squares[0].values_mut().fill(0.0);
        Ok(())
    }
}

struct System<'a> {
    hessian: &'a mut Hessian,
    problem: &'a Problem,
    eigen: &'a Eigen,
    wanted: f64,
    steps: usize,
}

impl conjugate_gradients::System for System<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        let Problem { entries, h, penalty, .. } = self.problem;
        let Hessian { jacobian, squares: [given, image], .. } = self.hessian;
        self.steps += 1;
        scatter(entries, direction, given);
        jacobian.apply_dense(self.eigen, given, image)?;
        for (k, entry) in entries.iter().enumerate() {
            out[k] =
                (h[k] + PROXIMITY / penalty) * direction[k] + penalty * image[entry.i][entry.j];
        }
        Ok(Some(vector::dot(direction, out)))
    }

    fn goes_on(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps < MOST_PRODUCTS && vector::norm(residual) > self.wanted
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.hessian.diagonal[k]);
    }
}
