//! Scalar building blocks that every family shares.

pub(crate) mod compensated;
pub(crate) mod lanes;
pub(crate) mod more_sorensen;
pub(crate) mod root;
pub(crate) mod secular;
pub(crate) mod threshold;
pub(crate) mod tolerances;
