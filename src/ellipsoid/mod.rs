//! Ellipsoids: distance, penetration depth and contact search.
//!
//! An ellipsoid is {c + Lz : ‖z‖ ≤ 1}, where column k of L is the k-th unit axis times its
//! semi-axis. For two of them let d = c₂ − c₁. The signed distance is their distance if they are
//! apart, and minus the length of the shortest translation that parts them (the penetration depth)
//! if they overlap. It equals
//!
//! ```text
//! max over ‖u‖ = 1 of g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖,
//! ```
//!
//! where g(u) is the width of the empty slab between the shapes that is normal to u. So any unit u
//! bounds the distance from below, and any z₁, z₂ in the unit ball bound it from above by
//! ‖d − L₁z₁ − L₂z₂‖. An answer counts as converged only if such bounds agree.
//!
//! - [`api`] and [`options`] hold the public functions, options and results.
//! - [`shape`] holds the type [`Ellipsoid`], and finds principal axes from each description.
//! - [`driver`] broadcasts the arguments, loops over the pairs and fills the result arrays.
//! - [`dispatch`] sends each pair to the SIMD method for n ≤ 3, or to the general solver.
//! - [`general`] solves one pair in any dimension, by a sequence of fallbacks.
//! - [`methods`] holds the algorithms.
//! - [`pair`] holds what they share: the scaled pair, the bounds, and the test of convergence.
//! - [`neighbours`] finds all pairs of a batch that are within a given distance.
//! - [`derivative`] differentiates the signed distance.

mod api;
pub(crate) mod derivative;
mod dispatch;
mod driver;
mod general;
pub(crate) mod methods;
mod neighbours;
mod options;
mod pair;
pub(crate) mod shape;

pub use api::{
    distance, distance_batch, intersects, intersects_batch, signed_distance, signed_distance_batch,
};
pub(crate) use methods::point::EllipsoidProjection;
pub use neighbours::close_pairs;
pub use options::{Counterpart, DistanceBatch, DistanceMethod, DistanceOptions, DistanceResult};
pub use shape::construct::EllipsoidForm;
pub use shape::record::Ellipsoid;
