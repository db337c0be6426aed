//! The batch driver: broadcasting, block-wise reading, NaN handling and sharing out the work.

mod broadcast;
mod gradient;
mod input;
mod items;
mod matrix;
mod output;
mod split;

pub(crate) use broadcast::{Batch, broadcast_shapes};
pub use gradient::{Argument, Upstream};
pub(crate) use gradient::{Sinks, of_length};
pub use input::Input;
pub use items::NanPolicy;
pub(crate) use items::{Items, read_whole};
pub use matrix::LinearMap;
pub(crate) use output::{Entries, Evidence, Ledger, flat, shaped};
pub(crate) use split::{Rows, Split, split_by_fields};
