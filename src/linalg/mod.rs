//! Building blocks: SIMD kernels, padded and sparse storage, products, factorisations and Lanczos.

pub(crate) mod cholesky;
pub(crate) mod compensated;
mod components;
pub(crate) mod conjugate_gradients;
pub(crate) mod eigen;
mod element;
pub(crate) mod gram_root;
pub(crate) mod interleave;
pub(crate) mod jacobi;
mod kernels;
pub(crate) mod lanczos;
pub(crate) mod lanes;
pub(crate) mod null_space;
pub(crate) mod operator;
mod panel;
pub(crate) mod products;
mod qr;
pub(crate) mod random;
mod reordered;
pub(crate) mod scaling;
mod sparse;
pub(crate) mod sparse_cholesky;
pub(crate) mod spectral;
pub(crate) mod svd;
pub(crate) mod symmetric;
pub(crate) mod vector;

pub(crate) use components::Components;
pub use element::Element;
pub use operator::Operator;
pub(crate) use panel::Panel;
pub(crate) use qr::ThinQr;
pub use sparse::SparseMatrix;

/// The spacing of `f64` at 1.
pub(crate) const EPS: f64 = f64::EPSILON;
