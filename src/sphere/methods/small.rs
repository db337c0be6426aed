//! The eigenvalue method for tiny problems, one in each SIMD lane.

use pulp::Simd;

use crate::Status;
use crate::linalg::Panel;
use crate::linalg::lanes::jacobi;
use crate::numerics::lanes::{Lanes, MOST_LANES};
use crate::numerics::secular;
use crate::numerics::tolerances::ATTAINABLE;
use crate::sphere::gap::Gap;
use crate::sphere::standard::problem::{Claim, Goal, Settings, Verdict, is_singular};

pub(crate) const LARGEST: usize = jacobi::LARGEST_IN_LANES;

type Row = [f64; MOST_LANES];

#[derive(Default)]
pub(crate) struct Group {
    n: usize,
    /// One beyond the last lane that is set.
    len: usize,
    a: [[Row; LARGEST]; LARGEST],
    b: [Row; LARGEST],
    x: [Row; LARGEST],
    multiplier: Row,
    curvature: Row,
    length: Row,
    optimality: Row,
    steps: Row,
    on_boundary: Row,
    /// The least eigenvalue of A + λI, then ‖A‖ and ‖b‖.
    least: Row,
    norm: Row,
    b_norm: Row,
    /// In units of `length`: ‖x‖, |bᵀx|, the residual, and the size of its terms.
    size: Row,
    linear: Row,
    residual: Row,
    terms: Row,
    finished: Row,
}

impl Group {
    pub fn clear(&mut self, n: usize) {
        self.n = n;
        self.len = 0;
        self.a[..n].iter_mut().for_each(|row| row[..n].fill([0.0; _]));
        self.b[..n].fill([0.0; _]);
    }

    #[inline]
    pub fn set(&mut self, lane: usize, a: &Panel, b: &[f64]) {
        self.len = lane + 1;
        for (i, &b) in b.iter().enumerate() {
            self.b[i][lane] = b;
            self.a[i][..self.n].iter_mut().zip(&a[i]).for_each(|(row, &entry)| row[lane] = entry);
        }
    }

    pub fn solve(&mut self, settings: &Settings) {
        jacobi::for_order(self.n, (self, settings));
    }

    /// Copies out a lane's x, and returns its verdict and Newton steps.
    #[inline]
    pub fn get(
        &self,
        lane: usize,
        settings: &Settings,
        amplification: f64,
        x: &mut [f64],
    ) -> (Verdict, usize) {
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
        let gap = self.gap(lane, amplification);
        let verdict = Verdict {
            claim: Claim { on_boundary, certified: true, ..Claim::boundary(status) },
            multiplier,
            hard_case: on_boundary
                && is_singular(least, self.norm[lane], self.b_norm[lane], gap.decrease),
            gap,
            curvature: self.curvature[lane],
            length: self.length[lane],
            optimality,
        };
        (verdict.bounded_by(least, settings.value_tol() * gap.decrease), self.steps[lane] as usize)
    }

    #[inline]
    fn gap(&self, lane: usize, amplification: f64) -> Gap {
        let size = self.size[lane];
        let multiplier = self.multiplier[lane].abs();
        let inverse = if size > 0.0 { size.recip() } else { 1.0 };
        let scale = self.norm[lane] + multiplier;
        let folding = if size > 0.0 { (amplification - 1.0) * scale } else { 0.0 };
        Gap {
            decrease: 0.5 * (self.linear[lane] * inverse * inverse + multiplier),
            residual: self.residual[lane] * inverse,
            reach: Gap::reach_from(size * self.length[lane]),
            hidden: ATTAINABLE * (self.terms[lane] * inverse + folding),
            blur: 2.0 * ATTAINABLE * amplification * scale,
        }
    }
}

impl jacobi::Kernel for (&mut Group, &Settings) {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S, n: usize) {
        for first in (0..self.0.len).step_by(S::F64_LANES) {
            solve_lanes::<S, N>(simd, n, self.0, first, self.1);
        }
    }
}

#[inline(always)]
fn solve_lanes<S: Simd, const N: usize>(
    simd: S,
    n: usize,
    group: &mut Group,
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

    // The test is against the matrix as given, on x over its largest coordinate.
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
    let mut curvature = zero;
    let mut misfit = zero;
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
        curvature = curvature.plus(x[i], product * 0.5 + b[i]);
        misfit = misfit.plus(residual, residual);
        terms = terms.plus(size, size);
    }
    let size = Lanes::dot(&x[..n], &x).sqrt();
    let scale = norm * size + Lanes::dot(&b[..n], &b).sqrt();
    root.shift.store(&mut group.least[first..]);
    norm.store(&mut group.norm[first..]);
    size.store(&mut group.size[first..]);
    Lanes::dot(&x[..n], &b).abs().store(&mut group.linear[first..]);
    misfit.sqrt().store(&mut group.residual[first..]);
    terms.sqrt().store(&mut group.terms[first..]);
    (!misfit.le(zero)).keep(misfit.sqrt() / scale).store(&mut group.optimality[first..]);
    curvature.store(&mut group.curvature[first..]);
    length.store(&mut group.length[first..]);
    root.multiplier.store(&mut group.multiplier[first..]);
    root.steps.store(&mut group.steps[first..]);
    root.on_boundary.indicator().store(&mut group.on_boundary[first..]);
    root.finished.indicator().store(&mut group.finished[first..]);
}
