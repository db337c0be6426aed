//! Least squares on cones and boxes: minimise ‖Ax − b‖² + ridge·‖x‖² within [`limits`].
//!
//! Every method works on columns scaled to unit norm. The fast ones ([`lockstep`], [`gram_face`],
//! [`pivoting`]) use the Gram matrix; their answer stands only if it can be certified from the
//! true residual, and otherwise is the start for the active-set method on a QR factorisation.

mod active_set;
mod api;
mod certify;
mod classic;
mod driver;
mod gram_face;
mod limits;
mod lockstep;
mod matrix;
mod methods;
mod options;
mod orthogonal;
mod pivoting;
mod problem;
mod projector;
mod qr_face;
mod request;
mod sharpen;
mod solver;
mod sparse;

pub use api::{
    Nnls, bvls, bvls_batch, lawson_hanson, nnls, nnls_batch, nnls_gram, nnls_gram_batch,
};
pub use options::{NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult};
pub(crate) use projector::{Generators, Projector};
