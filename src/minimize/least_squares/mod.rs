//! Least squares over a convex set.

pub(crate) mod api;
pub(crate) mod direct;
