//! Being a good guest in a process: threads, interruption and fallible allocation.

pub(crate) mod interrupt;
pub(crate) mod memory;
pub(crate) mod parallel;
pub(crate) mod pool;
pub(crate) mod progress;
