//! Compares the time of the dense and the sparse methods for an m×n matrix A, and says when an
//! iterative solve hands over to a direct one. Times are the estimates of [`cost`].
//!
//! How many iterations a problem needs cannot be known beforehand. So an iterative method runs
//! until it has cost about as much as the next method would, and the two together take a small
//! multiple of the time of the better. Work is counted and never timed, so every run takes the same
//! path.

use crate::nnls::matrix::Products;
use crate::nnls::matrix::cost::{self, BLOCKED, STREAMED, SparseCosts};
use crate::nnls::{NnlsOptions, RidgeRule};
use crate::numerics::tolerances::TOLERANCE;

/// The iterations of conjugate gradients that a well-conditioned problem takes.
const USUAL_ITERATIONS: f64 = 120.0;
/// The factorisations that pivoting and the interior-point method take together.
const USUAL_FACTORISATIONS: f64 = 20.0;
/// What is done with each factorisation, in iterations.
const ITERATIONS_FOR_A_FACTOR: f64 = 4.0;
/// The factorisations whose cost conjugate gradients are given. They are fewer than
/// [`USUAL_FACTORISATIONS`], since a problem that is not solved by then is seldom near it.
const TRIAL: f64 = 2.0;
/// The factor by which the sparse route must seem the faster, since it may end in a handover.
const MARGIN: f64 = 1.25;
/// The cost of converting one entry of a dense array to either form.
const CONVERSION: f64 = 2.0;
/// The number of entries up to which a dense copy of a sparse matrix or an operator may be made.
const LARGEST_DENSE_COPY: usize = 1 << 23;
/// The least n, and the least n/m, at which the dual form serves a dense matrix with a ridge.
const WIDE: [usize; 2] = [129, 3];

/// The shape of a problem and its options, which give the cost of each method for one item.
#[derive(Clone, Copy)]
pub(crate) struct Estimate<'a, 'b> {
    pub shape: (usize, usize),
    /// About how many items share the work on the matrix.
    pub uses: usize,
    /// Whether there is a ridge.
    pub is_penalised: bool,
    pub options: &'a NnlsOptions<'b>,
}

impl Estimate<'_, '_> {
    /// Whether a dense matrix is solved in the dual form, once its free set proves large.
    pub fn suits_dual(&self) -> bool {
        let (m, n) = self.shape;
        // These rules try ridges down to rounding, which the dual form does not resolve.
        let tries_tiny_ridges =
            matches!(self.options.rule, Some(RidgeRule::Gcv | RidgeRule::LCurve));
        self.is_penalised
            && !(tries_tiny_ridges && n.saturating_mul(n) <= LARGEST_DENSE_COPY)
            && n >= WIDE[0].max(WIDE[1].saturating_mul(m))
            && m > 0
            && self.options.smoothing.is_none()
            && self.options.subject_to.is_none()
    }

    /// Whether the dense methods would take only moderate memory.
    pub fn has_room_for_dense(&self) -> bool {
        let (m, n) = self.shape;
        let needs_gram = self.options.smoothing.is_some() || self.options.subject_to.is_some();
        (if needs_gram { m.max(n) } else { m }).saturating_mul(n) <= LARGEST_DENSE_COPY
    }

    /// The dense methods, from the copy of A to the answer.
    pub fn dense(&self) -> f64 {
        let (m, n) = (self.shape.0 as f64, self.shape.1 as f64);
        let copy = CONVERSION * m * n / self.uses as f64;
        if self.suits_dual() {
            let each =
                cost::of_dense_dual(self.shape) + ITERATIONS_FOR_A_FACTOR * self.dense_iteration();
            return copy + 0.75 * USUAL_FACTORISATIONS * each;
        }
        copy + self.dense_primal()
    }

    /// The methods on the Gram matrix, if half as many columns are free as can be.
    fn dense_primal(&self) -> f64 {
        let (m, n) = (self.shape.0 as f64, self.shape.1 as f64);
        let rank = if self.is_penalised { n } else { m.min(n) };
        let width = n.min(8.0 * rank);
        let gram = 0.5 * BLOCKED * m * n * width / self.uses as f64;
        gram + STREAMED * m * n + 0.5 * BLOCKED * n * rank * (rank + width)
    }

    fn dense_iteration(&self) -> f64 {
        cost::of_iteration(self.shape, 2.0 * STREAMED * self.shape.0 as f64 * self.shape.1 as f64)
    }

    /// The iterations of conjugate gradients that are to be expected at best. The free columns of a
    /// wide matrix tend to be about as many as its rows, and so badly conditioned.
    fn usual_iterations(&self) -> f64 {
        USUAL_ITERATIONS * if self.shape.0 < self.shape.1 { 4.0 } else { 1.0 }
    }

    /// The sparse methods, if conjugate gradients do well or the matrix is banded.
    fn sparse(&self, costs: &SparseCosts) -> f64 {
        let (gram, is_dual) = costs.gram(self.options.smoothing.is_some());
        let each =
            gram.forming(is_dual) + gram.in_envelope + ITERATIONS_FOR_A_FACTOR * costs.iteration;
        let direct = gram.analysis() / self.uses as f64 + USUAL_FACTORISATIONS * each;
        direct.min(self.usual_iterations() * costs.iteration)
    }

    /// Whether the sparse route can be the faster for a matrix with this many entries. It spares a
    /// closer look at most matrices.
    pub fn may_favour_sparse(&self, entries: f64) -> bool {
        let least = ITERATIONS_FOR_A_FACTOR * USUAL_FACTORISATIONS;
        least * cost::of_iteration(self.shape, 2.0 * entries) < self.dense()
    }

    /// Whether a sparse matrix should stay sparse.
    pub fn keeps_sparse(&self, costs: &SparseCosts) -> bool {
        MARGIN * self.sparse(costs) < self.dense()
    }

    /// Whether a dense matrix should be made sparse. Without a ridge its free columns must also be
    /// shown independent, which those of a wide matrix often are not.
    pub fn leaves_dense(&self, costs: &SparseCosts) -> bool {
        let conversion = CONVERSION * self.shape.0 as f64 * self.shape.1 as f64 / self.uses as f64;
        let margin = match (self.is_penalised, self.shape.0 < self.shape.1) {
            (true, _) => MARGIN,
            (false, false) => 1.2 * MARGIN,
            (false, true) => 2.4 * MARGIN,
        };
        margin * self.sparse(costs) + conversion < self.dense()
    }
}

/// Whether the caller leaves both the accuracy and the number of iterations to the solver.
pub(crate) fn wants_exactness(options: &NnlsOptions<'_>) -> bool {
    options.max_iter.is_none() && options.tol <= TOLERANCE
}

/// The settings of the iterative method, with the costs that decide when it hands over.
#[derive(Clone, Copy)]
pub(crate) struct IterationPlan {
    /// The most iterations.
    pub limit: usize,
    /// Whether to begin with block pivoting even without factors.
    pub pivots_first: bool,
    /// Whether to factorise from the start.
    pub is_direct: bool,
    /// Whether a solve that stops short is repeated by the dense methods.
    pub has_dense_copy: bool,
    /// Whether the answer must have independent free columns, as those of the dense methods do.
    pub needs_basic: bool,
    /// The iterations that would be spent in any case, so that factors of that cost come first.
    head_start: f64,
    /// The cost of one iteration.
    iteration: f64,
    /// This item's share of the cost of analysing the normal equations.
    analysis: f64,
    /// The cost at which the dense methods take over.
    dense: f64,
}

impl IterationPlan {
    pub fn choose(a: Products<'_>, estimate: Estimate<'_, '_>) -> Self {
        /// The cost of a call of an operator, which is seldom less.
        const CALL: f64 = 10_000.0;
        let Estimate { shape: (m, n), uses, is_penalised, options } = estimate;
        let has_room = estimate.has_room_for_dense();
        let plan = Self {
            limit: options.max_iter.unwrap_or(20_000),
            // On a wide matrix with a ridge, a projected search makes slow progress along the null
            // space of A, and pivoting does not.
            pivots_first: m < n && is_penalised,
            is_direct: matches!(a, Products::Dense(_)),
            has_dense_copy: has_room,
            needs_basic: false,
            iteration: estimate.dense_iteration(),
            head_start: 0.5 * estimate.usual_iterations(),
            analysis: 0.0,
            dense: estimate.dense(),
        };
        let plan = match a {
            Products::Dense(_) => Self {
                // The other dense methods work on the stacked matrix, which has n more rows.
                has_dense_copy: n.saturating_mul(n) <= LARGEST_DENSE_COPY,
                dense: estimate.dense_primal() + 10.0 * plan.dense,
                ..plan
            },
            Products::Sparse(sparse) => {
                let is_smoothed = is_penalised && options.smoothing.is_some();
                Self {
                    has_dense_copy: has_room || sparse.was_dense,
                    needs_basic: sparse.was_dense && (!is_penalised || is_smoothed),
                    iteration: sparse.costs.iteration,
                    analysis: sparse.costs.gram(is_smoothed).0.analysis() / uses as f64,
                    ..plan
                }
            }
            Products::Operator(..) => {
                let product = CALL + cost::of_iteration((m, n), 0.0);
                Self {
                    has_dense_copy: has_room && wants_exactness(options),
                    iteration: 2.0 * product,
                    analysis: f64::INFINITY,
                    dense: plan.dense + n as f64 * product / uses as f64,
                    ..plan
                }
            }
        };
        // The dense methods start afresh, so under a tight `max_iter` they would end further away.
        let has_time = options.max_iter.is_none_or(|limit| limit / 4 > n);
        let dense = if plan.has_dense_copy && has_time { plan.dense } else { f64::INFINITY };
        Self { dense, ..plan }
    }

    /// The cost of this many iterations, of which `factorisations` cost `factor` each.
    pub fn cost(&self, iterations: usize, factorisations: usize, factor: f64) -> f64 {
        let each = factor + ITERATIONS_FOR_A_FACTOR * self.iteration;
        iterations as f64 * self.iteration + factorisations as f64 * each
    }

    /// The number of iterations after which to factorise, if that costs `factor` each time. With
    /// zero, it is the number after which to find that cost by an analysis. It is `usize::MAX` if
    /// the dense methods are the faster.
    pub fn iterations_before_factors(&self, factor: f64) -> usize {
        if self.analysis + 0.5 * self.cost(0, USUAL_FACTORISATIONS as usize, factor) > self.dense {
            return usize::MAX;
        }
        ((self.analysis + TRIAL * factor) / self.iteration - self.head_start) as usize
    }

    /// The number of iterations that are left before the dense methods take over, after work of
    /// this cost.
    pub fn iterations_left(&self, spent: f64) -> usize {
        ((self.dense - spent) / self.iteration) as usize
    }
}
