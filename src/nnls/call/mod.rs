//! From the arguments of a call to its results.

pub(crate) mod api;
pub(crate) mod batch;
pub(crate) mod options;
pub(crate) mod plan;
pub(crate) mod projector;
pub(crate) mod request;
pub(crate) mod stack;
pub(crate) mod worker;
