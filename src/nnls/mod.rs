//! Least squares on cones and boxes: minimise an [`objective`] within [`constraints`].
//!
//! Every method works on columns scaled to unit norm. There x holds their coefficients, and the
//! *pull* is minus half the gradient. [`plan`] picks the route, [`batch`] follows it, and [`kkt`]
//! says when an answer is optimal.

pub(crate) mod call;
mod dense;
pub(crate) mod derivative;
pub(crate) mod lanes;
mod matrix;
pub(crate) mod model;
mod pivoting;
pub(crate) mod search;
mod sparse;

pub use call::api::{
    Nnls, bvls, bvls_batch, bvls_gram, bvls_gram_batch, lawson_hanson, nnls, nnls_batch, nnls_gram,
    nnls_gram_batch,
};
pub use call::options::{NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, RidgeRule, Smoothing};
pub(crate) use call::projector::{Generators, Projector};
