//! Sets applied to batches of points.
//!
//! The trailing axes of an array make one point, and its leading axes are the batch. Each position
//! in the batch is an *item*, which is solved by itself and has its own status.
//!
//! - `api`: the public functions for projection, distance and membership.
//! - `derivative`: products with the Jacobian of a projection.
//! - `points`: broadcasting the arguments, reading the points, and sharing them among threads.
//! - `per_item`: sets whose total, radius or offset differs from item to item.
//! - `masked`: entries of −∞ in a point that is projected onto a simplex.

pub(crate) mod api;
pub(crate) mod derivative;
pub(crate) mod masked;
pub(crate) mod per_item;
pub(crate) mod points;
