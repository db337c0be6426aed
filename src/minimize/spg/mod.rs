//! The directions of the spectral projected gradient method of Birgin, Martínez and Raydan (IMA J.
//! Numer. Anal. 23, 2003). The plain direction is P(x − λg) − x, with λ from [`steps`]. [`inexact`]
//! finds it with projections that stop early, and [`metric`] puts a matrix in the place of I/λ.

pub(crate) mod inexact;
pub(crate) mod metric;
pub(crate) mod steps;
