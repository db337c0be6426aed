//! Searches that solve one least-squares problem many times, with different parameters.
//!
//! - [`resumable`] is the interface that they need of a solver.
//! - [`ridge`] chooses the regularisation parameter.

pub(crate) mod resumable;
pub(crate) mod ridge;
