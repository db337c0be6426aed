//! The public functions for the distance, the signed distance and the intersection of two shapes.
//!
//! The distance of sets E₁ and E₂ is min ‖y − x‖ over x in E₁ and y in E₂. Each function for one
//! pair calls its `_batch` form, which hands the work to [`driver`].

use super::Ellipsoid;
use super::driver;
use super::pair::Question;
use super::{Counterpart, DistanceBatch, DistanceOptions, DistanceResult};
use crate::{Error, Result};
use ndarray::{Array1, ArrayD};

/// Returns `second` unchanged, or an error if either argument is a batch.
fn require_single<'a>(first: &Ellipsoid, second: Counterpart<'a>) -> Result<Counterpart<'a>> {
    let many = match &second {
        Counterpart::Ellipsoid(second) => !second.shape().is_empty(),
        Counterpart::Points(points) => points.shape().len() > 1,
    };
    match (first.shape().is_empty(), many) {
        (true, false) => Ok(second),
        (one, _) => Err(Error::shape(
            if one { "second" } else { "first" },
            "is a batch; call the function that ends in _batch",
        )),
    }
}

impl DistanceBatch {
    /// Converts the result of a batch with no axes to that of one pair.
    fn into_single(self) -> DistanceResult {
        let vector = |array: ArrayD<f64>| Array1::from(array.into_raw_vec_and_offset().0);
        DistanceResult {
            distance: self.distance[[]],
            x: vector(self.x),
            y: vector(self.y),
            normal: vector(self.normal),
            intersecting: self.intersecting[[]],
            lower_bound: self.lower_bound[[]],
            status: self.status[[]],
            iterations: self.iterations[[]],
            optimality: self.optimality[[]],
        }
    }
}

/// The distance and the closest points. Where the shapes meet it is 0, and x = y is a common point.
///
/// # Errors
///
/// A batch, shapes of different dimensions, or a point that is not finite.
///
/// # Example
///
/// ```
/// use ndarray::array;
/// use nearpoint::{DistanceOptions, Ellipsoid, distance};
///
/// let ellipse = Ellipsoid::from_axes(&array![0.0, 0.0], &array![2.0, 1.0], None)?;
/// let found = distance(&ellipse, &array![0.0, 3.0], &DistanceOptions::default())?;
/// assert!((found.distance - 2.0).abs() < 1e-14);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn distance<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<DistanceResult> {
    distance_batch(first, require_single(first, second.into())?, options)
        .map(DistanceBatch::into_single)
}

/// As [`distance`], but where the shapes overlap it is minus the length of the shortest translation
/// that parts them.
///
/// # Errors
///
/// Those of [`distance`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
/// let found = nearpoint::signed_distance(&ellipse, &array![0.0, 0.5], &Default::default())?;
/// assert!((found.distance + 0.5).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn signed_distance<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<DistanceResult> {
    signed_distance_batch(first, require_single(first, second.into())?, options)
        .map(DistanceBatch::into_single)
}

/// Whether the shapes meet, decided without computing their distance. A pair that is skipped for
/// holding NaN gives `false`.
///
/// # Errors
///
/// Those of [`distance`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
/// assert!(nearpoint::intersects(&ellipse, &array![0.0, 0.5], &Default::default())?);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn intersects<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<bool> {
    intersects_batch(first, require_single(first, second.into())?, options).map(|meets| meets[[]])
}

/// [`distance`] for batches that broadcast.
///
/// # Errors
///
/// Batches that do not broadcast, shapes of different dimensions, or a point that is not finite.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
/// let points = array![[0.0, 3.0], [0.0, 0.5]];
/// let found = nearpoint::distance_batch(&ellipse, &points, &Default::default())?;
/// assert!((found.distance[0] - 2.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn distance_batch<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<DistanceBatch> {
    driver::measure(Question::Distance, first, second.into(), options)
}

/// [`signed_distance`] for batches that broadcast.
///
/// # Errors
///
/// Those of [`distance_batch`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
/// let points = array![[0.0, 3.0], [0.0, 0.5]];
/// let found = nearpoint::signed_distance_batch(&ellipse, &points, &Default::default())?;
/// assert!((found.distance[1] + 0.5).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn signed_distance_batch<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<DistanceBatch> {
    driver::measure(Question::SignedDistance, first, second.into(), options)
}

/// [`intersects`] for batches that broadcast.
///
/// # Errors
///
/// Those of [`distance_batch`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
/// let points = array![[0.0, 3.0], [0.0, 0.5]];
/// let meets = nearpoint::intersects_batch(&ellipse, &points, &Default::default())?;
/// assert!(!meets[0] && meets[1]);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn intersects_batch<'a>(
    first: &Ellipsoid,
    second: impl Into<Counterpart<'a>>,
    options: &DistanceOptions,
) -> Result<ArrayD<bool>> {
    driver::decide(first, second.into(), options)
}
