//! The public functions.

use super::driver;
use super::problem::Goal;
use super::{SphereBatch, SphereOptions, SphereResult};
use crate::{Input, LinearMap, Result};

/// The global minimum of ½xᵀAx + bᵀx over ‖x‖ = `radius`, for symmetric A.
///
/// ```
/// use ndarray::array;
/// use nearpoint::{SphereOptions, minimize_on_sphere};
///
/// let best = minimize_on_sphere(&array![[1.0, 0.0], [0.0, -2.0]], &array![1.0, 0.0], 1.0, &SphereOptions::default())?;
/// assert!(best.certified && best.hard_case && (best.multiplier - 2.0).abs() < 1e-14);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn minimize_on_sphere<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    driver::solve_one(Goal::Minimum, a.into(), b.into(), radius, options)
}

/// The global maximum of ½xᵀAx + bᵀx over ‖x‖ = `radius`, for symmetric A.
pub fn maximize_on_sphere<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    driver::solve_one(Goal::Maximum, a.into(), b.into(), radius, options)
}

/// The global minimum of ½xᵀAx + bᵀx over ‖x‖ ≤ `radius`, for symmetric A.
pub fn trust_region<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    driver::solve_one(Goal::Ball, a.into(), b.into(), radius, options)
}

/// [`minimize_on_sphere`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
pub fn minimize_on_sphere_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Minimum, a.into(), b.into(), radius.into(), options)
}

/// [`maximize_on_sphere`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
pub fn maximize_on_sphere_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Maximum, a.into(), b.into(), radius.into(), options)
}

/// [`trust_region`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
pub fn trust_region_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Ball, a.into(), b.into(), radius.into(), options)
}
