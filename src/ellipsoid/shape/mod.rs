//! Ellipsoids, and the descriptions from which they are made.

pub(crate) mod axes;
pub(crate) mod construct;
pub(crate) mod factor;
pub(crate) mod quadric;
pub(crate) mod record;
