//! Least squares on cones and boxes: minimise an [`objective`] within [`constraints`].
//!
//! Every method works on columns scaled to unit norm. There x holds their coefficients, and the
//! *pull* is minus half the gradient. [`plan`] picks the route, [`batch`] follows it, and [`kkt`]
//! says when an answer is optimal.

mod api;
mod batch;
mod constraints;
mod dense;
pub(crate) mod derivative;
mod item;
mod kkt;
mod matrix;
mod objective;
mod options;
mod penalty;
mod pivoting;
mod plan;
mod polyhedron;
mod projector;
mod request;
mod resumable;
mod roughness;
mod rules;
mod scales;
mod sparse;
mod stack;
mod weights;
mod worker;

pub use api::{
    Nnls, bvls, bvls_batch, bvls_gram, bvls_gram_batch, lawson_hanson, nnls, nnls_batch, nnls_gram,
    nnls_gram_batch,
};
pub use options::{NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, RidgeRule, Smoothing};
pub(crate) use projector::{Generators, Projector};
