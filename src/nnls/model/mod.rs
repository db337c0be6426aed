//! The problem that the methods solve: its objective, its constraints and its units.

pub(crate) mod constraints;
pub(crate) mod item;
pub(crate) mod kkt;
pub(crate) mod objective;
pub(crate) mod penalty;
pub(crate) mod polyhedron;
pub(crate) mod roughness;
pub(crate) mod scales;
pub(crate) mod weights;
