//! The public options and results.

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
    /// The fastest method that meets the accuracy promise.
    #[default]
    Auto,
    /// Algorithm 1 of Lin and Han. Needs shapes with an interior, or single points.
    Balls,
}

options! {
    /// Options for [`distance`](crate::distance) and its kin.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct DistanceOptions {
        /// The algorithm. A penetration depth is always found by the automatic one.
        pub method: DistanceMethod = DistanceMethod::Auto, set(DistanceMethod);
        /// The most `optimality` that counts as converged: by default 1e-12, and 1e-9 for a depth.
        pub tol: Option<f64> = None, set(f64);
        /// The most iterations for one pair. `None` sets a limit from the method and the dimension.
        pub max_iter: Option<usize> = None, set(usize);
        /// What to do with items that hold NaN.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// How two shapes lie to each other.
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
    /// The width of the empty slab between them along `normal`, which the distance cannot be below.
    pub lower_bound: f64,
    /// How the solve ended.
    pub status: Status,
    /// Newton steps, envelopes tried and pairs of balls.
    pub iterations: usize,
    /// The gap between the bounds on the distance, over the size of the scene: the distance of the
    /// centres plus the longest semi-axis of each.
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
