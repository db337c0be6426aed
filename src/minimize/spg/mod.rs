//! The directions of the spectral projected gradient method.

pub(crate) mod inexact;
pub(crate) mod metric;
pub(crate) mod steps;
