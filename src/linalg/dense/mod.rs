//! Dense storage, products and factorisations.
//!
//! - [`panel`]: a matrix stored by columns, which are aligned and padded with zeros.
//! - [`kernels`]: SIMD products of a panel with vectors.
//! - [`products`]: large matrix products, in parallel tiles.
//! - [`symmetric_product`]: the product of a symmetric matrix with a vector, from one triangle.
//! - [`cholesky`]: A = LLᵀ for a positive definite A.
//! - [`gram_root`]: G = RᵀR for a semidefinite G, with pivoting and in twice the precision.
//! - [`qr`]: a thin QR factorisation that is updated as columns are added and removed.
//! - [`eigen`]: the symmetric eigendecomposition.
//! - [`jacobi`]: the sweeps of Jacobi's method, two-sided or one-sided.
//! - [`spectral`]: functions of a symmetric matrix, from its eigendecomposition.
//! - [`svd`]: the thin singular value decomposition.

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
pub(crate) mod symmetric_product;
