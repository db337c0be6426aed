//! Being a good guest in a process: threads, interruption, fallible allocation and the instruction set.

pub(crate) mod interrupt;
pub(crate) mod memory;
pub(crate) mod parallel;
pub(crate) mod pool;
pub(crate) mod progress;
pub(crate) mod simd;
