//! Nearest feasible points, exactly, for one problem or a million at once.
//!
//! | To | Use |
//! |---|---|
//! | solve least squares on cones and boxes | [`nnls()`], [`bvls`], [`nnls_gram`], [`Nnls`] |
//! | optimise a quadratic on a sphere or ball | [`minimize_on_sphere`], [`maximize_on_sphere`], [`trust_region`] |
//! | measure between ellipsoids, or find contacts | [`Ellipsoid`], [`distance`], [`signed_distance`], [`close_pairs`] |
//! | project onto convex sets | [`sets`], [`dykstra`], [`nearest_correlation`] |
//! | minimise over a set | [`minimize()`], [`least_squares()`] |
//! | differentiate a solver | [`derivatives`] |
//! | control threads, or watch and stop a long call | [`set_num_threads`], [`interruptible`] |
//!
//! Arguments are [`ndarray`] arrays or views of any real type and layout (see [`Input`]). In a
//! batch the vector is the last axis, a matrix the last two, and leading axes broadcast. Bad input
//! is an [`Error`]; how a solve ended is a [`Status`] in its result.
//!
//! ```
//! use ndarray::array;
//! use nearpoint::{NnlsOptions, nnls};
//!
//! let fit = nnls(&array![[1.0, 1.0], [0.0, 1.0]], &array![1.0, 2.0], &NnlsOptions::default())?;
//! assert!(fit.status.converged());
//! assert_eq!(fit.x[0], 0.0);
//! assert!((fit.x[1] - 1.5).abs() < 1e-15);
//! # Ok::<(), nearpoint::Error>(())
//! ```

#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]
#![allow(clippy::needless_lifetimes, reason = "pulp::with_simd cannot read elided lifetimes")]
#![allow(clippy::needless_range_loop, reason = "matrix kernels read best with their indices")]

mod batch;
mod correlation;
pub mod derivatives;
mod ellipsoid;
mod error;
mod linalg;
mod minimize;
mod nnls;
mod numerics;
mod options;
mod qp;
mod runtime;
pub mod sets;
mod sphere;
mod status;

pub use batch::{Input, LinearMap, NanPolicy};
pub use correlation::{
    CorrelationOptions, CorrelationResult, nearest_correlation, nearest_covariance,
};
pub use ellipsoid::{
    Counterpart, DistanceBatch, DistanceMethod, DistanceOptions, DistanceResult, Ellipsoid,
    EllipsoidForm, close_pairs, distance, distance_batch, intersects, intersects_batch,
    signed_distance, signed_distance_batch,
};
pub use error::{Error, Result};
pub use linalg::{Element, Operator, SparseMatrix};
pub use minimize::{
    Closures, Iteration, Metric, MinimizeMethod, MinimizeOptions, MinimizeResult, Objective,
    least_squares, minimize,
};
pub use nnls::{
    Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, RidgeRule, Smoothing, bvls, bvls_batch,
    bvls_gram, bvls_gram_batch, lawson_hanson, nnls, nnls_batch, nnls_gram, nnls_gram_batch,
};
pub use runtime::interrupt::interruptible;
pub use runtime::pool::{get_num_threads, set_num_threads};
pub use runtime::progress::Progress;
pub use runtime::simd::instruction_set;
pub use sets::{DykstraOptions, DykstraResult, dykstra};
pub use sphere::{
    Acceleration, SphereBatch, SphereMethod, SphereOptions, SphereResult, maximize_on_sphere,
    maximize_on_sphere_batch, minimize_on_sphere, minimize_on_sphere_batch, trust_region,
    trust_region_batch,
};
pub use status::Status;

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Manual;
