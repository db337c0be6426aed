//! A semismooth Newton method on the dual of the flow problem in `network`, with continuation.
//!
//! The dual function φ(u, v) is convex and piecewise quadratic, and its negative gradient is the
//! excess. Each iteration balances the components of the free edges, solves the Newton system on
//! them, and searches along the line.
//!
//! Where the entries of X differ by much more than the size wₖ of node k, which is about its
//! margin, the problem is nearly a linear program at that node, and almost every step changes which
//! of its edges are free. So the method solves a sequence of smoother problems, as cost scaling
//! does for linear flows. At the *smoothing* τ the slope at node k is min(1, wₖ/τ), which amounts
//! to a projection with the weights 1/kᵢⱼ. Every node, however small, then spreads its flow over
//! the entries within about τ of its best. τ starts at the spread of X and falls in stages until
//! all slopes are 1. Each stage begins with a predictor step.

use super::balance::{Balance, Balancer};
use super::laplacian::{Laplacian, weighted_norm};
use super::network::Network;
use crate::linalg::vector;
use crate::numerics::tolerances::{
    ATTAINABLE, EPS, HARMLESS_CANCELLATION, LEAST_CURVATURE, TOLERANCE,
};
use crate::runtime::memory;
use crate::{Result, Status};

/// The limit on the Newton steps and balancing passes in one stage of the continuation.
const MOST_STEPS: usize = 2000;
/// The limit on consecutive balancing passes. Each about halves the number of unbalanced
/// components, except where they only hand a rounding error back and forth.
const MOST_PASSES: usize = 32;
/// The limit on the step lengths that one line search tries.
const MOST_TRIALS: usize = 60;
/// The first smoothing is the mean magnitude of Z over this.
const SPREAD_PER_SMOOTHING: f64 = 4.0;
/// The factor by which the smoothing falls from one stage to the next.
const REDUCTION: f64 = 8.0;
/// The root mean square of the relative errors of the sums at which the first stage ends.
const STAGE_TOLERANCE: f64 = 0.05;
/// The least relative residual that is asked of a solve with the Newton system.
const LEAST_RESIDUAL: f64 = 1e-4;
/// A sum has converged if its excess is at most the first of these times its own margin, plus the
/// second times about the largest margin.
const SUM_ROUNDING: [f64; 2] = [32.0 * EPS, 4.0 * EPS];

/// The workspace of the method.
#[derive(Default)]
pub(super) struct DualNewton {
    /// Z as it was given, if it is large enough to call for a restart.
    start: Vec<f64>,
    /// The size wₖ of each node.
    sizes: Vec<f64>,
    /// The Newton direction for u and v.
    step: Vec<f64>,
    /// The multiple of `step` that a line search tries.
    trial: Vec<f64>,
    /// Z at the start of a line search.
    origin: Vec<f64>,
    /// The weight of each node's excess in the error of the current stage.
    weights: Vec<f64>,
    /// The damping of the Newton system, as a multiple of the error and of each node's slope.
    damping: f64,
    free: Laplacian,
    balancer: Balancer,
}

impl DualNewton {
    /// Minimises φ through all stages of the continuation.
    pub fn solve(&mut self, network: &mut Network) -> Result<Status> {
        let nodes = network.margins.len();
        memory::resize(&mut self.step, nodes, 0.0)?;
        memory::resize(&mut self.origin, network.z.len(), 0.0)?;
        memory::refill(&mut network.slopes, nodes, 0.0)?;
        self.set_sizes(network)?;
        let spread = vector::norm_l1(&network.z) / network.z.len() as f64;
        let least = network.full_slope.recip();
        let mut first = spread / SPREAD_PER_SMOOTHING;
        let mut smoothing = first;
        self.damping = 1.0;
        if least * HARMLESS_CANCELLATION < first {
            memory::copy(&network.z, &mut self.start)?;
        }
        // The smoothing falls in each round, or else the first one does, within the range of `f64`.
        loop {
            network.reach = HARMLESS_CANCELLATION * first.max(least);
            let is_first = smoothing == first;
            let is_last = self.smooth(network, smoothing);
            if is_first {
                network.measure(&mut self.free)?
            } else {
                self.predict(network)?
            }
            let status = self.run_stage(network, is_first, is_last)?;
            if status == Status::Infeasible {
                return Ok(status);
            }
            // The steps leave errors of ε times the first smoothing in Z. If that was set by huge
            // entries that only stay at their bounds, the method starts again from a smaller one.
            let reached = if is_last { least } else { smoothing.max(least) };
            if reached * HARMLESS_CANCELLATION < first {
                let relevant = self.relevant_spread(network).max(least);
                if relevant * HARMLESS_CANCELLATION < first {
                    network.z.copy_from_slice(&self.start);
                    (first, smoothing) = (relevant, relevant);
                    continue;
                }
            }
            if is_last {
                return Ok(status);
            }
            smoothing /= REDUCTION;
        }
    }

    /// Sets the size of each node to its margin, or to the largest capacity of its edges if that is
    /// less. That is the most flow that one of its edges can have.
    fn set_sizes(&mut self, network: &Network) -> Result<()> {
        let [m, n] = network.shape;
        memory::refill(&mut self.sizes, m + n, 0.0)?;
        let (of_rows, of_columns) = self.sizes.split_at_mut(m);
        for (of_row, capacities) in of_rows.iter_mut().zip(network.capacities.chunks(n)) {
            for (of_column, &capacity) in of_columns.iter_mut().zip(capacities) {
                (*of_row, *of_column) = (of_row.max(capacity), of_column.max(capacity));
            }
        }
        // A node without capacity keeps its margin, as do the rows that share the first row's.
        for (size, &margin) in self.sizes.iter_mut().zip(&network.margins) {
            *size = if *size > 0.0 { margin.min(*size) } else { margin };
        }
        Ok(())
    }

    /// Sets the slopes of a stage, and returns whether it is the projection itself.
    fn smooth(&self, network: &mut Network, smoothing: f64) -> bool {
        let full = network.full_slope;
        for (slope, &size) in network.slopes.iter_mut().zip(&self.sizes) {
            *slope = full.min(size / smoothing);
        }
        network.slopes.iter().all(|&slope| slope == full)
    }

    /// After the slopes have risen, takes the step that keeps the sums as they were if the same
    /// edges stay free. That is exact once those edges form the optimal tree of a linear program.
    fn predict(&mut self, network: &mut Network) -> Result<()> {
        let [m, n] = network.shape;
        network.excess.fill(0.0);
        for edge in &mut self.free.edges {
            let [i, j] = edge.nodes();
            let slope = network.slopes[i].min(network.slopes[j]);
            let rise = slope - std::mem::replace(&mut edge.weight, slope);
            for node in [i, j] {
                self.free.degrees[node] += rise;
                network.excess[node] += rise * network.z[i * n + j - m];
            }
        }
        self.free.damp(TOLERANCE, &network.slopes)?;
        let target = LEAST_RESIDUAL * weighted_norm(&network.excess, &self.weights);
        self.free.solve(&network.excess, &self.weights, target, &mut self.step)?;
        std::mem::swap(&mut self.origin, &mut network.z);
        network.measure_step(&self.origin, &self.step, &mut self.free)
    }

    /// The largest magnitude in the given Z among the entries whose flow disagrees with their sign
    /// by more than the slack: negative entries with flow, and positive ones below their capacity.
    fn relevant_spread(&self, network: &Network) -> f64 {
        let [m, n] = network.shape;
        let mut largest: f64 = 0.0;
        for (i, given) in self.start.chunks(n).enumerate() {
            let [row, capacities] = network.row(i);
            for (j, (&given, &z)) in given.iter().zip(row).enumerate() {
                if given.abs() > largest {
                    let flow = z * network.slopes[i].min(network.slopes[m + j]);
                    let disagreement = if given < 0.0 {
                        flow.min(capacities[j])
                    } else {
                        capacities[j] - flow.max(0.0)
                    };
                    if disagreement > network.slack {
                        largest = given.abs();
                    }
                }
            }
        }
        largest
    }

    /// Minimises φ from a measured network: to rounding in the last stage, and roughly before.
    fn run_stage(
        &mut self,
        network: &mut Network,
        is_first: bool,
        is_last: bool,
    ) -> Result<Status> {
        // Errors add up along the paths of a tree, and a later stage needs many steps to move the
        // flow of a whole node. So after the first stage, their sum is held below that.
        let nodes = if is_first { 1 } else { network.margins.len() };
        let tolerance = STAGE_TOLERANCE.min(1.0 / nodes as f64);
        let (sizes, share) =
            if is_last { (&network.margins, SUM_ROUNDING[0]) } else { (&self.sizes, tolerance) };
        let weight = |size: &f64| (size + SUM_ROUNDING[1] / share).recip();
        self.weights.clear();
        memory::extend(&mut self.weights, sizes.iter().map(weight))?;
        let (mut last_error, mut passes) = (f64::INFINITY, 0);
        for _ in 0..MOST_STEPS {
            let error = weighted_norm(&network.excess, &self.weights);
            let is_rounding = |(excess, margin): (&f64, &f64)| {
                excess.abs() <= SUM_ROUNDING[0] * margin + SUM_ROUNDING[1]
            };
            let is_solved = if is_last {
                network.excess.iter().zip(&network.margins).all(is_rounding)
            } else {
                error <= tolerance
            };
            // At the first smoothing every entry is within reach of a damped step, so balancing can
            // wait until a step fails to halve the error.
            let must_balance = !is_first || 2.0 * error >= last_error;
            if must_balance && passes < MOST_PASSES && !(is_solved && (is_first || is_last)) {
                match self.balancer.balance(network, &self.free)? {
                    Balance::Holds => self.balancer.deflate(network),
                    Balance::Improved => {
                        (last_error, passes) = (0.0, passes + 1);
                        network.measure(&mut self.free)?;
                        continue;
                    }
                    Balance::Impossible => return Ok(Status::Infeasible),
                }
            }
            if is_solved {
                return Ok(Status::Converged);
            }
            (last_error, passes) = (error, 0);
            self.free.damp(self.damping * error.min(1.0), &network.slopes)?;
            // The solve is inexact, with a relative residual that gives superlinear convergence.
            let target = error.sqrt().clamp(LEAST_RESIDUAL, STAGE_TOLERANCE) * error;
            self.free.solve(&network.excess, &self.weights, target, &mut self.step)?;
            let length = self.line_search(network)?;
            // The damping falls after a full step, and grows after one shorter than a half.
            self.damping =
                (0.5 * self.damping / length.clamp(0.1, 10.0)).clamp(LEAST_CURVATURE, 10.0);
        }
        Ok(Status::Stalled)
    }

    /// Moves along the step to where the slope of φ is at most 0.3 of its first magnitude, plus
    /// rounding, and returns the length. It starts at 1, and applies Newton's method to the slope,
    /// safeguarded by bisection. The network is left measured.
    fn line_search(&mut self, network: &mut Network) -> Result<f64> {
        let Self { step, trial, origin, free, .. } = self;
        let enough = 0.3 * vector::dot(&network.excess, step)
            + ATTAINABLE * vector::dot_magnitudes(&network.margins, step);
        std::mem::swap(origin, &mut network.z);
        memory::resize(trial, step.len(), 0.0)?;
        let [mut low, mut high] = [0.0, f64::INFINITY];
        let mut length = 1.0;
        for _ in 0..MOST_TRIALS {
            trial.iter_mut().zip(step.iter()).for_each(|(trial, step)| *trial = length * step);
            network.measure_step(origin, trial, free)?;
            let descent = vector::dot(&network.excess, step);
            if descent.abs() <= enough {
                break;
            }
            *(if descent > 0.0 { &mut low } else { &mut high }) = length;
            let newton = length + descent / free.curvature(step);
            let next = if low < newton && newton < high { newton } else { low.midpoint(high) };
            length = next.min(8.0 * length);
        }
        Ok(length)
    }
}
