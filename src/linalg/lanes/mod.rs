//! Linear algebra on several small problems at once, one in each SIMD lane.

pub(crate) mod interleave;
pub(crate) mod jacobi;
