//! Nearest feasible points, exactly, for one problem or a million at once.
//!
//! | To | Use |
//! |---|---|
//! | solve nonnegative least squares | [`nnls`], [`nnls_batch`], [`Nnls`] |
//! | control threads, or stop a long call | [`set_num_threads`], [`interruptible`] |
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

mod batch;
mod error;
mod linalg;
mod nnls;
mod runtime;
mod status;

pub use batch::{Element, Input, NanPolicy};
pub use error::{Error, Result};
pub use nnls::{Nnls, NnlsBatch, NnlsMethod, NnlsOptions, NnlsResult, nnls, nnls_batch};
pub use runtime::interrupt::interruptible;
pub use runtime::pool::{get_num_threads, set_num_threads};
pub use status::Status;
