//! Projections of vectors with ties and zeros, and their derivatives.

use ndarray::{Array1, Array2, Ix1};
use nearpoint::NanPolicy::Propagate;
use nearpoint::derivatives::{self, Upstream};
use nearpoint::sets::{self, L1Ball, Polyhedron, Simplex};

use super::{Batch, SCALES, is_optimal_on_steps, is_within, pairs, unscaled, vectors};
use crate::common::uniform;

/// Lengths for each of the simplex's three methods, with and without a partial register.
const LENGTHS: [usize; 8] = [1, 2, 5, 32, 33, 64, 101, 643];

/// Whether y = max(x − τ, 0) for some τ, with Σy = total.
fn is_thresholded(x: &Array1<f64>, y: &Array1<f64>, total: f64) -> bool {
    let threshold = (x - y).fold(f64::MIN, |most, &cut| most.max(cut));
    is_within(&(x.mapv(|x| (x - threshold).max(0.0)) - y), 1e-14)
        && y.iter().all(|y| y.is_sign_positive())
        && (y.sum() - total).abs() < 1e-12
}

#[test]
fn simplices_and_l1_balls() {
    for ((n, scale), total) in pairs(&pairs(&LENGTHS, &SCALES), &[0.0, 1.0]) {
        let case = format!("length {n}, scale {scale:e}, total {total}");
        let batch = Batch::new(&vectors(n), &[scale]);
        let x = batch.with_nan(Array1::clone);
        let found = sets::project(&Simplex::new(total * scale).unwrap(), &x, Propagate).unwrap();
        for (k, x, _) in batch.solved(&found.status, &case) {
            assert!(is_thresholded(x, &unscaled(&found.x, k, scale), total), "{case}, item {k}");
        }
        let found = sets::project(&L1Ball::new(total * scale).unwrap(), &x, Propagate).unwrap();
        for (k, x, _) in batch.solved(&found.status, &case) {
            let y = unscaled::<Ix1>(&found.x, k, scale);
            assert!(is_thresholded(&x.abs(), &y.abs(), x.abs().sum().min(total)), "{case}, {k}");
            assert!((x * y).iter().all(|&product| product >= 0.0), "{case}, item {k}");
        }
    }
}

#[test]
fn a_simplex_gives_no_weight_to_minus_infinity() {
    for n in LENGTHS {
        let is_kept = |(k, j): (usize, usize)| j % (k + 1) == k % n;
        let x = Array2::from_shape_fn((n.min(19), n), |at| f64::from(is_kept(at)).ln());
        let found = sets::project(&Simplex::new(1.0).unwrap(), &x, Propagate).unwrap();
        for (k, x) in x.rows().into_iter().enumerate() {
            let expected = x.exp() / x.exp().sum();
            assert!(is_within(&(unscaled::<Ix1>(&found.x, k, 1.0) - expected), 1e-15), "{n}, {k}");
        }
    }
}

/// The Jacobian removes the mean on the support, and is zero elsewhere.
#[test]
fn the_derivative_on_a_face_of_the_simplex() {
    for (n, total) in pairs(&LENGTHS, &[0.0, 1.0]) {
        let set = Simplex::new(total).unwrap();
        let batch = Batch::new(&vectors(n), &SCALES);
        let (x, v) = (batch.with_nan(Array1::clone), uniform(n, 5));
        let nearest = sets::project(&set, &x, Propagate).unwrap();
        let upstream = batch.stack(|_, _| v.clone());
        let found = derivatives::project(&set, &x, Upstream::new(&nearest.x, &upstream)).unwrap();
        for (k, _, _) in batch.solved(&nearest.status, "simplex") {
            let support = unscaled::<Ix1>(&nearest.x, k, 1.0).mapv(|y| f64::from(y > 0.0));
            let expected = (&v - support.dot(&v) / support.sum().max(1.0)) * support;
            assert!(is_within(&(unscaled::<Ix1>(&found.x, k, 1.0) - expected), 1e-14), "{n}, {k}");
        }
    }
}

/// The rows say 0 ≤ x₁ ≤ … ≤ xₙ twice over, and the last is zero.
#[test]
fn a_polyhedron_with_repeated_rows() {
    for n in [2, 5, 19] {
        let rows = Array2::from_shape_fn((2 * n + 1, n), |(i, j)| {
            f64::from(i < 2 * n) * (f64::from(j == i / 2) - f64::from(j + 1 == i / 2))
        });
        let set = Polyhedron::new(&rows, 0.0, f64::INFINITY).unwrap();
        let batch = Batch::new(&vectors(n), &SCALES);
        let x = batch.with_nan(Array1::clone);
        for lightest in [1.0, 0.1, 1e-20] {
            let case = format!("length {n}, lightest weight {lightest:e}");
            let weights = Array1::from_shape_fn(n, |j| [1.0, lightest][j % 2]);
            let found = sets::project_weighted(&set, &x, &weights, Propagate).unwrap();
            for (k, x, scale) in batch.solved(&found.status, &case) {
                let y = unscaled::<Ix1>(&found.x, k, scale);
                assert!(is_optimal_on_steps(&y, &((&y - x) * &weights), 1e-12), "{case}, item {k}");
            }
        }
    }
}
