//! A point against an ellipsoid in its principal axes: a sphere problem with a diagonal matrix.

use pulp::Scalar;

use crate::linalg::scaling;
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::numerics::tolerances::LEAST_MAGNITUDE;

/// Stands in for a semi-axis of zero, so that the normal is defined. It adds its product with the
/// point's distance to the squared semi-axes, and is this share of what would change the least.
const FLAT: f64 = 1e-30;
/// The shares of the longest below which a semi-axis does not lower that, and below which nothing does.
const LEAST_SHORTEST: f64 = 1e-50;
/// A semi-axis counts as at least this share of the point's distance, which keeps ratios in range.
const LEAST_LONGEST: f64 = 1e-250;

#[derive(Default)]
pub(crate) struct Nearest {
    /// Squared semi-axes, the linear term, and the solution y.
    lanes: Vec<Lanes<Scalar>>,
    unit: f64,
    /// In that unit.
    semi_axes: Vec<f64>,
    offsets: Vec<f64>,
}

pub(crate) struct Found {
    /// Negative inside.
    pub distance: f64,
    pub steps: usize,
    /// Whether the root was found.
    pub finished: bool,
}

impl Nearest {
    /// Finds the nearest point aₖ·yₖ to `point`: of the boundary if `signed`, else of the solid.
    /// Lengths are shares of the scene.
    pub fn solve(&mut self, semi_axes: &[f64], point: &[f64], signed: bool, limit: usize) -> Found {
        let n = semi_axes.len();
        let number = |value| Lanes::splat(Scalar, value);
        let away = scaling::largest(point).unwrap_or(f64::MAX);
        let unit = scaling::largest(semi_axes).unwrap_or(1.0).max(LEAST_LONGEST * away.max(FLAT));
        let shortest = (scaling::least_nonzero(semi_axes) / unit).clamp(LEAST_SHORTEST, 1.0);
        let flat = (FLAT * shortest * shortest / (away / unit).max(1.0)).max(LEAST_MAGNITUDE);
        self.unit = unit;
        self.semi_axes.clear();
        self.semi_axes.extend(semi_axes.iter().map(|a| (a / unit).max(flat)));
        self.lanes.clear();
        self.lanes.extend(self.semi_axes.iter().map(|a| number(a * a)));
        self.lanes.extend(self.semi_axes.iter().zip(point).map(|(a, p)| number(-a * (p / unit))));
        self.lanes.resize(3 * n, number(0.0));
        let (given, y) = self.lanes.split_at_mut(2 * n);
        let root = secular::solve(&given[..n], &given[n..], !signed, limit, y);
        let multiplier = root.multiplier.largest();
        self.offsets.clear();
        self.offsets.extend(
            y.iter().zip(&self.semi_axes).map(|(y, a)| multiplier * unit * (y.largest() / a)),
        );
        Found {
            distance: scaling::norm(&self.offsets).copysign(multiplier),
            steps: root.steps.largest() as usize,
            finished: root.finished.any(),
        }
    }

    /// Coordinate k of the nearest point, over its semi-axis.
    #[inline]
    pub fn y(&self, k: usize) -> f64 {
        self.lanes[2 * self.semi_axes.len() + k].largest()
    }

    /// Coordinate k of an outward normal there, of any length.
    #[inline]
    pub fn direction(&self, k: usize) -> f64 {
        self.y(k) / self.semi_axes[k]
    }

    /// Coordinate k of the outward normal yₖ/aₖ.
    #[inline]
    pub fn normal(&self, k: usize) -> f64 {
        self.direction(k) / self.unit
    }
}
