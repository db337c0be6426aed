//! The type [`Ellipsoid`](crate::Ellipsoid), and its construction from each description.
//!
//! An ellipsoid is stored by its principal axes, as {c + R·diag(a)·z : ‖z‖ ≤ 1} with centre c,
//! semi-axes a ≥ 0 and orthogonal R.
//!
//! - [`record`] holds the type and its storage.
//! - [`construct`] holds the public constructors.
//! - [`axes`] checks given axes, or finds them from a symmetric matrix by an eigendecomposition.
//! - [`factor`] finds them from a factor L by the one-sided Jacobi method.
//! - [`quadric`] holds a large sparse quadratic form, which is used without finding its axes.

pub(crate) mod axes;
pub(crate) mod construct;
pub(crate) mod factor;
pub(crate) mod quadric;
pub(crate) mod record;
