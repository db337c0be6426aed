//! The path from the arguments of a least-squares call to its results. An *item* is one problem of
//! a batch.
//!
//! - [`api`] has the public functions, and [`options`] their options and results.
//! - [`plan`] chooses the form of the matrix and the method, and [`handover`] compares their costs.
//! - [`request`] checks the other arguments, and [`stack`] pairs each item with its dense matrix.
//! - [`batch`] broadcasts the arguments, and deals the items to threads.
//! - [`worker`] prepares each matrix on one thread, and calls a solver.
//! - [`projector`] is the entry point for projections onto a cone.

pub(crate) mod api;
pub(crate) mod batch;
pub(crate) mod handover;
pub(crate) mod options;
pub(crate) mod plan;
pub(crate) mod projector;
pub(crate) mod request;
pub(crate) mod stack;
pub(crate) mod worker;
