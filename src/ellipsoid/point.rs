//! A point against an ellipsoid in its principal axes: a sphere problem with a diagonal matrix.

use pulp::Scalar;

use crate::linalg::lanes::Lanes;
use crate::sphere::secular;

/// Stands in for a semi-axis of zero, as a share of the scene, so that the normal is defined.
const FLAT: f64 = 1e-30;

#[derive(Default)]
pub(crate) struct Nearest {
    /// Squared semi-axes, the linear term, and the solution y.
    lanes: Vec<Lanes<Scalar>>,
    semi_axes: Vec<f64>,
}

pub(crate) struct Found {
    /// Negative inside.
    pub distance: f64,
    pub steps: usize,
}

impl Nearest {
    /// Finds the nearest point aₖ·yₖ to `point`: of the boundary if `signed`, else of the solid.
    /// Lengths are shares of the scene.
    pub fn solve(&mut self, semi_axes: &[f64], point: &[f64], signed: bool, limit: usize) -> Found {
        let (n, number) = (semi_axes.len(), |value| Lanes::splat(Scalar, value));
        self.semi_axes.clear();
        self.semi_axes.extend(semi_axes.iter().map(|a| a.max(FLAT)));
        self.lanes.clear();
        self.lanes.extend(self.semi_axes.iter().map(|a| number(a * a)));
        self.lanes.extend(self.semi_axes.iter().zip(point).map(|(a, p)| number(-a * p)));
        self.lanes.resize(3 * n, number(0.0));
        let (given, y) = self.lanes.split_at_mut(2 * n);
        let root = secular::solve(&given[..n], &given[n..], !signed, limit, y);
        let length = (0..n).map(|k| self.normal(k).powi(2)).sum::<f64>().sqrt();
        Found { distance: root.multiplier.largest() * length, steps: root.steps.largest() as usize }
    }

    /// Coordinate k of the nearest point, over its semi-axis.
    #[inline]
    pub fn y(&self, k: usize) -> f64 {
        self.lanes[2 * self.semi_axes.len() + k].largest()
    }

    /// Coordinate k of an outward normal there.
    #[inline]
    pub fn normal(&self, k: usize) -> f64 {
        self.y(k) / self.semi_axes[k]
    }
}
