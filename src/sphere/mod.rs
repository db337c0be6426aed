//! The global optimum of f(x) = ½xᵀAx + bᵀx on a sphere or in a ball, for a symmetric A that need
//! not be definite. In a ball this is the trust-region subproblem.
//!
//! Every call is first brought to the *standard form*: a minimisation over the Euclidean unit
//! sphere or ball, with data of moderate size. There x is a global minimiser exactly when
//! (A + λI)x = −b with A + λI ⪰ 0, and for a ball also λ ≥ 0 and λ(1 − ‖x‖) = 0 (Nocedal and
//! Wright, theorem 4.1). In the *hard case* A + λI is singular.
//!
//! - [`api`] and [`options`]: the public functions, options and results.
//! - [`driver`]: checks the arguments, and runs a batch by the kind of its matrix.
//! - [`standard`]: the standard form, and the conversions to it and back.
//! - [`solver`]: runs a method on one problem in standard form, and verifies its answer.
//! - [`methods`]: the methods themselves.
//! - [`gap`]: a bound on f(x) − min f.
//! - [`proof`]: tests that A + λI is positive semidefinite.
//! - [`derivative`]: gradients of the solution with respect to A, b and the radius.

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
