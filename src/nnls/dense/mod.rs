//! The methods for dense matrices.
//!
//! The fast ones ([`lanes`], [`gram_face`], [`cholesky_face`]) use the Gram matrix. Their answer
//! stands only if it can be certified from the true residual, and otherwise is the start for the
//! active-set method on a QR factorisation. [`cascade`] has that order.

mod active_set;
mod anchor;
mod blocks;
mod cascade;
mod certify;
mod cholesky_face;
mod classic;
mod gram_face;
mod lanes;
mod orthogonal;
mod problem;
mod qr_face;
mod sharpen;
mod subject;

pub(super) use anchor::Anchor;
pub(super) use blocks::Blocks;
pub(super) use classic::solve_classically;
pub(super) use lanes::InLanes;
pub(super) use problem::Problem;
pub(super) use qr_face::QrStorage;
