//! The global penetration depth, by branch and bound on the one variable p of the envelopes.
//!
//! The depth of d in the ellipsoid with covariance αL₁L₁ᵀ + βL₂L₂ᵀ is concave and increasing in
//! (α, β), and the envelopes lie on the convex curve (1 + 1/p, 1 + p). So over a polygon of tangents
//! to that curve, the least depth is at a corner, and is a lower bound that is exact to second order.

use crate::Result;
use crate::numerics::lanes::MOST_LANES;
use crate::status::Budget;

/// The first interval beside the incumbent, whose corner is within 1e-10 of it.
const FIRST_INTERVAL: f64 = 6e-5;
/// The growth of the intervals from there; wider ones would mostly have to be split.
const GROWTH: f64 = 4.2;

/// What a corner shows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Corner {
    /// Its own depth.
    pub bound: f64,
    /// The true depth of the pair along its normal.
    pub depth: f64,
}

pub(crate) trait Probe {
    /// How many corners it takes at once, at most `MOST_LANES`.
    fn width(&self) -> usize;
    /// The depth of the best local minimum so far, and the p there.
    fn incumbent(&self) -> (f64, f64);
    fn evaluate(&mut self, weights: &[[f64; 2]], corners: &mut [Corner]) -> Result<()>;
    /// Descends from one of the last corners to a new incumbent. False if it could not.
    fn descend(&mut self, corner: usize, budget: &mut Budget) -> Result<bool>;
}

/// Ratios p·(1 + x)^`side` for x from `near` to `far`, around the incumbent's p.
#[derive(Clone, Copy)]
struct Interval {
    side: i32,
    near: f64,
    far: f64,
}

#[derive(Default)]
pub(crate) struct Search {
    open: Vec<Interval>,
}

impl Search {
    /// Returns a lower bound on the depth, within `tol` of the incumbent unless the search failed.
    pub fn run(
        &mut self,
        probe: &mut impl Probe,
        range: (f64, f64),
        tol: f64,
        budget: &mut Budget,
    ) -> Result<Option<f64>> {
        'incumbent: loop {
            let (depth, ratio) = probe.incumbent();
            let ratio = if ratio.is_nan() { range.0 } else { ratio.clamp(range.0, range.1) };
            self.cover(ratio / range.0, -1);
            self.cover(range.1 / ratio, 1);
            let mut proven = depth;
            while !self.open.is_empty() {
                let count = self.open.len().min(probe.width());
                let mut intervals = [self.open[0]; MOST_LANES];
                let mut weights = [[0.0; 2]; MOST_LANES];
                for (k, interval) in self.open.drain(self.open.len() - count..).enumerate() {
                    let [p, q] = [interval.near, interval.far].map(|x| {
                        if interval.side > 0 { ratio * (1.0 + x) } else { ratio / (1.0 + x) }
                    });
                    let inverse_mean = 2.0 / (p + q);
                    intervals[k] = interval;
                    weights[k] = [1.0 + inverse_mean, 1.0 + p * q * inverse_mean];
                }
                if !budget.spend() {
                    return Ok(None);
                }
                let mut corners = [Corner::default(); MOST_LANES];
                probe.evaluate(&weights[..count], &mut corners[..count])?;
                let deepest = (0..count)
                    .min_by(|&i, &j| corners[i].depth.total_cmp(&corners[j].depth))
                    .unwrap_or(0);
                if corners[deepest].depth < depth - 0.25 * tol {
                    if probe.descend(deepest, budget)? && probe.incumbent().0 < depth {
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

    /// Lists intervals out to the factor `reach` on one side, and forgets all others if it is the first.
    fn cover(&mut self, reach: f64, side: i32) {
        if side < 0 {
            self.open.clear();
        }
        let mut near = 0.0;
        let mut far = FIRST_INTERVAL;
        loop {
            self.open.push(Interval { side, near, far: far.min(reach - 1.0).max(near) });
            if far >= reach - 1.0 || reach.is_nan() {
                return;
            }
            near = far;
            far *= GROWTH;
        }
    }
}
