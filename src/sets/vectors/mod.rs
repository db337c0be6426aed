//! Sets of vectors. Each file opens with the set and its projection.
//!
//! - `ball`: ‖x − c‖ ≤ r.
//! - `bounded_l1`: Σ|xⱼ| ≤ radius within a box.
//! - `box_set`: lower ≤ x ≤ upper, entry by entry.
//! - `cone`: x = Gc with c ≥ 0, for a matrix of generators G.
//! - `ellipsoid`: the crate's `Ellipsoid` as a set.
//! - `knapsack`: the threshold search for `bounded_l1` and the weighted simplex.
//! - `l1_ball`: Σ|xⱼ| ≤ radius.
//! - `monotone`: x₁ ≤ … ≤ xₙ or the reverse, alone or between two numbers.
//! - `plane`: a·x ≤ b and a·x = b.
//! - `polyhedron`: lower ≤ Ax ≤ upper, and Ax = b.
//! - `second_order`: ‖z‖ ≤ t for x = (t, z).
//! - `simplex`: x ≥ 0 with Σxⱼ = total.

pub(crate) mod ball;
pub(crate) mod bounded_l1;
pub(crate) mod box_set;
pub(crate) mod cone;
pub(crate) mod ellipsoid;
mod knapsack;
pub(crate) mod l1_ball;
pub(crate) mod monotone;
pub(crate) mod plane;
pub(crate) mod polyhedron;
pub(crate) mod second_order;
pub(crate) mod simplex;
