//! A close guess at the normal between two disjoint ellipsoids, by a fixed number of cheap steps.
//!
//! With the shape matrices Aᵢ = LᵢLᵢᵀ, let hᵢ = √(uᵀAᵢu), aᵢ = Aᵢu/hᵢ and g = uᵀd − h₁ − h₂. A step
//! replaces u by a multiple of the solution v of
//!
//! ```text
//! (g·I + Σ (Aᵢ − θ·aᵢaᵢᵀ)/hᵢ) v = d − θ(a₁ + a₂).
//! ```
//!
//! For θ = 1 this is Newton's method for the maximum of g over unit u. A smaller θ overestimates the
//! curvature, which damps the step.
//!
//! A step takes a third of the arithmetic of one in [`PairLanes::refine`], and has no branch, so the
//! processor overlaps the steps of several registers. But Aᵢ loses the short axes of a thin shape,
//! and the steps need not converge. So their result is only the start of `refine`, which often has
//! nothing left to do but verify it.

use pulp::Simd;

use super::kernel::{PairLanes, Vec3, WitnessLanes};
use super::layout::{GroupInput, LaneAccess, Row};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{HALF_PRECISION, UNIT_ROUNDING};

/// θ for each step.
const DAMPING: [f64; 5] = [0.5, 0.9, 1.0, 1.0, 1.0];
/// The row and the column of each stored entry of a symmetric 3×3 matrix.
const ENTRIES: [(usize, usize); 6] = [(0, 0), (1, 1), (2, 2), (1, 0), (2, 0), (2, 1)];

/// One symmetric matrix in each lane, in the order of [`ENTRIES`].
#[derive(Clone, Copy)]
struct Symmetric3<S: Simd>([Lanes<S>; 6]);

impl<S: Simd> Symmetric3<S> {
    #[inline(always)]
    fn product(&self, v: Vec3<S>) -> Vec3<S> {
        let [xx, yy, zz, xy, xz, yz] = self.0;
        Vec3([Vec3([xx, xy, xz]).dot(v), Vec3([xy, yy, yz]).dot(v), Vec3([xz, yz, zz]).dot(v)])
    }

    /// The inverse times the determinant.
    #[inline(always)]
    fn adjugate(&self) -> Self {
        let [xx, yy, zz, xy, xz, yz] = self.0;
        Self([
            (yy * zz).minus(yz, yz),
            (xx * zz).minus(xz, xz),
            (xx * yy).minus(xy, xy),
            (xz * yz).minus(xy, zz),
            (xy * yz).minus(xz, yy),
            (xy * xz).minus(xx, yz),
        ])
    }
}

/// The guesses for a group of pairs, each of which is divided by its scale.
#[derive(Default)]
pub(super) struct NormalGuesses {
    shape_matrices: [[Row; 6]; 2],
    d: [Row; 3],
    /// u, which need not have unit length.
    u: [Row; 3],
    /// g at the first u, which is along d. It is zero where no guess is wanted.
    first_width: Row,
}

impl NormalGuesses {
    /// Computes the guesses for the first `len` pairs. Returns false, without a step, if none is
    /// wanted.
    #[inline(always)]
    pub fn compute<S: Simd>(&mut self, simd: S, input: &GroupInput, len: usize) -> bool {
        let registers = len.div_ceil(S::F64_LANES);
        let access = |k: usize| LaneAccess::<S, false> { simd, first: k * S::F64_LANES };
        let mut is_useful = false;
        for k in 0..registers {
            is_useful |= self.load(access(k), &access(k).pairs(input).0);
        }
        if is_useful {
            for damping in DAMPING {
                for k in 0..registers {
                    self.step(access(k), damping);
                }
            }
        }
        is_useful
    }

    /// Starts one register from u = d, and returns whether any of its pairs wants a guess. Those
    /// do that are separated along d, unless d is nearly the normal, as for spheres or distant pairs.
    #[inline(always)]
    fn load<S: Simd>(&mut self, access: LaneAccess<S, false>, pairs: &PairLanes<S>) -> bool {
        let first = access.first;
        for side in 0..2 {
            let [Vec3(a), Vec3(b), Vec3(c)] = pairs.factors[side].0;
            for k in 0..ENTRIES.len() {
                let (i, j) = ENTRIES[k];
                let entry = (a[i] * a[j]).plus(b[i], b[j]).plus(c[i], c[j]);
                entry.store(&mut self.shape_matrices[side][k][first..]);
            }
        }
        for i in 0..3 {
            pairs.d.0[i].store(&mut self.d[i][first..]);
            pairs.d.0[i].store(&mut self.u[i][first..]);
        }
        let mut witness = pairs.start(pairs.d);
        let [image, other] = pairs.measure(&mut witness);
        let WitnessLanes { u, width, support_values: h, .. } = witness;
        let residual =
            pairs.gap([image.times(h[0].recip()), other.times(h[1].recip())]).plus(-width, u);
        let is_wanted = width.gt(width.constant(UNIT_ROUNDING))
            & residual.dot(residual).gt(width.constant(HALF_PRECISION));
        is_wanted.keep(width).store(&mut self.first_width[first..]);
        is_wanted.any()
    }

    /// Takes one step in one register. The matrix is divided by ‖u‖, so that no square root of ‖u‖²
    /// is needed, and a negative g is left out of it.
    #[inline(always)]
    fn step<S: Simd>(&mut self, access: LaneAccess<S, false>, damping: f64) {
        let zero = Lanes::splat(access.simd, 0.0);
        let (u, d) = (access.vector(&self.u), access.vector(&self.d));
        let mut shapes = [Symmetric3([zero; 6]); 2];
        for side in 0..2 {
            for k in 0..ENTRIES.len() {
                shapes[side].0[k] = access.lanes(&self.shape_matrices[side][k]);
            }
        }
        let images = [shapes[0].product(u), shapes[1].product(u)];
        let h = [images[0].dot(u).sqrt(), images[1].dot(u).sqrt()];
        let square = u.dot(u);
        let shift = ((u.dot(d) - h[0] - h[1]) * square.recip()).max(zero);
        let mut matrix = Symmetric3([shift, shift, shift, zero, zero, zero]);
        let mut right = d;
        for side in 0..2 {
            let inverse = h[side].recip();
            let Vec3(a) = images[side].times(inverse);
            let damped = images[side].times(inverse * damping);
            for k in 0..ENTRIES.len() {
                let (i, j) = ENTRIES[k];
                matrix.0[k] = matrix.0[k].plus(inverse, shapes[side].0[k].minus(damped.0[i], a[j]));
            }
            right = right.plus(zero.constant(-1.0), damped);
        }
        // The factor ‖u‖² makes the length of the new u independent of the old.
        let Vec3(next) = matrix.adjugate().product(right.times(square));
        for i in 0..3 {
            next[i].store(&mut self.u[i][access.first..]);
        }
    }

    /// The witness at the guess, in the lanes where it is wanted and widens the slab.
    /// In the others it is the witness along d.
    #[inline(always)]
    pub fn witness<S: Simd>(
        &self,
        access: LaneAccess<S, false>,
        pairs: &PairLanes<S>,
    ) -> WitnessLanes<S> {
        let first_width = access.lanes(&self.first_width);
        let is_wanted = first_width.gt(first_width.constant(0.0));
        let guess = pairs.d.update(is_wanted, access.vector(&self.u));
        let mut witness = pairs.start(guess);
        let is_worse = is_wanted & !first_width.le(witness.width);
        if is_worse.any() {
            witness = pairs.start(guess.update(is_worse, pairs.d));
        }
        witness.steps = is_wanted.indicator() * DAMPING.len() as f64;
        witness
    }
}
