//! The arithmetic for pairs of ellipsoids in three dimensions, with one pair in each SIMD lane.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, d = c₂ − c₁, and hᵢ = ‖Lᵢᵀu‖ is the support function. The
//! signed distance is the maximum over unit u of the slab width g(u) = uᵀd − h₁ − h₂. A *witness*
//! is a u with points z₁, z₂ of the unit ball. It gives the points x = c₁ + L₁z₁ and y = c₂ − L₂z₂,
//! and is stationary when its residual ‖y − x − g(u)·u‖ is zero.
//!
//! [`PairLanes::decide`] and [`PairLanes::refine`] are the two stages of
//! [`crate::ellipsoid::methods::newton`], written without branches. A lane stops changing once it
//! is done, so no lane's result depends on another.

use pulp::Simd;

use crate::ellipsoid::methods::newton::{LEAST_WEIGHT, MOST_STEPS, MOST_TESTS};
use crate::ellipsoid::pair::RESIDUAL_TOLERANCE;
use crate::linalg::lanes::jacobi;
use crate::numerics::lanes::{Lanes, Mask};
use crate::numerics::secular;
use crate::numerics::tolerances::UNIT_ROUNDING;

/// One vector of three entries in each lane.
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

    /// Takes `new` in the lanes where the mask is set, and keeps `self` in the others.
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

/// One 3×3 matrix L in each lane, by columns.
#[derive(Clone, Copy)]
pub(crate) struct Matrix3<S: Simd>(pub [Vec3<S>; 3]);

impl<S: Simd> Matrix3<S> {
    /// Lᵀv.
    #[inline(always)]
    fn transposed_product(&self, v: Vec3<S>) -> Vec3<S> {
        Vec3([self.0[0].dot(v), self.0[1].dot(v), self.0[2].dot(v)])
    }

    /// Lz.
    #[inline(always)]
    pub fn product(&self, Vec3(z): Vec3<S>) -> Vec3<S> {
        self.0[0].times(z[0]).plus(z[1], self.0[1]).plus(z[2], self.0[2])
    }

    /// Row i of LLᵀ.
    #[inline(always)]
    fn shape_matrix_row(&self, i: usize) -> Vec3<S> {
        self.product(Vec3([self.0[0].0[i], self.0[1].0[i], self.0[2].0[i]]))
    }
}

/// d, L₁ and L₂ of one pair in each lane, divided by the scale of that pair, which is ‖d‖ plus the
/// longest semi-axis of each shape.
pub(crate) struct PairLanes<S: Simd> {
    pub d: Vec3<S>,
    pub factors: [Matrix3<S>; 2],
}

/// One witness in each lane, with the values at its u.
#[derive(Clone, Copy)]
pub(crate) struct WitnessLanes<S: Simd> {
    pub u: Vec3<S>,
    pub z: [Vec3<S>; 2],
    /// The slab width g(u).
    pub width: Lanes<S>,
    /// h₁ and h₂.
    pub support_values: [Lanes<S>; 2],
    /// The iterations so far.
    pub steps: Lanes<S>,
}

impl<S: Simd> PairLanes<S> {
    /// y − x = d − L₁z₁ − L₂z₂.
    #[inline(always)]
    pub fn gap(&self, z: [Vec3<S>; 2]) -> Vec3<S> {
        let minus = self.d.0[0].constant(-1.0);
        self.d.plus(minus, self.factors[0].product(z[0])).plus(minus, self.factors[1].product(z[1]))
    }

    /// Computes g, h₁ and h₂ at the witness's u, and returns L₁ᵀu and L₂ᵀu.
    #[inline(always)]
    pub fn measure(&self, witness: &mut WitnessLanes<S>) -> [Vec3<S>; 2] {
        let transposed = [
            self.factors[0].transposed_product(witness.u),
            self.factors[1].transposed_product(witness.u),
        ];
        witness.support_values =
            [transposed[0].dot(transposed[0]).sqrt(), transposed[1].dot(transposed[1]).sqrt()];
        witness.width =
            witness.u.dot(self.d) - witness.support_values[0] - witness.support_values[1];
        transposed
    }

    /// The witness whose u is `direction`, normalised, or the first coordinate axis where that is
    /// zero. Its z are placeholders.
    #[inline(always)]
    pub fn start(&self, direction: Vec3<S>) -> WitnessLanes<S> {
        let zero = direction.0[0].constant(0.0);
        let u = Vec3([zero.constant(1.0), zero, zero])
            .update(direction.dot(direction).gt(zero.constant(1e-200)), direction.unit());
        let mut witness =
            WitnessLanes { u, z: [u, u], width: zero, support_values: [zero; 2], steps: zero };
        self.measure(&mut witness);
        witness
    }

    /// Row i of w₁·L₁L₁ᵀ + w₂·L₂L₂ᵀ, for `weights` w.
    #[inline(always)]
    fn weighted_sum_row(&self, weights: [Lanes<S>; 2], i: usize) -> [Lanes<S>; 3] {
        self.factors[0]
            .shape_matrix_row(i)
            .times(weights[0])
            .plus(weights[1], self.factors[1].shape_matrix_row(i))
            .0
    }

    /// Looks for a separating direction or a common point. Returns the lanes where z gives a common
    /// point, with ‖y − x‖ ≤ 5e-14. Those with g(u) > 4ε are apart, and the others are undecided.
    ///
    /// Each iteration solves (L₁L₁ᵀ/t + L₂L₂ᵀ/(1 − t))w = d, and sets u = w/‖w‖, z₁ = L₁ᵀw/t and
    /// z₂ = L₂ᵀw/(1 − t). The weight t follows a secant iteration on t = h₁/(h₁ + h₂).
    #[inline(always)]
    pub fn decide(&self, witness: &mut WitnessLanes<S>) -> Mask<S> {
        let one = witness.width.constant(1.0);
        let mut meet = one.gt(one);
        let mut t = one;
        let mut change = one;
        let mut slope = one;
        for test in 0..MOST_TESTS {
            let open = !meet & witness.width.le(one * UNIT_ROUNDING);
            if !open.any() {
                break;
            }
            let earlier = t;
            let balanced =
                witness.support_values[0] / (witness.support_values[0] + witness.support_values[1]);
            t = if test == 0 { balanced } else { t + change / slope };
            t = t.max(one * LEAST_WEIGHT).min(one * (1.0 - LEAST_WEIGHT));
            let weights = [t.recip(), (one - t).recip()];
            let w = solve_definite(
                [
                    self.weighted_sum_row(weights, 0),
                    self.weighted_sum_row(weights, 1),
                    self.weighted_sum_row(weights, 2),
                ],
                self.d,
            );
            let z = [
                self.factors[0].transposed_product(w).times(weights[0]),
                self.factors[1].transposed_product(w).times(weights[1]),
            ];
            let gap = self.gap(z);
            let common = open
                & z[0].dot(z[0]).le(one)
                & z[1].dot(z[1]).le(one)
                & gap.dot(gap).le(one * (RESIDUAL_TOLERANCE * RESIDUAL_TOLERANCE));
            meet = meet | common;
            witness.z = [witness.z[0].update(open, z[0]), witness.z[1].update(open, z[1])];
            witness.u = witness.u.update(open & w.dot(w).gt(one * 1e-200), w.unit());
            witness.steps = witness.steps + open.indicator();
            self.measure(witness);
            change = witness.support_values[0]
                / (witness.support_values[0] + witness.support_values[1])
                - t;
            if test > 0 {
                let estimate = (balanced - earlier - change) / (t - earlier);
                slope = estimate.le(one).select(estimate.max(one * 0.1), one);
            }
        }
        meet
    }

    /// Takes primal–dual Newton steps in the `wanted` lanes, toward a local maximum of g. Returns
    /// the lanes whose residual fell to the tolerance.
    ///
    /// Let qᵢ = Lᵢᵀu/hᵢ, and let the columns of T be a basis of the plane normal to u. A step
    /// solves the 2×2 system Hs = r, with
    ///
    /// ```text
    /// H = Σ TᵀLᵢ(I − ½(qᵢzᵢᵀ + zᵢqᵢᵀ))LᵢᵀT/hᵢ + g·I,    r = Tᵀ(d − L₁q₁ − L₂q₂).
    /// ```
    ///
    /// Then u ← u + Ts and zᵢ ← qᵢ + (I − zᵢqᵢᵀ)LᵢᵀTs/hᵢ, each scaled back to about unit length.
    #[inline(always)]
    pub fn refine(&self, witness: &mut WitnessLanes<S>, wanted: Mask<S>) -> Mask<S> {
        let zero = witness.width.constant(0.0);
        let one = witness.width.constant(1.0);
        let mut open = wanted;
        for step in 0..=MOST_STEPS {
            let transposed = self.measure(witness);
            let inverses = both_inverses(witness.support_values);
            let q = [transposed[0].times(inverses[0]), transposed[1].times(inverses[1])];
            if step == 0 {
                witness.z = [witness.z[0].update(open, q[0]), witness.z[1].update(open, q[1])];
            }
            let residual = self.gap(witness.z).plus(-witness.width, witness.u);
            open =
                open & !residual.dot(residual).le(one * (RESIDUAL_TOLERANCE * RESIDUAL_TOLERANCE));
            // A scaled width is at most 1, so the comparison excludes only lanes that hold NaN.
            if step == MOST_STEPS || !(open & witness.width.le(one)).any() {
                break;
            }

            let tangents = witness.u.tangents();
            let mut h11 = zero;
            let mut h12 = zero;
            let mut h22 = zero;
            let mut r1 = tangents[0].dot(self.d);
            let mut r2 = tangents[1].dot(self.d);
            let mut images = [tangents; 2];
            for side in 0..2 {
                let m1 = self.factors[side].transposed_product(tangents[0]);
                let m2 = self.factors[side].transposed_product(tangents[1]);
                let q1 = m1.dot(q[side]);
                let q2 = m2.dot(q[side]);
                let z1 = m1.dot(witness.z[side]);
                let z2 = m2.dot(witness.z[side]);
                h11 = h11.plus(inverses[side], m1.dot(m1).minus(q1, z1));
                h22 = h22.plus(inverses[side], m2.dot(m2).minus(q2, z2));
                h12 = h12.plus(inverses[side], m1.dot(m2) - (q1 * z2).plus(q2, z1) * 0.5);
                r1 = r1 - q1;
                r2 = r2 - q2;
                images[side] = [m1, m2];
            }
            // A negative g is left out of H wherever it would make H nearly singular or indefinite.
            let a = h11.plus(witness.width, one * 1.02);
            let b = h22.plus(witness.width, one * 1.02);
            let shift =
                (witness.width.gt(zero) | (a.gt(zero) & (a * b).gt(h12 * h12))).keep(witness.width);
            h11 = h11 + shift;
            h22 = h22 + shift;
            // Cramer's rule, with the divisor raised so that no entry of s exceeds 1.
            let n1 = (h22 * r1).minus(h12, r2);
            let n2 = (h11 * r2).minus(h12, r1);
            let determinant = (h11 * h22).minus(h12, h12);
            let factor = determinant.max(n1.abs().max(n2.abs())).recip();
            let s1 = n1 * factor;
            let s2 = n2 * factor;

            witness.u = witness
                .u
                .update(open, witness.u.plus(s1, tangents[0]).plus(s2, tangents[1]).unit());
            let mut z = q;
            for side in 0..2 {
                let moved =
                    images[side][0].times(s1).plus(s2, images[side][1]).times(inverses[side]);
                z[side] = q[side].plus(one, moved).plus(-q[side].dot(moved), witness.z[side]);
            }
            // 2z/(1 + ‖z‖²) is in the ball. Near the sphere it equals z/‖z‖ to second order, and it
            // needs no square root.
            let shrink =
                both_inverses([(z[0].dot(z[0]) + one) * 0.5, (z[1].dot(z[1]) + one) * 0.5]);
            witness.z = [
                witness.z[0].update(open, z[0].times(shrink[0])),
                witness.z[1].update(open, z[1].times(shrink[1])),
            ];
            witness.steps = witness.steps + open.indicator();
        }
        wanted & !open
    }

    /// Solves pairs whose second shape is a point. The first has the unit `axes` and the semi-axes
    /// a. Returns the witness of its nearest point, which is on the boundary if `signed`, and the
    /// lanes where the point is inside.
    ///
    /// With p = d in those axes, yₖ = aₖpₖ/(aₖ² + λ), and λ solves the secular equation ‖y‖ = 1.
    #[inline(always)]
    pub fn nearest(
        &self,
        axes: &Matrix3<S>,
        Vec3(a): Vec3<S>,
        signed: bool,
    ) -> (WitnessLanes<S>, Mask<S>) {
        let zero = a[0].constant(0.0);
        let Vec3(p) = axes.transposed_product(self.d);
        let squares = [a[0] * a[0], a[1] * a[1], a[2] * a[2]];
        let mut y = [zero; 3];
        let root = secular::solve(
            &squares,
            &[-a[0] * p[0], -a[1] * p[1], -a[2] * p[2]],
            !signed,
            usize::MAX,
            &mut y,
        );
        // The normal yₖ/aₖ, multiplied by a₀a₁a₂ to avoid divisions.
        let normal = Vec3([y[0] * a[1] * a[2], y[1] * a[0] * a[2], y[2] * a[0] * a[1]]);
        let mut witness = self.start(axes.product(normal));
        witness.z = [Vec3(y), Vec3([zero; 3])];
        witness.steps = root.steps;
        (witness, witness.width.le(zero.constant(UNIT_ROUNDING)))
    }

    /// The depth of d in the ellipsoid centred at 0 with shape matrix w₁·L₁L₁ᵀ + w₂·L₂L₂ᵀ, and the
    /// witness along the normal at its nearest boundary point. The matrix is diagonalised by
    /// Jacobi's method, and that point comes from the secular equation.
    #[inline(always)]
    pub fn outer_depth(&self, simd: S, weights: [Lanes<S>; 2]) -> (Lanes<S>, WitnessLanes<S>) {
        let zero = Lanes::splat(simd, 0.0);
        let mut a = [
            self.weighted_sum_row(weights, 0),
            self.weighted_sum_row(weights, 1),
            self.weighted_sum_row(weights, 2),
        ];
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

/// 1/a and 1/b with one division, which is the slowest instruction here.
#[inline(always)]
fn both_inverses<S: Simd>([a, b]: [Lanes<S>; 2]) -> [Lanes<S>; 2] {
    let inverse = (a * b).recip();
    [b * inverse, a * inverse]
}

/// Solves Sx = b for a positive definite 3×3 matrix S, by its LDLᵀ factorisation without pivoting.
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
