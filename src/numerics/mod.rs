//! Scalar building blocks that every family shares.

pub(crate) mod compensated;
pub(crate) mod lanes;
pub(crate) mod secular;
pub(crate) mod tolerances;
