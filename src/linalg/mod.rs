//! Dense building blocks: SIMD kernels, padded storage, blocked products and factorisations.

pub(crate) mod cholesky;
pub(crate) mod compensated;
pub(crate) mod lanes;
mod panel;
pub(crate) mod products;
mod qr;
pub(crate) mod scaling;
pub(crate) mod vector;

pub(crate) use panel::Panel;
pub(crate) use qr::ThinQr;

/// The spacing of `f64` at 1.
pub(crate) const EPS: f64 = f64::EPSILON;
