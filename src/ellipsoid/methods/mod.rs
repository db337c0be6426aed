//! The methods for one pair of ellipsoids {cᵢ + Lᵢz : ‖z‖ ≤ 1}.
//!
//! With d = c₂ − c₁, their signed distance is the maximum over unit u of the slab width
//! g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖.
//!
//! - [`newton`] decides whether the shapes meet, and maximises g by Newton's method.
//! - [`truncated`] takes the Newton steps by conjugate gradients, in high dimensions.
//! - [`spatial`] solves several pairs at once in SIMD lanes, in up to three dimensions.
//! - [`outer`] searches the outer ellipsoids of the Minkowski sum, and needs no smoothness.
//! - [`depth`] finds the global penetration depth by branch and bound.
//! - [`point`] finds the nearest point of one ellipsoid from a secular equation.
//! - [`balls`] is the method of Lin and Han, which needs only products with each matrix.

pub(crate) mod balls;
pub(crate) mod depth;
pub(crate) mod newton;
pub(crate) mod outer;
pub(crate) mod point;
pub(crate) mod spatial;
pub(crate) mod truncated;
