//! Building blocks: SIMD kernels, padded and sparse storage, products, factorisations and Lanczos.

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
