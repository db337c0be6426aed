//! The services that the solvers need from the process that hosts them.
//!
//! - [`parallel`] is the parallel loop, whose results do not depend on the number of threads.
//! - [`short_loops`] keeps short, repeated parallel loops fast on a busy machine.
//! - [`pool`] holds the thread count and the worker threads.
//! - [`interrupt`] lets the caller stop a long call.
//! - [`progress`] records how far a call has got.
//! - [`memory`] allocates with an error, not an abort, on failure.
//! - [`simd`] chooses the instruction set.

pub(crate) mod interrupt;
pub(crate) mod memory;
pub(crate) mod parallel;
pub(crate) mod pool;
pub(crate) mod progress;
pub(crate) mod short_loops;
pub(crate) mod simd;
