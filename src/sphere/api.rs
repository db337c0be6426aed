//! The public functions, which optimise ½xᵀAx + bᵀx on a sphere or in a ball. Each names its goal
//! and passes its arguments to [`driver`].

use super::standard::problem::Goal;
use super::{SphereBatch, SphereOptions, SphereResult, driver};
use crate::{Input, LinearMap, Result};

/// The global minimum of ½xᵀAx + bᵀx over ‖x‖ = `radius`, for symmetric A.
///
/// # Errors
///
/// An argument that is misshapen or not finite, a matrix that is not symmetric, a metric that is
/// not definite, or a negative radius.
///
/// # Example
///
/// ```
/// use ndarray::array;
/// use nearpoint::{SphereOptions, minimize_on_sphere};
///
/// let a = array![[1.0, 0.0], [0.0, -2.0]];
/// let best = minimize_on_sphere(&a, &array![1.0, 0.0], 1.0, &SphereOptions::default())?;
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
///
/// # Errors
///
/// Those of [`minimize_on_sphere`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[2.0, 0.0], [0.0, 4.0]];
/// let best = nearpoint::maximize_on_sphere(&a, &[0.0, 1.0], 1.0, &Default::default())?;
/// assert!((best.value - 3.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn maximize_on_sphere<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    driver::solve_one(Goal::Maximum, a.into(), b.into(), radius, options)
}

/// The global minimum of ½xᵀAx + bᵀx over ‖x‖ ≤ `radius`, for symmetric A.
///
/// # Errors
///
/// Those of [`minimize_on_sphere`].
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[2.0, 0.0], [0.0, 4.0]];
/// let best = nearpoint::trust_region(&a, &[0.0, 1.0], 1.0, &Default::default())?;
/// assert!((best.value + 0.125).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn trust_region<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: f64,
    options: &SphereOptions<'_>,
) -> Result<SphereResult> {
    driver::solve_one(Goal::Ball, a.into(), b.into(), radius, options)
}

/// [`minimize_on_sphere`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
///
/// # Errors
///
/// Those of [`minimize_on_sphere`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[2.0, 0.0], [0.0, 4.0]];
/// let radii = [1.0, 2.0];
/// let best = nearpoint::minimize_on_sphere_batch(&a, &[0.0, 1.0], &radii, &Default::default())?;
/// assert!((best.value[0] - 0.75).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn minimize_on_sphere_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Minimum, a.into(), b.into(), radius.into(), options)
}

/// [`maximize_on_sphere`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
///
/// # Errors
///
/// Those of [`minimize_on_sphere`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[2.0, 0.0], [0.0, 4.0]];
/// let radii = [1.0, 2.0];
/// let best = nearpoint::maximize_on_sphere_batch(&a, &[0.0, 1.0], &radii, &Default::default())?;
/// assert!((best.value[0] - 3.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn maximize_on_sphere_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Maximum, a.into(), b.into(), radius.into(), options)
}

/// [`trust_region`] where the leading axes of `a`, `b`, `radius` and the metric broadcast.
///
/// # Errors
///
/// Those of [`minimize_on_sphere`], and leading axes that do not broadcast.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[2.0, 0.0], [0.0, 4.0]];
/// let radii = [1.0, 2.0];
/// let best = nearpoint::trust_region_batch(&a, &[0.0, 1.0], &radii, &Default::default())?;
/// assert!((best.value[0] + 0.125).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn trust_region_batch<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    options: &SphereOptions<'_>,
) -> Result<SphereBatch> {
    driver::solve_batch(Goal::Ball, a.into(), b.into(), radius.into(), options)
}
