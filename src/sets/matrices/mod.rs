//! Sets of matrices.

pub(crate) mod correlations;
pub(crate) mod dominant;
pub(crate) mod nuclear;
pub(crate) mod symmetric;
pub(crate) mod transport;
