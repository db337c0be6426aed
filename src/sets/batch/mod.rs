//! Sets applied to batches of points.

pub(crate) mod api;
pub(crate) mod derivative;
pub(crate) mod masked;
pub(crate) mod per_item;
pub(crate) mod points;
