//! Two ellipsoids in units of their scene, and the evidence about them.

use faer::Accum;

use super::DistanceMethod;
use super::shape::record::Frame;
use crate::batch::Evidence;
use crate::linalg::dense::products;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::UNIT_ROUNDING;
use crate::{NanPolicy, Result, Status};

/// A shape narrower than this share of the scene is flat, and is left to the method that needs no Hessian.
pub(crate) const FLAT_WIDTH: f64 = 1e-12;
/// The residual ‖y − x − g·u‖, as a share of the scene, at which the fast methods stop.
pub(crate) const SETTLED: f64 = 5e-14;

/// The factor by which an axis must exceed the rest of a scene to hide anything in it.
pub(crate) const LONG_AXIS: f64 = 1e3;
/// The place where two shapes come nearest is taken to be this many times their gap and thickness.
pub(crate) const LOCAL_ROOM: f64 = 10.0;

/// The size of the place where two shapes come nearest, if a long axis makes their scene far larger.
pub(crate) fn local_scale(centers: [&[f64]; 2], semi_axes: [&[f64]; 2]) -> Option<f64> {
    let apart = centers[0].iter().zip(centers[1]).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let shortest: f64 =
        semi_axes.iter().map(|axes| axes.iter().copied().fold(f64::MAX, f64::min)).sum();
    let longest = semi_axes.into_iter().flatten().copied().fold(0.0, f64::max);
    let local = LOCAL_ROOM * (apart + shortest);
    // Far beyond that, squares of the long axis would leave the range of f64.
    (longest > LONG_AXIS * local && longest < 1e60 * local).then_some(local)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Question {
    Intersects,
    Distance,
    SignedDistance,
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub question: Question,
    pub method: DistanceMethod,
    pub tol: f64,
    pub depth_tol: f64,
    pub limit: usize,
    pub nan_policy: NanPolicy,
}

/// The scalars of an answer, in the caller's units.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub distance: f64,
    pub lower_bound: f64,
    pub intersecting: bool,
    pub evidence: Evidence,
}

/// An answer with its x, y and normal, which are meaningless for [`Question::Intersects`].
pub(crate) struct Answer<'a> {
    pub summary: Summary,
    pub vectors: [&'a [f64]; 3],
}

impl Settings {
    /// Judges bounds on the signed distance, as shares of `scale`. `upper` is below zero only if
    /// it bounds a penetration depth.
    #[inline]
    pub fn summarise(
        &self,
        (lower, upper): (f64, f64),
        scale: f64,
        depth: bool,
        iterations: usize,
    ) -> Summary {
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
        Summary {
            distance: distance * scale,
            lower_bound: lower * scale,
            intersecting,
            evidence: Evidence { status, iterations, optimality },
        }
    }
}

/// A direction u with a point z₁, z₂ of each ball: the points are c₁ + L₁z₁ and c₂ − L₂z₂.
#[derive(Default)]
pub(crate) struct Witness(pub Panel);

pub(crate) const U: usize = 0;
pub(crate) const Z: [usize; 2] = [1, 2];

/// What a witness shows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// g(u).
    pub lower: f64,
    /// ‖y − x‖.
    pub upper: f64,
    /// ‖y − x − g·u‖, with g cut off at zero unless the distance is signed.
    pub residual: f64,
    /// ‖L₁ᵀu‖ and ‖L₂ᵀu‖.
    pub reaches: [f64; 2],
}

/// Vectors are padded, and lengths are shares of `scale`.
#[derive(Default)]
pub(crate) struct Pair {
    pub n: usize,
    pub scale: f64,
    /// The columns of L₁ and of L₂.
    pub generators: [Panel; 2],
    pub longest: [f64; 2],
    pub shortest: [f64; 2],
    /// d, then scratch.
    vectors: Panel,
    /// L₁L₁ᵀ and L₂L₂ᵀ, lower triangles, once they are asked for.
    covariances: [Panel; 2],
    has_covariances: bool,
}

impl Pair {
    /// The scale is that of the whole scene unless one is given.
    pub fn load(&mut self, frames: [Frame<'_>; 2], scale: Option<f64>) -> Result<()> {
        let n = frames[0].center.len();
        self.vectors.reshape(n, 3)?;
        let d = &mut self.vectors[0];
        (0..n).for_each(|i| d[i] = frames[1].center[i] - frames[0].center[i]);
        let scale =
            scale.unwrap_or_else(|| scaling::norm(d) + frames[0].longest() + frames[1].longest());
        // In two steps, as the inverse of a tiny scale would overflow.
        let exponent = if scale.is_finite() { exponent_of(scale) } else { 0 };
        let mantissa = times_power_of_two(scale, -exponent).max(1.0);
        let share = |length: f64| times_power_of_two(length, -exponent) / mantissa;
        d.iter_mut().for_each(|d| *d = share(*d));
        for (side, frame) in frames.iter().enumerate() {
            self.generators[side].reshape(n, n)?;
            for (k, &a) in frame.semi_axes.iter().enumerate() {
                let generator = &mut self.generators[side][k];
                let a = share(a);
                generator.fill(0.0);
                if a > 0.0 {
                    vector::axpy(a, frame.axis(k), generator);
                }
            }
            self.longest[side] = share(frame.longest());
            self.shortest[side] = share(frame.shortest());
        }
        self.n = n;
        self.scale = scale;
        self.has_covariances = false;
        Ok(())
    }

    pub fn d(&self) -> &[f64] {
        &self.vectors[0]
    }

    /// out ← Lᵀv for one side.
    pub fn pull_back(&self, side: usize, v: &[f64], out: &mut [f64]) {
        self.generators[side].vectors().dots(|k| k, v, &mut out[..self.n]);
    }

    /// out ← out − sign·Lz for one side.
    pub fn subtract(&self, side: usize, sign: f64, z: &[f64], out: &mut [f64]) {
        self.generators[side].vectors().subtract(self.n, |k| (k, sign * z[k]), out);
    }

    /// The lower triangle of out ← weights₁·L₁L₁ᵀ + weights₂·L₂L₂ᵀ.
    pub fn combine(&mut self, weights: [f64; 2], out: &mut Panel) -> Result<()> {
        let n = self.n;
        if !std::mem::replace(&mut self.has_covariances, true) {
            for (l, covariance) in self.generators.iter().zip(&mut self.covariances) {
                covariance.reshape(n, n)?;
                products::multiply_lower(
                    covariance.matrix_mut(),
                    Accum::Replace,
                    l.matrix(),
                    l.matrix().transpose(),
                    1.0,
                )?;
            }
        }
        out.reshape(n, n)?;
        for j in 0..n {
            let parts = self.covariances[0][j][j..n].iter().zip(&self.covariances[1][j][j..n]);
            out[j][j..n]
                .iter_mut()
                .zip(parts)
                .for_each(|(out, (a, b))| *out = weights[0] * a + weights[1] * b);
        }
        Ok(())
    }

    /// The witness along the line of the centres, with the points that reach furthest that way.
    pub fn start(&self, witness: &mut Witness) -> Result<()> {
        witness.0.reshape(self.n, 3)?;
        witness.0[U].copy_from_slice(self.d());
        if scaling::normalise(&mut witness.0[U]) == 0.0 {
            witness.0[U][0] = 1.0;
        }
        self.support(witness);
        Ok(())
    }

    /// Sets each z to the point that reaches furthest along u.
    pub fn support(&self, witness: &mut Witness) {
        let [u, z1, z2] = witness.0.split();
        for (side, z) in [z1, z2].into_iter().enumerate() {
            self.pull_back(side, u, z);
            scaling::normalise(z);
        }
    }

    /// Makes u a unit vector and pulls each z into its ball, and measures the witness.
    pub fn assess(&mut self, witness: &mut Witness, signed: bool) -> Bounds {
        let [u, z1, z2] = witness.0.split();
        if scaling::normalise(u) == 0.0 {
            u[0] = 1.0;
        }
        let [d, gap, pulled] = self.vectors.split();
        let mut reaches = [0.0; 2];
        gap.copy_from_slice(d);
        for ((z, l), reach) in [z1, z2].into_iter().zip(&self.generators).zip(&mut reaches) {
            vector::scale(vector::norm(z).max(1.0).recip(), z);
            l.vectors().subtract(self.n, |k| (k, z[k]), gap);
            l.vectors().dots(|k| k, u, &mut pulled[..self.n]);
            *reach = scaling::norm(pulled);
        }
        let lower = vector::dot(u, d) - reaches[0] - reaches[1];
        let upper = vector::norm(gap);
        vector::axpy(if signed { -lower } else { -lower.max(0.0) }, u, gap);
        Bounds { lower, upper, residual: vector::norm(gap), reaches }
    }
}
