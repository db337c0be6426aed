//! The methods for one pair of ellipsoids.

pub(crate) mod balls;
pub(crate) mod depth;
pub(crate) mod newton;
pub(crate) mod outer;
pub(crate) mod point;
pub(crate) mod spatial;
pub(crate) mod truncated;
