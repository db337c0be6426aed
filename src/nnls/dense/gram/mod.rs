//! The fast methods on the Gram matrix AᵀA, and the check of their answers.

pub(crate) mod active_set;
pub(crate) mod certify;
pub(crate) mod pivoted;
pub(crate) mod updated;
