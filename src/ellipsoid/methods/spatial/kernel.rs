//! The two stages of [`crate::ellipsoid::methods::newton`] in three dimensions, one pair in each SIMD lane.
//! A lane stops changing once it is done, so no lane depends on another.

use pulp::Simd;

use crate::ellipsoid::methods::newton::{LEAST_WEIGHT, MOST_STEPS, MOST_TESTS};
use crate::ellipsoid::pair::SETTLED;
use crate::linalg::lanes::jacobi;
use crate::numerics::lanes::{Lanes, Mask};
use crate::numerics::secular;
use crate::numerics::tolerances::UNIT_ROUNDING;

#[derive(Clone, Copy)]
pub(crate) struct Vec3<S: Simd>(pub [Lanes<S>; 3]);

impl<S: Simd> Vec3<S> {
    #[inline(always)]
    pub fn dot(self, Self(other): Self) -> Lanes<S> {
        (self.0[0] * other[0]).plus(self.0[1], other[1]).plus(self.0[2], other[2])
    }

    #[inline(always)]
    pub fn times(self, factor: Lanes<S>) -> Self {
        Self([self.0[0] * factor, self.0[1] * factor, self.0[2] * factor])
    }

    /// self + factor·other.
    #[inline(always)]
    pub fn plus(self, factor: Lanes<S>, Self(other): Self) -> Self {
        Self([
            self.0[0].plus(factor, other[0]),
            self.0[1].plus(factor, other[1]),
            self.0[2].plus(factor, other[2]),
        ])
    }

    #[inline(always)]
    fn unit(self) -> Self {
        self.times(self.dot(self).sqrt().recip())
    }

    /// `new` where the mask is set.
    #[inline(always)]
    pub fn update(self, mask: Mask<S>, Self(new): Self) -> Self {
        Self([
            mask.select(new[0], self.0[0]),
            mask.select(new[1], self.0[1]),
            mask.select(new[2], self.0[2]),
        ])
    }

    /// Two unit vectors that complete this one to an orthonormal basis (Duff et al., 2017).
    #[inline(always)]
    fn tangents(self) -> [Self; 2] {
        let [x, y, z] = self.0;
        let one = x.constant(1.0);
        let sign = x.constant(0.0).le(z).select(one, -one);
        let a = -(sign + z).recip();
        let b = x * y * a;
        [
            Self([one.plus(sign * x, x * a), sign * b, -(sign * x)]),
            Self([b, sign.plus(y * y, a), -y]),
        ]
    }
}

/// The columns of L.
#[derive(Clone, Copy)]
pub(crate) struct Shape<S: Simd>(pub [Vec3<S>; 3]);

impl<S: Simd> Shape<S> {
    /// Lᵀv.
    #[inline(always)]
    fn pull_back(&self, v: Vec3<S>) -> Vec3<S> {
        Vec3([self.0[0].dot(v), self.0[1].dot(v), self.0[2].dot(v)])
    }

    /// Lz.
    #[inline(always)]
    pub fn push(&self, Vec3(z): Vec3<S>) -> Vec3<S> {
        self.0[0].times(z[0]).plus(z[1], self.0[1]).plus(z[2], self.0[2])
    }

    /// Row i of LLᵀ.
    #[inline(always)]
    fn covariance(&self, i: usize) -> Vec3<S> {
        self.push(Vec3([self.0[0].0[i], self.0[1].0[i], self.0[2].0[i]]))
    }
}

/// Lengths are shares of the scene.
pub(crate) struct Pairs<S: Simd> {
    pub d: Vec3<S>,
    pub shapes: [Shape<S>; 2],
}

#[derive(Clone, Copy)]
pub(crate) struct State<S: Simd> {
    pub u: Vec3<S>,
    pub z: [Vec3<S>; 2],
    /// g(u).
    pub width: Lanes<S>,
    pub reaches: [Lanes<S>; 2],
    pub steps: Lanes<S>,
}

impl<S: Simd> Pairs<S> {
    /// y − x.
    #[inline(always)]
    pub fn gap(&self, z: [Vec3<S>; 2]) -> Vec3<S> {
        let minus = self.d.0[0].constant(-1.0);
        self.d.plus(minus, self.shapes[0].push(z[0])).plus(minus, self.shapes[1].push(z[1]))
    }

    /// Sets the width and reaches from u, and returns each Lᵀu.
    #[inline(always)]
    fn measure(&self, state: &mut State<S>) -> [Vec3<S>; 2] {
        let pulled = [self.shapes[0].pull_back(state.u), self.shapes[1].pull_back(state.u)];
        state.reaches = [pulled[0].dot(pulled[0]).sqrt(), pulled[1].dot(pulled[1]).sqrt()];
        state.width = state.u.dot(self.d) - state.reaches[0] - state.reaches[1];
        pulled
    }

    /// The state along `direction`, or along the first axis where that is zero.
    #[inline(always)]
    pub fn start(&self, direction: Vec3<S>) -> State<S> {
        let zero = direction.0[0].constant(0.0);
        let u = Vec3([zero.constant(1.0), zero, zero])
            .update(direction.dot(direction).gt(zero.constant(1e-200)), direction.unit());
        let mut state = State { u, z: [u, u], width: zero, reaches: [zero; 2], steps: zero };
        self.measure(&mut state);
        state
    }

    #[inline(always)]
    fn envelope(&self, weights: [Lanes<S>; 2], i: usize) -> [Lanes<S>; 3] {
        self.shapes[0]
            .covariance(i)
            .times(weights[0])
            .plus(weights[1], self.shapes[1].covariance(i))
            .0
    }

    /// Returns the lanes where z is a common point. Those with a positive width are apart.
    #[inline(always)]
    pub fn decide(&self, state: &mut State<S>) -> Mask<S> {
        let one = state.width.constant(1.0);
        let mut meet = one.gt(one);
        let mut t = one;
        let mut change = one;
        let mut slope = one;
        for test in 0..MOST_TESTS {
            let open = !meet & state.width.le(one * UNIT_ROUNDING);
            if !open.any() {
                break;
            }
            let earlier = t;
            let balanced = state.reaches[0] / (state.reaches[0] + state.reaches[1]);
            t = if test == 0 { balanced } else { t + change / slope };
            t = t.max(one * LEAST_WEIGHT).min(one * (1.0 - LEAST_WEIGHT));
            let weights = [t.recip(), (one - t).recip()];
            let w = solve_definite(
                [self.envelope(weights, 0), self.envelope(weights, 1), self.envelope(weights, 2)],
                self.d,
            );
            let z = [
                self.shapes[0].pull_back(w).times(weights[0]),
                self.shapes[1].pull_back(w).times(weights[1]),
            ];
            let gap = self.gap(z);
            let common = open
                & z[0].dot(z[0]).le(one)
                & z[1].dot(z[1]).le(one)
                & gap.dot(gap).le(one * (SETTLED * SETTLED));
            meet = meet | common;
            state.z = [state.z[0].update(open, z[0]), state.z[1].update(open, z[1])];
            state.u = state.u.update(open & w.dot(w).gt(one * 1e-200), w.unit());
            state.steps = state.steps + open.indicator();
            self.measure(state);
            change = state.reaches[0] / (state.reaches[0] + state.reaches[1]) - t;
            if test > 0 {
                let estimate = (balanced - earlier - change) / (t - earlier);
                slope = estimate.le(one).select(estimate.max(one * 0.1), one);
            }
        }
        meet
    }

    /// Newton steps on the `wanted` lanes, to a local maximum of the width. Returns those that settled.
    #[inline(always)]
    pub fn refine(&self, state: &mut State<S>, wanted: Mask<S>) -> Mask<S> {
        let zero = state.width.constant(0.0);
        let one = state.width.constant(1.0);
        let mut open = wanted;
        for step in 0..=MOST_STEPS {
            let pulled = self.measure(state);
            let inverses = both_inverses(state.reaches);
            let q = [pulled[0].times(inverses[0]), pulled[1].times(inverses[1])];
            if step == 0 {
                state.z = [state.z[0].update(open, q[0]), state.z[1].update(open, q[1])];
            }
            let residual = self.gap(state.z).plus(-state.width, state.u);
            open = open & !residual.dot(residual).le(one * (SETTLED * SETTLED));
            if step == MOST_STEPS || !(open & state.width.le(one)).any() {
                break;
            }

            let tangents = state.u.tangents();
            let mut h11 = zero;
            let mut h12 = zero;
            let mut h22 = zero;
            let mut r1 = tangents[0].dot(self.d);
            let mut r2 = tangents[1].dot(self.d);
            let mut images = [tangents; 2];
            for side in 0..2 {
                let m1 = self.shapes[side].pull_back(tangents[0]);
                let m2 = self.shapes[side].pull_back(tangents[1]);
                let q1 = m1.dot(q[side]);
                let q2 = m2.dot(q[side]);
                let z1 = m1.dot(state.z[side]);
                let z2 = m2.dot(state.z[side]);
                h11 = h11.plus(inverses[side], m1.dot(m1).minus(q1, z1));
                h22 = h22.plus(inverses[side], m2.dot(m2).minus(q2, z2));
                h12 = h12.plus(inverses[side], m1.dot(m2) - (q1 * z2).plus(q2, z1) * 0.5);
                r1 = r1 - q1;
                r2 = r2 - q2;
                images[side] = [m1, m2];
            }
            // A negative width is left out wherever it would make the model nearly flat or concave.
            let a = h11.plus(state.width, one * 1.02);
            let b = h22.plus(state.width, one * 1.02);
            let shift =
                (state.width.gt(zero) | (a.gt(zero) & (a * b).gt(h12 * h12))).keep(state.width);
            h11 = h11 + shift;
            h22 = h22 + shift;
            let n1 = (h22 * r1).minus(h12, r2);
            let n2 = (h11 * r2).minus(h12, r1);
            let determinant = (h11 * h22).minus(h12, h12);
            let factor = determinant.max(n1.abs().max(n2.abs())).recip();
            let s1 = n1 * factor;
            let s2 = n2 * factor;

            state.u =
                state.u.update(open, state.u.plus(s1, tangents[0]).plus(s2, tangents[1]).unit());
            let mut z = q;
            for side in 0..2 {
                let moved =
                    images[side][0].times(s1).plus(s2, images[side][1]).times(inverses[side]);
                z[side] = q[side].plus(one, moved).plus(-q[side].dot(moved), state.z[side]);
            }
            // 2z/(1 + ‖z‖²) is in the ball and, near the sphere, as good as z/‖z‖ without the root.
            let shrink =
                both_inverses([(z[0].dot(z[0]) + one) * 0.5, (z[1].dot(z[1]) + one) * 0.5]);
            state.z = [
                state.z[0].update(open, z[0].times(shrink[0])),
                state.z[1].update(open, z[1].times(shrink[1])),
            ];
            state.steps = state.steps + open.indicator();
        }
        wanted & !open
    }

    /// For a second shape that is a point: its nearest point of the first, whose unit axes and
    /// semi-axes are given; of the boundary if `signed`. Also returns the lanes where it is inside.
    #[inline(always)]
    pub fn nearest(&self, axes: &Shape<S>, Vec3(a): Vec3<S>, signed: bool) -> (State<S>, Mask<S>) {
        let zero = a[0].constant(0.0);
        let Vec3(p) = axes.pull_back(self.d);
        let squares = [a[0] * a[0], a[1] * a[1], a[2] * a[2]];
        let mut y = [zero; 3];
        let root = secular::solve(
            &squares,
            &[-a[0] * p[0], -a[1] * p[1], -a[2] * p[2]],
            !signed,
            usize::MAX,
            &mut y,
        );
        let normal = Vec3([y[0] * a[1] * a[2], y[1] * a[0] * a[2], y[2] * a[0] * a[1]]);
        let mut state = self.start(axes.push(normal));
        state.z = [Vec3(y), Vec3([zero; 3])];
        state.steps = root.steps;
        (state, state.width.le(zero.constant(UNIT_ROUNDING)))
    }

    /// The depth of d in the envelope with these weights, and the state along its normal.
    #[inline(always)]
    pub fn probe(&self, simd: S, weights: [Lanes<S>; 2]) -> (Lanes<S>, State<S>) {
        let zero = Lanes::splat(simd, 0.0);
        let mut a =
            [self.envelope(weights, 0), self.envelope(weights, 1), self.envelope(weights, 2)];
        let mut axes = [[zero; 3]; 3];
        let mut c = [zero; 3];
        let mut semi_axes = [zero; 3];
        let mut y = [zero; 3];
        jacobi::diagonalise(simd, 3, &mut a, &mut axes);
        for k in 0..3 {
            semi_axes[k] = a[k][k].sqrt();
            c[k] = -(semi_axes[k] * Vec3(axes[k]).dot(self.d));
        }
        let root = secular::solve(&[a[0][0], a[1][1], a[2][2]], &c, false, usize::MAX, &mut y);
        let mut normal = Vec3([zero; 3]);
        for k in 0..3 {
            normal = normal.plus(y[k] / semi_axes[k], Vec3(axes[k]));
        }
        (-(root.multiplier * normal.dot(normal).sqrt()), self.start(normal))
    }
}

/// Division is the slowest instruction here, so two share one.
#[inline(always)]
fn both_inverses<S: Simd>([a, b]: [Lanes<S>; 2]) -> [Lanes<S>; 2] {
    let inverse = (a * b).recip();
    [b * inverse, a * inverse]
}

/// S⁻¹b by LDLᵀ.
#[inline(always)]
fn solve_definite<S: Simd>(s: [[Lanes<S>; 3]; 3], Vec3(b): Vec3<S>) -> Vec3<S> {
    let first = s[0][0].recip();
    let l10 = s[1][0] * first;
    let l20 = s[2][0] * first;
    let second = s[1][1].minus(l10, s[1][0]).recip();
    let s21 = s[2][1].minus(l20, s[1][0]);
    let l21 = s21 * second;
    let y1 = b[1].minus(l10, b[0]);
    let x2 = b[2].minus(l20, b[0]).minus(l21, y1) / s[2][2].minus(l20, s[2][0]).minus(l21, s21);
    let x1 = (y1 * second).minus(l21, x2);
    Vec3([(b[0] * first).minus(l10, x1).minus(l20, x2), x1, x2])
}
