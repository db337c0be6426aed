//! Ellipsoids: distance, penetration depth and contact search.
//!
//! An ellipsoid is c + L·ball, with the scaled axes as the columns of L. For d = c₂ − c₁ the signed
//! distance is the maximum over unit u of the slab width g(u) = u·d − ‖L₁ᵀu‖ − ‖L₂ᵀu‖, and any
//! z₁, z₂ in the ball bound the distance from above by ‖d − L₁z₁ − L₂z₂‖. Every method ends with
//! such a u and z, which are its evidence.
//!
//! [`spatial`] and [`newton`] are the fast methods. What they leave undecided, such as flat shapes
//! and near contact, goes to [`outer`]. [`depth`] makes a penetration depth global.

mod api;
pub(crate) mod derivative;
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
pub(crate) use methods::point::Nearest;
pub use neighbours::close_pairs;
pub use options::{Counterpart, DistanceBatch, DistanceMethod, DistanceOptions, DistanceResult};
pub use shape::construct::EllipsoidForm;
pub use shape::record::Ellipsoid;
