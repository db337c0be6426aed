//! Minimises ½xᵀAx + bᵀx over the unit sphere or ball for small matrices, one in each SIMD lane.
//!
//! Jacobi's method gives A = V·diag(d)·Vᵀ. The secular equation for d and c = Vᵀb gives the
//! multiplier λ and the coordinates y of x = Vy. The residual r = (A + λI)x + b is then computed
//! from the original A. To avoid underflow for a tiny x inside the ball, x and b are first divided
//! by ℓ = max|yᵢ|.

use pulp::Simd;

use crate::Status;
use crate::linalg::Panel;
use crate::linalg::lanes::jacobi;
use crate::numerics::lanes::{Lanes, MOST_LANES};
use crate::numerics::secular;
use crate::numerics::tolerances::ATTAINABLE;
use crate::sphere::gap::Gap;
use crate::sphere::standard::problem::{Evaluation, Goal, MethodReport, Settings, is_singular};

/// The largest order that is solved in lanes.
pub(crate) const LARGEST: usize = jacobi::LARGEST_IN_LANES;

/// One number for each lane.
type Row = [f64; MOST_LANES];

/// The data and the results of up to `MOST_LANES` problems of order `n`, with the lane as the last
/// index. Booleans are stored as 0 or 1.
#[derive(Default)]
pub(crate) struct LaneGroup {
    n: usize,
    /// One beyond the last lane that is set.
    len: usize,
    a: [[Row; LARGEST]; LARGEST],
    b: [Row; LARGEST],
    x: [Row; LARGEST],
    /// λ.
    multiplier: Row,
    /// The objective divided by ℓ².
    scaled_value: Row,
    /// ℓ.
    length: Row,
    /// ‖r‖/(‖A‖‖x‖ + ‖b‖).
    optimality: Row,
    /// The number of Newton steps on the secular equation.
    steps: Row,
    on_boundary: Row,
    /// The least eigenvalue of A + λI.
    least: Row,
    /// ‖A‖.
    norm: Row,
    b_norm: Row,
    /// ‖x‖/ℓ.
    size: Row,
    /// |bᵀx|/ℓ².
    linear: Row,
    /// ‖r‖/ℓ.
    residual: Row,
    /// ‖|A||x| + |b|‖/ℓ, which determines the rounding error of the residual.
    terms: Row,
    /// Whether Newton's method converged before the limit on steps.
    finished: Row,
}

impl LaneGroup {
    /// Starts a new group of problems of order `n`. Lanes that are not set hold zeros.
    pub fn clear(&mut self, n: usize) {
        self.n = n;
        self.len = 0;
        self.a[..n].iter_mut().for_each(|row| row[..n].fill([0.0; _]));
        self.b[..n].fill([0.0; _]);
    }

    /// Stores a problem in `lane`. Lanes must be set in increasing order.
    #[inline]
    pub fn set(&mut self, lane: usize, a: &Panel, b: &[f64]) {
        self.len = lane + 1;
        for (i, &b) in b.iter().enumerate() {
            self.b[i][lane] = b;
            self.a[i][..self.n].iter_mut().zip(&a[i]).for_each(|(row, &entry)| row[lane] = entry);
        }
    }

    /// Solves all the problems, with the kernel that is compiled for their order.
    pub fn solve(&mut self, settings: &Settings) {
        jacobi::for_order(self.n, (self, settings));
    }

    /// Copies out a lane's x, and returns its evaluation and its number of Newton steps.
    /// `metric_condition` is the factor by which removing the metric amplified rounding errors.
    #[inline]
    pub fn get(
        &self,
        lane: usize,
        settings: &Settings,
        metric_condition: f64,
        x: &mut [f64],
    ) -> (Evaluation, usize) {
        x.iter_mut().zip(&self.x).for_each(|(x, row)| *x = row[lane]);
        let optimality = self.optimality[lane];
        let status = match (self.finished[lane] > 0.0, optimality <= settings.tol) {
            (_, true) => Status::Converged,
            (true, false) => Status::Stalled,
            (false, false) => Status::MaxIter,
        };
        let on_boundary = self.on_boundary[lane] > 0.0;
        let least = self.least[lane];
        let multiplier = self.multiplier[lane];
        let gap = self.gap(lane, metric_condition);
        let evaluation = Evaluation {
            report: MethodReport { on_boundary, certified: true, ..MethodReport::boundary(status) },
            multiplier,
            hard_case: on_boundary
                && is_singular(least, self.norm[lane], self.b_norm[lane], gap.decrease),
            gap,
            scaled_value: self.scaled_value[lane],
            length: self.length[lane],
            optimality,
        };
        (
            evaluation.require_gap_within(least, settings.value_tol() * gap.decrease),
            self.steps[lane] as usize,
        )
    }

    /// Collects what is needed to bound a lane's optimality gap.
    #[inline]
    fn gap(&self, lane: usize, metric_condition: f64) -> Gap {
        let size = self.size[lane];
        let multiplier = self.multiplier[lane].abs();
        let inverse = if size > 0.0 { size.recip() } else { 1.0 };
        let scale = self.norm[lane] + multiplier;
        // The error that forming L⁻¹AL⁻ᵀ for a metric LLᵀ left in the matrix, as a multiple of 8ε.
        let metric_error = if size > 0.0 { (metric_condition - 1.0) * scale } else { 0.0 };
        Gap {
            decrease: 0.5 * (self.linear[lane] * inverse * inverse + multiplier),
            residual: self.residual[lane] * inverse,
            max_distance: Gap::max_distance_from(size * self.length[lane]),
            residual_rounding: ATTAINABLE * (self.terms[lane] * inverse + metric_error),
            eigenvalue_rounding: 2.0 * ATTAINABLE * metric_condition * scale,
        }
    }
}

impl jacobi::Kernel for (&mut LaneGroup, &Settings) {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
        for first in (0..self.0.len).step_by(S::F64_LANES) {
            solve_lanes::<S, N>(simd, n, self.0, first, self.1);
        }
    }
}

/// Solves as many problems of `group`, from lane `first` on, as one register holds. `N` ≥ `n` is
/// the size of the arrays on the stack.
#[inline(always)]
fn solve_lanes<S: Simd, const N: usize>(
    simd: S,
    n: usize,
    group: &mut LaneGroup,
    first: usize,
    settings: &Settings,
) {
    let zero = Lanes::splat(simd, 0.0);
    let ball = settings.goal == Goal::Ball;
    let mut a = [[zero; N]; N];
    let mut vectors = [[zero; N]; N];
    let mut b = [zero; N];
    for i in 0..n {
        b[i] = Lanes::load(simd, &group.b[i][first..]);
        for j in 0..n {
            a[i][j] = Lanes::load(simd, &group.a[i][j][first..]);
        }
    }
    jacobi::diagonalise(simd, n, &mut a, &mut vectors);
    let mut values = [zero; N];
    let mut c = [zero; N];
    let mut y = [zero; N];
    let mut norm = zero;
    for k in 0..n {
        values[k] = a[k][k];
        c[k] = Lanes::dot(&vectors[k][..n], &b);
        norm = norm.max(values[k].abs());
    }
    if ball {
        secular::clean_null_space(&mut values[..n], &mut c[..n]);
    }
    let root = secular::solve(&values[..n], &c[..n], ball, settings.limit, &mut y[..n]);

    // Form x = Vy, and test x/ℓ against the original matrix.
    let mut x = [zero; N];
    let mut length = zero;
    for k in 0..n {
        length = length.max(y[k].abs());
        for i in 0..n {
            x[i] = x[i].plus(y[k], vectors[k][i]);
        }
    }
    let inverse = length
        .gt(zero.constant(f64::MIN_POSITIVE))
        .select(zero.constant(1.0) / length, zero.constant(1.0));
    Lanes::dot(&b[..n], &b).sqrt().store(&mut group.b_norm[first..]);
    for i in 0..n {
        x[i].store(&mut group.x[i][first..]);
        x[i] = x[i] * inverse;
        b[i] = b[i] * inverse;
    }
    let mut scaled_value = zero;
    let mut squared_residual = zero;
    let mut terms = zero;
    for i in 0..n {
        let mut product = zero;
        let mut size = b[i].abs();
        for j in 0..n {
            let entry = Lanes::load(simd, &group.a[i][j][first..]);
            product = product.plus(entry, x[j]);
            size = size + (entry * x[j]).abs();
        }
        let residual = (product + b[i]).plus(root.multiplier, x[i]);
        scaled_value = scaled_value.plus(x[i], product * 0.5 + b[i]);
        squared_residual = squared_residual.plus(residual, residual);
        terms = terms.plus(size, size);
    }
    let size = Lanes::dot(&x[..n], &x).sqrt();
    let scale = norm * size + Lanes::dot(&b[..n], &b).sqrt();
    root.shift.store(&mut group.least[first..]);
    norm.store(&mut group.norm[first..]);
    size.store(&mut group.size[first..]);
    Lanes::dot(&x[..n], &b).abs().store(&mut group.linear[first..]);
    squared_residual.sqrt().store(&mut group.residual[first..]);
    terms.sqrt().store(&mut group.terms[first..]);
    (!squared_residual.le(zero))
        .keep(squared_residual.sqrt() / scale)
        .store(&mut group.optimality[first..]);
    scaled_value.store(&mut group.scaled_value[first..]);
    length.store(&mut group.length[first..]);
    root.multiplier.store(&mut group.multiplier[first..]);
    root.steps.store(&mut group.steps[first..]);
    root.on_boundary.indicator().store(&mut group.on_boundary[first..]);
    root.finished.indicator().store(&mut group.finished[first..]);
}
