//! The crate through its public interface, as one binary so that it links once.

mod common;
mod degenerate;
mod derivatives;
mod ellipsoid;
mod nnls;
mod sets;
mod spg;
mod sphere;
