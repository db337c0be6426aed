//! Sets of vectors.

pub(crate) mod ball;
pub(crate) mod box_set;
pub(crate) mod cone;
pub(crate) mod ellipsoid;
pub(crate) mod monotone;
pub(crate) mod plane;
pub(crate) mod polyhedron;
pub(crate) mod second_order;
pub(crate) mod simplex;
