//! Nonnegative least squares: minimise ‖Ax − b‖ over x ≥ 0.
//!
//! Every method works on columns scaled to unit norm. The fast ones ([`lockstep`], [`gram_face`],
//! [`pivoting`]) use the Gram matrix; their answer stands only if it can be certified from the
//! true residual, and otherwise is the start for the active-set method on a QR factorisation.

mod active_set;
mod api;
mod certify;
mod driver;
mod gram_face;
mod lockstep;
mod matrix;
mod orthogonal;
mod pivoting;
mod problem;
mod projector;
mod qr_face;
mod solver;

pub use api::{Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, nnls, nnls_batch};
pub(crate) use projector::Projector;
