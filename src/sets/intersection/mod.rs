//! Projection onto an intersection of sets.

pub(crate) mod any_length;
pub(crate) mod cut;
pub(crate) mod cycles;
pub(crate) mod dykstra;
pub(crate) mod merge;
pub(crate) mod planned;
pub(crate) mod quadratic_cut;
pub(crate) mod run;
pub(crate) mod sensitivity;
