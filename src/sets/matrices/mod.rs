//! Sets of matrices, under the Frobenius norm. Each file opens with the set and its projection.
//!
//! - `correlations`: semidefinite matrices with a unit diagonal, within a box, or both.
//! - `dominant`: symmetric diagonally dominant matrices, alone or within a box.
//! - `nuclear`: matrices whose singular values sum to at most a radius.
//! - `symmetric`: X = Xᵀ (alone or within a box), Xᵢᵢ = 1, and X ⪰ floor·I.
//! - `transport`: nonnegative matrices with given row and column sums, alone or within a box.

pub(crate) mod correlations;
pub(crate) mod dominant;
pub(crate) mod nuclear;
pub(crate) mod symmetric;
pub(crate) mod transport;
