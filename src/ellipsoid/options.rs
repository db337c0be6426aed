//! The public options and results of [`distance`](crate::distance),
//! [`signed_distance`](crate::signed_distance) and [`intersects`](crate::intersects).

use ndarray::{Array1, ArrayD};

use super::Ellipsoid;
use crate::options::options;
use crate::{Input, NanPolicy, Status};

/// What an ellipsoid is measured against. Pass `&ellipsoid`, or points of shape (…, n).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Counterpart<'a> {
    /// One ellipsoid or a batch.
    Ellipsoid(&'a Ellipsoid),
    /// One point or a batch.
    Points(Input<'a>),
}

impl<'a> From<&'a Ellipsoid> for Counterpart<'a> {
    fn from(ellipsoid: &'a Ellipsoid) -> Self {
        Self::Ellipsoid(ellipsoid)
    }
}

impl<'a, T: Into<Input<'a>>> From<T> for Counterpart<'a> {
    fn from(points: T) -> Self {
        Self::Points(points.into())
    }
}

/// An algorithm for [`distance`](crate::distance).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DistanceMethod {
    /// Newton's method, with slower fallbacks for flat shapes and for shapes that nearly touch.
    #[default]
    Auto,
    /// Algorithm 1 of Lin and Han (SIAM J. Optim. 13, 2002), which approximates each shape by a
    /// ball inside it. It needs shapes with an interior, or single points.
    Balls,
}

options! {
    /// Options for [`distance`](crate::distance) and the other functions on pairs of shapes.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct DistanceOptions {
        /// The algorithm. A penetration depth is always found by the automatic one.
        pub method: DistanceMethod = DistanceMethod::Auto, set(DistanceMethod);
        /// The largest `optimality` that counts as converged. The default is 1e-12, or 1e-9 for a
        /// penetration depth.
        pub tol: Option<f64> = None, set(f64);
        /// The most iterations for one pair. `None` sets a limit from the method and the dimension.
        pub max_iter: Option<usize> = None, set(usize);
        /// What to do with items that hold NaN.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// The distance of two shapes, their closest points, and the bounds that certify them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DistanceResult {
    /// The distance; where they meet, 0 or minus the penetration depth.
    pub distance: f64,
    /// A point of the first, with y − x = distance·normal.
    pub x: Array1<f64>,
    /// A point of the second.
    pub y: Array1<f64>,
    /// A unit vector from the first toward the second.
    pub normal: Array1<f64>,
    /// Whether they meet.
    pub intersecting: bool,
    /// The width of the empty slab between them along `normal`. It is a lower bound on `distance`.
    pub lower_bound: f64,
    /// How the solve ended.
    pub status: Status,
    /// The total of Newton steps, outer ellipsoids tried and iterations of the method of balls.
    pub iterations: usize,
    /// The gap between the upper and lower bounds on the distance, divided by the size of the
    /// problem: the distance of the centres plus the longest semi-axis of each shape.
    pub optimality: f64,
}

/// The answers for a batch: the fields of [`DistanceResult`], with the batch's axes.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct DistanceBatch {
    pub distance: ArrayD<f64>,
    pub x: ArrayD<f64>,
    pub y: ArrayD<f64>,
    pub normal: ArrayD<f64>,
    pub intersecting: ArrayD<bool>,
    pub lower_bound: ArrayD<f64>,
    pub status: ArrayD<Status>,
    pub iterations: ArrayD<usize>,
    pub optimality: ArrayD<f64>,
}
