//! Minimising over a convex set, after Birgin, Martínez and Raydan, "Inexact spectral projected
//! gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003).
//!
//! [`descent`] is Algorithm 2.1. Its direction comes from an exact projection, from Algorithm 3.1
//! in [`inexact`], from the subproblem in a user's [`metric`], or from the model in [`lbfgs`].
//! [`evidence`] decides whether it has arrived.

mod api;
mod descent;
mod diagnosis;
mod lbfgs;
pub(crate) mod least_squares;
mod objective;
mod options;
mod region;
pub(crate) mod spg;
mod start;
pub(crate) mod stopping;

pub use api::minimize;
pub use least_squares::api::least_squares;
pub use objective::{Closures, Iteration, Metric, Objective};
pub use options::{MinimizeMethod, MinimizeOptions, MinimizeResult};
