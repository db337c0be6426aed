//! Dense storage, products and factorisations.

pub(crate) mod cholesky;
pub(crate) mod eigen;
pub(crate) mod gram_root;
pub(crate) mod jacobi;
pub(crate) mod kernels;
pub(crate) mod panel;
pub(crate) mod products;
pub(crate) mod qr;
pub(crate) mod spectral;
pub(crate) mod svd;
