//! Quadratics on spheres and balls. A zero b, or one that misses the lowest eigenvectors, is the
//! hard case.

use ndarray::{Array1, Array2};
use nearpoint::{
    NanPolicy, SparseMatrix, SphereMethod, SphereOptions, minimize_on_sphere,
    minimize_on_sphere_batch, trust_region_batch,
};

use super::{
    Batch, SCALES, is_semidefinite, is_within, pairs, symmetric_matrices, unscaled, vectors,
};
use crate::common::norm;

/// Whether (A + λI)x = −b with A + λI semidefinite, which makes x a global minimum on its sphere.
fn is_global(a: &Array2<f64>, b: &Array1<f64>, x: &Array1<f64>, multiplier: f64, tol: f64) -> bool {
    let shifted = a + Array2::<f64>::eye(x.len()) * multiplier;
    let tol = tol * x.len() as f64;
    is_within(&(shifted.dot(x) + b), tol) && is_semidefinite(&shifted, tol)
}

#[test]
fn batches_of_every_order_that_has_a_kernel() {
    let options = SphereOptions::default().nan_policy(NanPolicy::Propagate);
    for n in [1, 2, 3, 4, 7, 9, 17] {
        let batch = Batch::in_turn(&pairs(&symmetric_matrices(n), &vectors(n)));
        let a = batch.stack(|(a, _), scale| a * scale);
        let b = batch.with_nan(|(_, b)| b.clone());
        let on_sphere = minimize_on_sphere_batch(&a, &b, 1.0, &options).unwrap();
        let in_ball = trust_region_batch(&a, &b, 1.0, &options).unwrap();
        for (best, is_ball) in [(on_sphere, false), (in_ball, true)] {
            let case = format!("order {n}, ball: {is_ball}");
            for (k, (a, b), scale) in batch.solved(&best.status, &case) {
                let (x, multiplier) = (unscaled(&best.x, k, 1.0), best.multiplier[k] / scale);
                assert!(is_global(a, b, &x, multiplier, 1e-10), "{case}, item {k}");
                let is_inside = is_ball && multiplier == 0.0 && norm(&x) < 1.0;
                assert!(is_inside || (norm(&x) - 1.0).abs() < 1e-14, "{case}, item {k}");
                assert!(!is_ball || multiplier >= 0.0, "{case}, item {k}");
            }
        }
    }
}

#[test]
fn iterative_methods_in_the_hard_case() {
    let n = 11;
    for (k, (a, b)) in pairs(&symmetric_matrices(n), &vectors(n)).iter().enumerate() {
        for method in [SphereMethod::Lanczos, SphereMethod::Gradient] {
            let scale = SCALES[k % SCALES.len()];
            let options = SphereOptions::default().method(method);
            let best = minimize_on_sphere(&(a * scale), &(b * scale), 1.0, &options).unwrap();
            assert!(best.certified && (norm(&best.x) - 1.0).abs() < 1e-14, "{method:?}, {k}");
            assert!(is_global(a, b, &best.x, best.multiplier / scale, 1e-9), "{method:?}, {k}");
        }
    }
}

/// One huge diagonal entry holds its coordinate at zero, and leaves the smaller problem. Only
/// products in twice the working precision resolve that one.
#[test]
fn a_huge_entry_beside_a_degenerate_block() {
    let n = 5;
    for (k, (a, b)) in pairs(&symmetric_matrices(n), &vectors(n)).iter().enumerate() {
        let mut entries: Vec<_> = a.indexed_iter().map(|((i, j), &value)| (i, j, value)).collect();
        entries.push((n, n, 1e16));
        let sparse = SparseMatrix::from_triplets((n + 1, n + 1), &entries).unwrap();
        let longer: Array1<f64> = b.iter().copied().chain([0.0]).collect();
        let best = minimize_on_sphere(&sparse, &longer, 1.0, &SphereOptions::default()).unwrap();
        let x: Array1<f64> = best.x.iter().copied().take(n).collect();
        assert!(best.status.converged() && (norm(&x) - 1.0).abs() < 1e-14, "problem {k}");
        assert!(is_global(a, b, &x, best.multiplier, 1e-8), "problem {k}");
    }
}
