//! When a descent ends, and whether it has converged.

pub(crate) mod evidence;
pub(crate) mod probe;
pub(crate) mod watch;
