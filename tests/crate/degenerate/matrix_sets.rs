//! Projections of matrices with zero or repeated eigenvalues, and with tied entries.

use ndarray::{Array1, Array2, Axis, Ix2};
use nearpoint::NanPolicy::Propagate;
use nearpoint::sets::{self, ConvexSet, DiagonallyDominant, Psd, Transport};
use nearpoint::{CorrelationOptions, nearest_correlation};

use super::{Batch, SCALES, is_semidefinite, is_within, pairs, symmetric_matrices, unscaled};

/// Every order that has a kernel of its own, and one beyond them.
const ORDERS: [usize; 7] = [1, 2, 3, 4, 7, 9, 17];

/// Checks Moreau's conditions: y is in the cone, y − x is in its dual, and the two are orthogonal.
fn check_cone(
    cone: &dyn ConvexSet,
    is_in_cone: fn(&Array2<f64>) -> bool,
    is_in_dual: fn(&Array2<f64>) -> bool,
) {
    for n in ORDERS {
        let batch = Batch::new(&symmetric_matrices(n), &SCALES);
        let found = sets::project(cone, &batch.with_nan(Array2::clone), Propagate).unwrap();
        for (k, x, scale) in batch.solved(&found.status, &format!("order {n}")) {
            let y = unscaled::<Ix2>(&found.x, k, scale);
            let normal = &y - x;
            assert!(y == y.t() && is_in_cone(&y) && is_in_dual(&normal), "order {n}, item {k}");
            assert!((normal * y).sum().abs() < 1e-10, "order {n}, item {k}");
        }
    }
}

#[test]
fn the_semidefinite_cone() {
    let is_inside = |a: &Array2<f64>| is_semidefinite(a, 1e-12);
    check_cone(&Psd::new(0.0).unwrap(), is_inside, is_inside);
}

#[test]
fn the_diagonally_dominant_cone() {
    check_cone(
        &DiagonallyDominant,
        |a| (2.0 * &a.diag() - a.abs().sum_axis(Axis(1))).iter().all(|&margin| margin > -1e-11),
        |a| a.indexed_iter().all(|((i, j), x)| a[(i, i)] + a[(j, j)] > 2.0 * x.abs() - 1e-11),
    );
}

/// X is nearest to C if X − C, with some other diagonal, is semidefinite and orthogonal to X.
#[test]
fn correlation_matrices() {
    let options = CorrelationOptions::default().nan_policy(Propagate);
    for n in &ORDERS[1..] {
        let batch = Batch::new(&symmetric_matrices(*n), &[1.0, 1e-100, 3.0]);
        let mut c = batch.with_nan(Array2::clone);
        for mut item in c.outer_iter_mut().filter(|item| item.sum().is_nan()) {
            (item[[0, 1]], item[[1, 0]]) = (f64::NAN, f64::NAN);
        }
        let found = nearest_correlation(&c, &options).unwrap();
        for (k, c, scale) in batch.solved(&found.status, &format!("order {n}")) {
            let x = unscaled::<Ix2>(&found.x, k, 1.0);
            let change = &x - c * scale;
            let normal = &change - Array2::from_diag(&change.dot(&x).diag());
            assert!(x.diag().iter().all(|&one| one == 1.0), "order {n}, item {k}");
            assert!(is_semidefinite(&x, 1e-12), "order {n}, item {k}");
            assert!(is_semidefinite(&normal, 1e-9), "order {n}, item {k}");
        }
    }
}

/// Whether no mass can be moved around a cycle of rows and columns so that `plan` comes nearer to x.
/// It is the method of Floyd and Warshall, with a small charge on each arc for rounding.
fn has_no_better_cycle(x: &Array2<f64>, plan: &Array2<f64>) -> bool {
    let n = x.nrows();
    let mut cost = Array2::from_elem((2 * n, 2 * n), f64::INFINITY);
    for ((i, j), slope) in (plan - x).indexed_iter() {
        cost[(i, n + j)] = slope + 1e-11;
        if plan[(i, j)] > 1e-11 {
            cost[(n + j, i)] = 1e-11 - slope;
        }
    }
    for (via, from, to) in ndarray::indices((2 * n, 2 * n, 2 * n)) {
        cost[(from, to)] = cost[(from, to)].min(cost[(from, via)] + cost[(via, to)]);
    }
    cost.diag().iter().all(|&around| around >= 0.0)
}

#[test]
fn transport_plans_with_equal_or_zero_margins() {
    for ((n, scale), period) in pairs(&pairs(&[1, 3, 9], &SCALES), &[1, 2]) {
        let case = format!("order {n}, scale {scale:e}, period {period}");
        let margins = Array1::from_shape_fn(n, |i| f64::from(i % period == 0));
        let set = Transport::new(&(&margins * scale), &(&margins * scale)).unwrap();
        let batch = Batch::new(&symmetric_matrices(n), &[scale]);
        let found = sets::project(&set, &batch.with_nan(Array2::clone), Propagate).unwrap();
        for (k, x, _) in batch.solved(&found.status, &case) {
            let plan = unscaled::<Ix2>(&found.x, k, scale);
            for axis in [Axis(0), Axis(1)] {
                assert!(is_within(&(plan.sum_axis(axis) - &margins), 1e-12), "{case}, item {k}");
            }
            assert!(plan.iter().all(|&mass| mass >= 0.0), "{case}, item {k}");
            assert!(has_no_better_cycle(x, &plan), "{case}, item {k}");
        }
    }
}
