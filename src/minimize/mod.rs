//! Minimising a smooth function f, with gradient g, over a convex set with the projection P.
//!
//! [`descent`] is the main loop: Algorithm 2.1 of Birgin, Martínez and Raydan, "Inexact spectral
//! projected gradient methods on convex sets" (IMA J. Numer. Anal. 23, 2003). Its direction comes
//! from that paper's methods in [`spg`] or from the quasi-Newton model in [`lbfgs`], and
//! [`stopping`] decides when it has converged. [`start`] finds the first feasible point, and
//! [`diagnosis`] recognises unbounded functions and wrong gradients. [`objective`] and [`region`]
//! wrap f and P, and [`mod@least_squares`] supplies f = ‖AX − B‖².

mod api;
mod descent;
mod diagnosis;
mod lbfgs;
mod least_squares;
mod objective;
mod options;
mod region;
mod spg;
mod start;
mod stopping;

pub use api::minimize;
pub use least_squares::api::least_squares;
pub use objective::{Closures, Iteration, Metric, Objective};
pub use options::{MinimizeMethod, MinimizeOptions, MinimizeResult};
