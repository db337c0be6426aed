//! The public functions.

use super::{MinimizeOptions, MinimizeResult, Objective, descent};
use crate::batch::read_whole;
use crate::sets::ConvexSet;
use crate::{Input, Result};

/// Finds a stationary point of `objective` on the set `over`: the minimum, if it is convex. `x0` has
/// any shape that the set takes, and need not be feasible.
///
/// # Errors
///
/// A start that does not fit the set, an empty set, an objective without a lower bound, a gradient
/// that contradicts it, or an error of the objective's own.
///
/// # Example
///
/// ```
/// use nearpoint::sets::Simplex;
/// use nearpoint::{Closures, MinimizeOptions, minimize};
///
/// let mut objective = Closures::new(
///     |x| x[0] * x[0] + 3.0 * x[1] * x[1],
///     |x, gradient| gradient.copy_from_slice(&[2.0 * x[0], 6.0 * x[1]]),
/// );
/// let found = minimize(&mut objective, &ndarray::array![5.0, 5.0], &Simplex::new(1.0)?, &MinimizeOptions::default())?;
/// assert!((found.x[0] - 0.75).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn minimize<'a>(
    objective: &mut dyn Objective,
    x0: impl Into<Input<'a>>,
    over: &dyn ConvexSet,
    options: &MinimizeOptions,
) -> Result<MinimizeResult> {
    let x0 = x0.into();
    let shape = x0.shape().to_vec();
    descent::run(objective, read_whole("x0", x0)?, &shape, over, options, descent::Source::User)
}
