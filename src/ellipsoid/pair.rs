//! Two ellipsoids in scaled units, bounds on their distance, and the test of convergence.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. Along a unit vector u it extends
//! hᵢ(u) = ‖Lᵢᵀu‖ beyond its centre; hᵢ is its support function. The empty slab between the shapes
//! that is normal to u has width g(u) = uᵀd − h₁(u) − h₂(u). For z₁ and z₂ in the unit ball,
//! x = c₁ + L₁z₁ and y = c₂ − L₂z₂ are points of the shapes, so
//!
//! ```text
//! g(u) ≤ signed distance ≤ ‖y − x‖.
//! ```
//!
//! At a solution y − x = g(u)·u. The norm of the difference of the two sides is the *residual*.
//!
//! All lengths are divided by the *scale* of the pair, so that tolerances are relative. It is ‖d‖
//! plus the longest semi-axis of each shape, unless [`local_scale`] gives a smaller one. Index 0 of
//! a pair of values (`side` 0) belongs to the first shape, and index 1 to the second.

use faer::Accum;

use super::DistanceMethod;
use super::shape::record::PrincipalAxes;
use crate::batch::SolveReport;
use crate::linalg::dense::products;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::{NanPolicy, Result, Status};

/// A shape whose half-width is below this fraction of the scale counts as flat. Its support
/// function has no usable Hessian, so it is left to a method that needs none.
pub(crate) const FLAT_WIDTH: f64 = 1e-12;
/// The residual ‖y − x − g(u)·u‖, relative to the scale, at which Newton's method stops.
pub(crate) const RESIDUAL_TOLERANCE: f64 = 5e-14;

/// The factor by which a semi-axis must exceed the local scale for that scale to be used.
pub(crate) const LONG_AXIS_RATIO: f64 = 1e3;
/// The local scale is this multiple of ‖d‖∞ plus the shortest semi-axis of each shape.
pub(crate) const LOCAL_SCALE_FACTOR: f64 = 10.0;

/// The size of the region where two shapes come nearest, if one semi-axis is far longer than that.
/// A tolerance relative to the long axis could then exceed the whole gap between the shapes.
pub(crate) fn local_scale(centers: [&[f64]; 2], semi_axes: [&[f64]; 2]) -> Option<f64> {
    let apart = centers[0].iter().zip(centers[1]).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let shortest: f64 =
        semi_axes.iter().map(|axes| axes.iter().copied().fold(f64::MAX, f64::min)).sum();
    let longest = semi_axes.into_iter().flatten().copied().fold(0.0, f64::max);
    let local = LOCAL_SCALE_FACTOR * (apart + shortest);
    // Beyond the upper limit, squares of the scaled long axis could leave the range of f64.
    (longest > LONG_AXIS_RATIO * local && longest < 1e60 * local).then_some(local)
}

/// What the caller wants to know about a pair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Question {
    Intersects,
    Distance,
    SignedDistance,
}

/// The options of a call, checked and with their defaults filled in.
#[derive(Clone, Copy)]
pub(crate) struct PairSettings {
    pub question: Question,
    pub method: DistanceMethod,
    /// The largest gap between the bounds on a distance, relative to the scale, that is converged.
    pub tol: f64,
    /// The same for a penetration depth.
    pub depth_tol: f64,
    /// The most iterations for one pair.
    pub limit: usize,
    pub nan_policy: NanPolicy,
}

/// The scalars of an answer, in the caller's units.
#[derive(Clone, Copy)]
pub(crate) struct PairSummary {
    pub distance: f64,
    pub lower_bound: f64,
    pub intersecting: bool,
    pub evidence: SolveReport,
}

/// The answer for one pair.
pub(crate) struct PairAnswer<'a> {
    pub summary: PairSummary,
    /// x, y and the normal u. They have no meaning for [`Question::Intersects`].
    pub vectors: [&'a [f64]; 3],
}

impl PairSettings {
    /// Turns bounds on the signed distance, given relative to `scale`, into a distance and a
    /// status.
    ///
    /// `depth` says that they bound minus a penetration depth, and only then can `upper` be
    /// negative. The shapes are apart if `lower` > 4ε. The answer is converged if `upper` − `lower`
    /// is within the tolerance, or if the shapes are apart and only intersection was asked. Without
    /// `depth`, `lower` counts as zero unless they are apart.
    #[inline]
    pub fn summarise(
        &self,
        (lower, upper): (f64, f64),
        scale: f64,
        depth: bool,
        iterations: usize,
    ) -> PairSummary {
        let apart = lower > UNIT_ROUNDING;
        let (distance, lower, optimality) = match (apart, depth) {
            (true, _) => (upper.max(lower), lower, (upper - lower).max(0.0)),
            (false, true) => (lower.min(0.0), lower.min(0.0), (upper - lower).max(0.0)),
            (false, false) => (if upper <= self.tol { 0.0 } else { upper }, 0.0, upper),
        };
        let passed = optimality <= if depth && !apart { self.depth_tol } else { self.tol };
        let status = match () {
            () if scale.is_finite()
                && (passed || (apart && self.question == Question::Intersects)) =>
            {
                Status::Converged
            }
            () if iterations >= self.limit => Status::MaxIter,
            () => Status::Stalled,
        };
        let intersecting = !apart && (distance == 0.0 || depth);
        PairSummary {
            distance: distance * scale,
            lower_bound: lower * scale,
            intersecting,
            evidence: SolveReport { status, iterations, optimality },
        }
    }
}

/// A direction u and points z₁, z₂ of the unit ball, as the three columns of a panel. They give the
/// witness points x = c₁ + L₁z₁ and y = c₂ − L₂z₂, and so the bounds on the distance.
#[derive(Default)]
pub(crate) struct Witness(pub Panel);

/// The column of a [`Witness`] that holds u.
pub(crate) const U: usize = 0;
/// The columns of a [`Witness`] that hold z₁ and z₂.
pub(crate) const Z: [usize; 2] = [1, 2];

/// The bounds on the signed distance that a [`Witness`] proves, relative to the scale.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DistanceBounds {
    /// The slab width g(u).
    pub lower: f64,
    /// The distance ‖y − x‖ of the witness points.
    pub upper: f64,
    /// ‖y − x − g(u)·u‖, with max(g(u), 0) in place of g(u) unless the distance is signed.
    pub residual: f64,
    /// The values h₁(u) and h₂(u) of the support functions.
    pub support_values: [f64; 2],
}

/// L₁, L₂ and d, divided by `scale`. Vectors are padded beyond n entries, as in a [`Panel`].
#[derive(Default)]
pub(crate) struct ScaledPair {
    /// The dimension of the space.
    pub n: usize,
    pub scale: f64,
    /// L₁ and L₂.
    pub factors: [Panel; 2],
    /// The longest semi-axis of each shape.
    pub longest: [f64; 2],
    /// The shortest semi-axis of each shape.
    pub shortest: [f64; 2],
    /// d, followed by two scratch vectors.
    vectors: Panel,
    /// The lower triangles of L₁L₁ᵀ and L₂L₂ᵀ, which are formed when first needed.
    shape_matrices: [Panel; 2],
    has_shape_matrices: bool,
}

impl ScaledPair {
    /// Forms d, L₁ and L₂ from the principal axes, and divides them by `scale`. The default scale
    /// is ‖d‖ plus the longest semi-axis of each shape.
    pub fn load(&mut self, frames: [PrincipalAxes<'_>; 2], scale: Option<f64>) -> Result<()> {
        let n = frames[0].center.len();
        self.vectors.reshape(n, 3)?;
        let d = &mut self.vectors[0];
        (0..n).for_each(|i| d[i] = frames[1].center[i] - frames[0].center[i]);
        let scale =
            scale.unwrap_or_else(|| scaling::norm(d) + frames[0].longest() + frames[1].longest());
        // Divide by the power of two and then by the mantissa, as 1/scale could overflow.
        let exponent = if scale.is_finite() { exponent_of(scale) } else { 0 };
        let mantissa = times_power_of_two(scale, -exponent).max(1.0);
        let scaled = |length: f64| times_power_of_two(length, -exponent) / mantissa;
        d.iter_mut().for_each(|d| *d = scaled(*d));
        for (side, frame) in frames.iter().enumerate() {
            self.factors[side].reshape(n, n)?;
            for (k, &a) in frame.semi_axes.iter().enumerate() {
                let column = &mut self.factors[side][k];
                let a = scaled(a);
                column.fill(0.0);
                if a > 0.0 {
                    vector::axpy(a, frame.axis(k), column);
                }
            }
            self.longest[side] = scaled(frame.longest());
            self.shortest[side] = scaled(frame.shortest());
        }
        self.n = n;
        self.scale = scale;
        self.has_shape_matrices = false;
        Ok(())
    }

    /// The scaled difference of the centres, c₂ − c₁.
    pub fn d(&self) -> &[f64] {
        &self.vectors[0]
    }

    /// out ← Lᵀv, with the L of `side`.
    pub fn transposed_product(&self, side: usize, v: &[f64], out: &mut [f64]) {
        self.factors[side].vectors().dots(|k| k, v, &mut out[..self.n]);
    }

    /// out ← out − sign·Lz, with the L of `side`.
    pub fn subtract(&self, side: usize, sign: f64, z: &[f64], out: &mut [f64]) {
        self.factors[side].vectors().subtract(self.n, |k| (k, sign * z[k]), out);
    }

    /// Sets the lower triangle of `out` to w₁·L₁L₁ᵀ + w₂·L₂L₂ᵀ, for `weights` w.
    pub fn weighted_sum(&mut self, weights: [f64; 2], out: &mut Panel) -> Result<()> {
        let n = self.n;
        if !std::mem::replace(&mut self.has_shape_matrices, true) {
            for (factor, shape_matrix) in self.factors.iter().zip(&mut self.shape_matrices) {
                shape_matrix.reshape(n, n)?;
                products::multiply_lower(
                    shape_matrix.matrix_mut(),
                    Accum::Replace,
                    factor.matrix(),
                    factor.matrix().transpose(),
                    1.0,
                )?;
            }
        }
        out.reshape(n, n)?;
        for j in 0..n {
            let parts =
                self.shape_matrices[0][j][j..n].iter().zip(&self.shape_matrices[1][j][j..n]);
            out[j][j..n]
                .iter_mut()
                .zip(parts)
                .for_each(|(out, (a, b))| *out = weights[0] * a + weights[1] * b);
        }
        Ok(())
    }

    /// Sets u = d/‖d‖, or the first coordinate axis if d = 0, and each z to its support point.
    pub fn start(&self, witness: &mut Witness) -> Result<()> {
        witness.0.reshape(self.n, 3)?;
        witness.0[U].copy_from_slice(self.d());
        if scaling::normalise(&mut witness.0[U]) == 0.0 {
            witness.0[U][0] = 1.0;
        }
        self.support(witness);
        Ok(())
    }

    /// Sets zᵢ = Lᵢᵀu/‖Lᵢᵀu‖, so that Lᵢzᵢ is the support point: the furthest point along u.
    pub fn support(&self, witness: &mut Witness) {
        let [u, z1, z2] = witness.0.split();
        for (side, z) in [z1, z2].into_iter().enumerate() {
            self.transposed_product(side, u, z);
            scaling::normalise(z);
        }
    }

    /// Normalises u, projects each z onto the unit ball, and returns the bounds that they prove.
    pub fn assess(&mut self, witness: &mut Witness, signed: bool) -> DistanceBounds {
        let [u, z1, z2] = witness.0.split();
        if scaling::normalise(u) == 0.0 {
            u[0] = 1.0;
        }
        let [d, gap, transposed] = self.vectors.split();
        let mut support_values = [0.0; 2];
        gap.copy_from_slice(d);
        for ((z, factor), support_value) in
            [z1, z2].into_iter().zip(&self.factors).zip(&mut support_values)
        {
            vector::scale(vector::norm(z).max(1.0).recip(), z);
            factor.vectors().subtract(self.n, |k| (k, z[k]), gap);
            factor.vectors().dots(|k| k, u, &mut transposed[..self.n]);
            *support_value = scaling::norm(transposed);
        }
        let lower = vector::dot(u, d) - support_values[0] - support_values[1];
        let upper = vector::norm(gap);
        vector::axpy(if signed { -lower } else { -lower.max(0.0) }, u, gap);
        DistanceBounds { lower, upper, residual: vector::norm(gap), support_values }
    }
}
