//! Matrices and comparisons that the unit tests share.

use ndarray::Array2;

use super::{Panel, SparseMatrix, random};

/// A matrix whose entries are about standard normal, and always the same for a `seed`.
pub fn random_matrix(seed: u64, (m, n): (usize, usize)) -> Array2<f64> {
    let mut entries = vec![0.0; m * n];
    random::direction(seed, &mut entries);
    Array2::from_shape_vec((m, n), entries).unwrap() * ((m * n) as f64).sqrt()
}

/// A random matrix of the given rank.
pub fn random_of_rank(seed: u64, (m, n): (usize, usize), rank: usize) -> Array2<f64> {
    random_matrix(seed, (m, rank)).dot(&random_matrix(!seed, (rank, n)))
}

/// The positive definite matrix Kᵢⱼ = 2^−|i − j|, whose determinant is (3/4)ⁿ⁻¹.
pub fn toeplitz(n: usize) -> Array2<f64> {
    Array2::from_shape_fn((n, n), |(i, j)| 0.5f64.powi(i.abs_diff(j) as i32))
}

pub fn to_panel(a: &Array2<f64>) -> Panel {
    let mut panel = Panel::zeros(a.nrows(), a.ncols()).unwrap();
    a.indexed_iter().for_each(|((i, j), &entry)| panel[j][i] = entry);
    panel
}

pub fn to_array(panel: &Panel) -> Array2<f64> {
    Array2::from_shape_fn((panel.rows(), panel.columns()), |(i, j)| panel[j][i])
}

pub fn to_sparse(a: &Array2<f64>) -> SparseMatrix {
    let entries = || a.indexed_iter().map(|((i, j), &entry)| (i, j, entry));
    SparseMatrix::from_entries(a.dim(), || entries().filter(|entry| entry.2 != 0.0)).unwrap()
}

/// Asserts that two sequences have the same length, and differ nowhere by more than `tol`.
#[track_caller]
pub fn assert_close<'a>(
    found: impl IntoIterator<Item = &'a f64>,
    expected: impl IntoIterator<Item = &'a f64>,
    tol: f64,
) {
    let (found, expected) = (Vec::from_iter(found), Vec::from_iter(expected));
    assert_eq!(found.len(), expected.len());
    for (k, (found, expected)) in found.into_iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tol, "entry {k} is {found}, not {expected}");
    }
}
