//! Searches over many fits of one item, and the solver that they work on.

pub(crate) mod resumable;
pub(crate) mod ridge;
