//! The linear algebra on which the solvers are built.
//!
//! - [`vector`]: SIMD kernels on slices, such as xᵀy and y ← y + ax.
//! - [`scaling`]: norms and exact rescaling by powers of two, for entries of any size.
//! - [`dense`]: padded storage ([`Panel`]), matrix products and dense factorisations.
//! - [`sparse`]: matrices in compressed rows, and their Cholesky factorisation.
//! - [`lanes`]: kernels that treat one small problem in each SIMD lane.
//! - [`operator`]: matrices that are known only by their products.
//! - [`conjugate_gradients`] and [`lanczos`]: the Krylov methods for symmetric matrices.
//! - [`null_space`]: the orthogonal projection onto the null space of some rows.
//! - [`symmetric`]: the check that a matrix is symmetric, and Gershgorin's bounds.
//! - [`random`]: seeded random unit vectors.
//! - [`element`]: the number types that arguments may hold.
//!
//! A vector is *padded* if zeros follow its entries up to a multiple of eight, as in a [`Panel`]. A
//! number is of *moderate* size if its square is within [`scaling::MODERATE_SQUARES`].

pub(crate) mod conjugate_gradients;
pub(crate) mod dense;
mod element;
pub(crate) mod lanczos;
pub(crate) mod lanes;
pub(crate) mod null_space;
pub(crate) mod operator;
pub(crate) mod random;
pub(crate) mod scaling;
pub(crate) mod sparse;
pub(crate) mod symmetric;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod vector;

pub(crate) use dense::panel::Panel;
pub(crate) use dense::qr::ThinQr;
pub use element::Element;
pub use operator::Operator;
pub(crate) use sparse::components::Components;
pub use sparse::matrix::SparseMatrix;
