//! Quadratics ½xᵀAx + bᵀx on spheres and balls.
//!
//! Every call is first brought to one form ([`units`], [`dense`], [`implicit`]): minimise, over
//! the Euclidean unit sphere or ball, with data of moderate size. There x is a global minimiser
//! exactly when (A + λI)x = −b with A + λI semidefinite, and for a ball λ ≥ 0 and λ(1 − ‖x‖) = 0.

mod api;
pub(crate) mod derivative;
mod driver;
mod gap;
pub(crate) mod methods;
mod options;
mod proof;
mod solver;
pub(crate) mod standard;

pub use api::{
    maximize_on_sphere, maximize_on_sphere_batch, minimize_on_sphere, minimize_on_sphere_batch,
    trust_region, trust_region_batch,
};
pub use options::{Acceleration, SphereBatch, SphereMethod, SphereOptions, SphereResult};
