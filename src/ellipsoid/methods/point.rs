//! The nearest point of an ellipsoid to a point p, in the coordinates of its principal axes.
//!
//! With semi-axes aₖ, the problem is min Σ (aₖyₖ − pₖ)² over ‖y‖ ≤ 1, or over ‖y‖ = 1 for the
//! nearest point of the boundary. This is a trust-region subproblem with a diagonal matrix. Its
//! solution is yₖ = aₖpₖ/(aₖ² + λ), where the multiplier λ comes from the secular equation ‖y‖ = 1.
//! Then pₖ − aₖyₖ = λ·yₖ/aₖ, so yₖ/aₖ is an outward normal, and λ < 0 if p is inside.

use pulp::Scalar;

use crate::linalg::scaling;
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::numerics::tolerances::LEAST_MAGNITUDE;

/// A semi-axis of zero is raised to a tiny δ, so that the normal is defined. That adds up to about
/// δ‖p‖ to λ, and so to every aₖ² + λ. δ is chosen to make this at most `FLAT` times the least
/// nonzero aₖ².
const FLAT: f64 = 1e-30;
/// In the choice of δ, the least nonzero semi-axis counts as at least this fraction of the longest.
/// δ itself is at least [`LEAST_MAGNITUDE`] times the longest.
const LEAST_SHORTEST: f64 = 1e-50;
/// The unit of length is the longest semi-axis, but at least this fraction of ‖p‖∞, so that p in
/// that unit does not overflow.
const LEAST_LONGEST: f64 = 1e-250;

/// The workspace of the projection onto an ellipsoid. It holds the last solution.
#[derive(Default)]
pub(crate) struct EllipsoidProjection {
    /// The aₖ², the linear terms −aₖpₖ and the solution y, with n entries each.
    lanes: Vec<Lanes<Scalar>>,
    /// The length by which a and p are divided.
    unit: f64,
    /// The semi-axes in that unit, raised to at least δ.
    semi_axes: Vec<f64>,
    /// The vector pₖ − aₖyₖ from the nearest point to p, in the caller's units.
    offsets: Vec<f64>,
}

/// The outcome of [`EllipsoidProjection::solve`].
pub(crate) struct PointDistance {
    /// The distance to the nearest point. It is negative inside if it is signed, and else zero
    /// there.
    pub distance: f64,
    /// The Newton steps on the secular equation.
    pub steps: usize,
    /// Whether they converged within the limit.
    pub finished: bool,
}

impl EllipsoidProjection {
    /// Finds the point with coordinates aₖyₖ that is nearest to `point`: on the boundary if
    /// `signed`, and else in the solid. The caller has scaled the lengths to a size near 1.
    pub fn solve(
        &mut self,
        semi_axes: &[f64],
        point: &[f64],
        signed: bool,
        limit: usize,
    ) -> PointDistance {
        let n = semi_axes.len();
        let number = |value| Lanes::splat(Scalar, value);
        let point_size = scaling::largest(point).unwrap_or(f64::MAX);
        let unit =
            scaling::largest(semi_axes).unwrap_or(1.0).max(LEAST_LONGEST * point_size.max(FLAT));
        let shortest = (scaling::least_nonzero(semi_axes) / unit).clamp(LEAST_SHORTEST, 1.0);
        let flat = (FLAT * shortest * shortest / (point_size / unit).max(1.0)).max(LEAST_MAGNITUDE);
        self.unit = unit;
        self.semi_axes.clear();
        self.semi_axes.extend(semi_axes.iter().map(|a| (a / unit).max(flat)));
        self.lanes.clear();
        self.lanes.extend(self.semi_axes.iter().map(|a| number(a * a)));
        self.lanes.extend(self.semi_axes.iter().zip(point).map(|(a, p)| number(-a * (p / unit))));
        self.lanes.resize(3 * n, number(0.0));
        let (given, y) = self.lanes.split_at_mut(2 * n);
        let root = secular::solve(&given[..n], &given[n..], !signed, limit, y);
        let multiplier = root.multiplier.value();
        self.offsets.clear();
        self.offsets.extend(
            y.iter().zip(&self.semi_axes).map(|(y, a)| multiplier * unit * (y.value() / a)),
        );
        PointDistance {
            distance: scaling::norm(&self.offsets).copysign(multiplier),
            steps: root.steps.value() as usize,
            finished: root.finished.any(),
        }
    }

    /// yₖ, which is coordinate k of the nearest point divided by its semi-axis.
    #[inline]
    pub fn y(&self, k: usize) -> f64 {
        self.lanes[2 * self.semi_axes.len() + k].value()
    }

    /// Coordinate k of an outward normal at the nearest point, of arbitrary length.
    #[inline]
    pub fn direction(&self, k: usize) -> f64 {
        self.y(k) / self.semi_axes[k]
    }

    /// yₖ/aₖ in the caller's units: the outward normal ν for which the nearest point is diag(a)²·ν.
    #[inline]
    pub fn normal(&self, k: usize) -> f64 {
        self.direction(k) / self.unit
    }
}
