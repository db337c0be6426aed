//! Nonnegative and bounded least squares: min ‖Ax − b‖² + ridge·‖Lx‖² + l1·Σxⱼ over x ≥ 0 or
//! lower ≤ x ≤ upper, optionally with Σxⱼ = total and further linear constraints.
//!
//! The methods scale the columns of the stacked matrix (A; √ridge·L) to unit norm, and so minimise
//! ‖b − Ux‖² + 2cᵀx. These terms are used throughout:
//!
//! - The *unit columns* uⱼ are the columns of U, and x holds their coefficients. The *caller's
//!   units* are those before the scaling. The vector c comes from l1.
//! - `descent` is Uᵀ(b − Ux) − c, the negative gradient of half the objective.
//! - The *free set* holds the variables that a method is not keeping fixed at a bound.
//! - A *total* is the constraint Σxⱼ = total, which the scaling turns into wᵀx = t with w > 0.
//! - An *item* is one problem of a batch, and `rnorm` is ‖Ax − b‖.
//! - A *padded* vector is extended with zeros to a whole number of SIMD registers.
//!
//! The modules are:
//!
//! - [`call`]: the public functions, the checks of their arguments, and the choice of a method.
//! - [`model`]: the scaled objective and constraints, and the KKT test.
//! - [`matrix`]: what is computed once for each matrix.
//! - [`lanes`]: small dense problems, several at a time in SIMD lanes.
//! - [`dense`]: one problem with a dense matrix.
//! - [`sparse`]: one problem with a sparse matrix or an operator.
//! - [`pivoting`]: block principal pivoting, which those two share.
//! - [`search`]: the rules that choose the ridge.
//! - [`derivative`]: gradients of a loss through the solution.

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
