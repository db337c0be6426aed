//! What every solver needs in order to take a batch of problems in one call.
//!
//! The last axes of an argument hold one scalar, vector or matrix, and its leading axes number the
//! problems. The leading axes of all arguments broadcast as in NumPy. One problem of the batch is
//! called an *item*.
//!
//! - [`input`] borrows an array of any element type and layout, and reads it as `f64`.
//! - [`items`] views such an array as a batch, and applies the policy for NaN.
//! - [`matrix`] holds matrix arguments: dense, sparse or given by their products.
//! - [`broadcast`] finds the common batch shape, and divides the items into parallel tasks.
//! - [`output`] allocates the result arrays.
//! - [`split`] gives each task its part of them.
//! - [`gradient`] sums gradients over the items that share an argument.

mod broadcast;
mod gradient;
mod input;
mod items;
mod matrix;
mod output;
mod split;

pub(crate) use broadcast::{Batch, broadcast_shapes};
pub use gradient::{Argument, Upstream};
pub(crate) use gradient::{GradientBuffers, of_length};
pub use input::Input;
pub use items::NanPolicy;
pub(crate) use items::{Items, read_whole};
pub use matrix::LinearMap;
pub(crate) use output::{BatchReport, ReportSlices, SolveReport, flat, shaped};
pub(crate) use split::{Rows, Split, split_by_fields};
