//! The global penetration depth of two ellipsoids, by branch and bound on one variable.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. The depth of the pair along a unit vector
//! u is ‖L₁ᵀu‖ + ‖L₂ᵀu‖ − uᵀd. The penetration depth is its minimum over u, and there may be
//! several local minima. For weights α, β > 0 let
//!
//! ```text
//! D(α, β) = min over ‖u‖ = 1 of √(α‖L₁ᵀu‖² + β‖L₂ᵀu‖²) − uᵀd.
//! ```
//!
//! This is the depth of d in the one ellipsoid with shape matrix αL₁L₁ᵀ + βL₂L₂ᵀ, which an
//! eigendecomposition and a secular equation give globally. The penetration depth is the minimum of
//! D(1 + 1/p, 1 + p) over p > 0, and there p = ‖L₁ᵀu‖/‖L₂ᵀu‖.
//!
//! The curve (1 + 1/p, 1 + p) is convex, so a polygon of its tangents lies below it. D is concave
//! and increasing, so its least value at the corners of that polygon is a lower bound on the depth.
//! The error is of second order in the spacing of the tangents. The search adds tangents until the
//! bound is within the tolerance of the *incumbent*, the best local minimum so far.

use crate::Result;
use crate::numerics::lanes::MOST_LANES;
use crate::status::Budget;

/// The relative width of the interval of p next to the incumbent. It is so narrow that the bound
/// from its corner is within about 1e-10 of the incumbent.
const FIRST_INTERVAL: f64 = 6e-5;
/// The factor by which the intervals grow from there. Wider ones would mostly have to be split.
const GROWTH: f64 = 4.2;

/// The two depths that one corner (α, β) of the polygon gives.
#[derive(Clone, Copy, Default)]
pub(crate) struct CornerDepths {
    /// D(α, β), which is the corner's contribution to the lower bound.
    pub bound: f64,
    /// The depth of the pair along the u that attains D(α, β), which is an upper bound.
    pub depth: f64,
}

/// What the search needs to compute about a pair. There is a SIMD and a general implementation.
pub(crate) trait DepthOracle {
    /// How many corners [`Self::evaluate`] takes at once, at most `MOST_LANES`.
    fn corners_at_once(&self) -> usize;
    /// The depth of the best local minimum so far, and the p there.
    fn incumbent(&self) -> (f64, f64);
    /// Computes the depths at each corner (α, β) in `weights`.
    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [CornerDepths]) -> Result<()>;
    /// Minimises the depth locally, starting from the u of this corner of the last evaluation, and
    /// makes the result the incumbent. Returns `false` if that failed.
    fn descend(&mut self, corner: usize, budget: &mut Budget) -> Result<bool>;
}

/// The values p·(1 + x)^`side` for x from `near` to `far`, where p is that of the incumbent.
#[derive(Clone, Copy)]
struct Interval {
    /// 1 above the incumbent, and −1 below it.
    side: i32,
    near: f64,
    far: f64,
}

/// The workspace of the branch and bound.
#[derive(Default)]
pub(crate) struct DepthSearch {
    /// The intervals whose corners are still to be evaluated.
    open: Vec<Interval>,
}

impl DepthSearch {
    /// Searches the values of p in `range`, and returns a lower bound on the depth that is within
    /// `tol` of the final incumbent. It starts again around each better incumbent that it finds.
    /// Returns `None` if the budget ran out or a local minimisation failed.
    pub fn run(
        &mut self,
        oracle: &mut impl DepthOracle,
        range: (f64, f64),
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Option<f64>> {
        'incumbent: loop {
            let (depth, ratio) = oracle.incumbent();
            let ratio = if ratio.is_nan() { range.0 } else { ratio.clamp(range.0, range.1) };
            self.cover(ratio / range.0, -1);
            self.cover(range.1 / ratio, 1);
            let mut proven = depth;
            while !self.open.is_empty() {
                let count = self.open.len().min(oracle.corners_at_once());
                let mut intervals = [self.open[0]; MOST_LANES];
                let mut weights = [[0.0; 2]; MOST_LANES];
                for (k, interval) in self.open.drain(self.open.len() - count..).enumerate() {
                    let [p, q] = [interval.near, interval.far].map(|x| {
                        if interval.side > 0 { ratio * (1.0 + x) } else { ratio / (1.0 + x) }
                    });
                    // The tangents at p and q meet at (1 + 2/(p + q), 1 + 2pq/(p + q)).
                    let inverse_mean = 2.0 / (p + q);
                    intervals[k] = interval;
                    weights[k] = [1.0 + inverse_mean, 1.0 + p * q * inverse_mean];
                }
                if !budget.spend() {
                    return Ok(None);
                }
                let mut corners = [CornerDepths::default(); MOST_LANES];
                oracle.evaluate(&weights[..count], &mut corners[..count])?;
                let shallowest = (0..count)
                    .min_by(|&i, &j| corners[i].depth.total_cmp(&corners[j].depth))
                    .unwrap_or(0);
                if corners[shallowest].depth < depth - 0.25 * tol {
                    if oracle.descend(shallowest, budget)? && oracle.incumbent().0 < depth {
                        continue 'incumbent;
                    }
                    return Ok(None);
                }
                for (interval, corner) in intervals.iter().zip(&corners[..count]) {
                    if corner.bound >= depth - tol {
                        proven = proven.min(corner.bound);
                        continue;
                    }
                    let middle = (interval.near * interval.far).sqrt().max(interval.far / GROWTH);
                    self.open.extend([
                        Interval { far: middle, ..*interval },
                        Interval { near: middle, ..*interval },
                    ]);
                }
            }
            return Ok(Some(proven));
        }
    }

    /// Adds intervals of geometrically growing width on one side, until 1 + x reaches
    /// `last_factor`. The side below is covered first, so it also clears the list.
    fn cover(&mut self, last_factor: f64, side: i32) {
        if side < 0 {
            self.open.clear();
        }
        let mut near = 0.0;
        let mut far = FIRST_INTERVAL;
        loop {
            self.open.push(Interval { side, near, far: far.min(last_factor - 1.0).max(near) });
            if far >= last_factor - 1.0 || last_factor.is_nan() {
                return;
            }
            near = far;
            far *= GROWTH;
        }
    }
}
