//! Minimising over a convex set, after Birgin, Martínez and Raydan, "Inexact spectral projected
//! gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003).
//!
//! [`descent`] is Algorithm 2.1. Its direction comes from an exact projection, from Algorithm 3.1
//! in [`inexact`], from the subproblem in a user's [`metric`], or from the model in [`lbfgs`].
//! [`evidence`] decides whether it has arrived.

mod api;
mod descent;
mod diagnosis;
mod direct;
mod evidence;
mod inexact;
mod lbfgs;
mod least_squares;
mod metric;
mod objective;
mod options;
mod probe;
mod region;
mod start;
mod steps;
mod watch;

pub use api::minimize;
pub use least_squares::least_squares;
pub use objective::{Closures, Iteration, Metric, Objective};
pub use options::{MinimizeMethod, MinimizeOptions, MinimizeResult};
