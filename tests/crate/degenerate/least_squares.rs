//! Least squares in lanes, on the Gram matrix, by QR and under constraints, and its derivative.

use ndarray::{Array1, Array2, Axis, Ix1, Ix2};
use nearpoint::derivatives::{self, Argument, Upstream};
use nearpoint::sets::{self, BoxSet, Monotone};
use nearpoint::{
    MinimizeMethod, MinimizeOptions, NanPolicy, NnlsMethod, NnlsOptions, bvls_batch, least_squares,
    nnls_batch, nnls_gram_batch,
};

use super::{Batch, SCALES, is_optimal_on_steps, pairs, unscaled, vectors};
use crate::common::{norm, uniform};

/// Tall and wide shapes, on both sides of the 16 and 48 columns up to which lanes are used.
const SHAPES: [(usize, usize); 6] = [(1, 1), (7, 3), (3, 6), (19, 16), (27, 17), (13, 49)];
const NONNEGATIVE: [f64; 2] = [0.0, f64::INFINITY];

/// Matrices with zero, equal, opposite and nearly dependent columns, and one ordinary matrix.
fn matrices((m, n): (usize, usize)) -> Vec<Array2<f64>> {
    let from =
        |entry: &dyn Fn(usize, usize) -> f64| Array2::from_shape_fn((m, n), |(i, j)| entry(i, j));
    let random = uniform((m, n), 3);
    vec![
        from(&|_, _| 0.0),
        from(&|_, _| 1.0),
        from(&|i, j| f64::from(i == j)),
        from(&|i, j| if j == n / 2 { 0.0 } else { random[(i, j)] }),
        from(&|i, j| random[(i, j / 2)]),
        from(&|i, j| random[(i, j / 2)] * [1.0, -1.0][j % 2]),
        from(&|i, j| (-(i as f64) / (1.0 + j as f64)).exp()),
        from(&|i, j| random[(i, j)]),
    ]
}

fn options<'a>() -> NnlsOptions<'a> {
    NnlsOptions::default().nan_policy(NanPolicy::Propagate)
}

/// Whether x meets the KKT conditions to `tol`, within the bounds and with Σx = `total` if given.
fn is_optimal(
    (a, b, x): (&Array2<f64>, &Array1<f64>, &Array1<f64>),
    [lower, upper]: [f64; 2],
    total: Option<f64>,
    tol: f64,
) -> bool {
    let gradient = a.t().dot(&(a.dot(x) - b));
    let norms = a.map_axis(Axis(0), |column| norm(&column));
    let slack = tol * (norm(b) + norms.dot(&x.abs())) * &norms;
    // The interval in which the multiplier of the total must lie.
    let [mut least, mut most] = total.map_or([0.0; 2], |_| [f64::MIN, f64::MAX]);
    for j in 0..x.len() {
        if x[j] > lower {
            least = least.max(gradient[j] - slack[j]);
        }
        if x[j] < upper {
            most = most.min(gradient[j] + slack[j]);
        }
    }
    least <= most
        && x.iter().all(|x| x.is_finite() && (lower..=upper).contains(x))
        && total.is_none_or(|total| (x.sum() - total).abs() <= tol * total)
}

#[test]
fn one_matrix_for_all_items() {
    for shape in SHAPES {
        let batch = Batch::new(&vectors(shape.0), &SCALES);
        let b = batch.with_nan(Array1::clone);
        for (kind, a) in matrices(shape).iter().enumerate() {
            for method in [NnlsMethod::Auto, NnlsMethod::ActiveSet] {
                let case = format!("{shape:?}, matrix {kind}, {method:?}");
                let fit = nnls_batch(a, &b, &options().method(method)).unwrap();
                for (k, b, scale) in batch.solved(&fit.status, &case) {
                    let x = unscaled(&fit.x, k, scale);
                    assert!(is_optimal((a, b, &x), NONNEGATIVE, None, 1e-12), "{case}, item {k}");
                    let error = fit.rnorm[k] / scale - norm(&(a.dot(&x) - b));
                    assert!(error.abs() <= 1e-12 * (norm(b) + x.sum()), "{case}, item {k}");
                }
            }
        }
    }
}

#[test]
fn a_matrix_for_each_item_with_bounds_or_a_total() {
    for shape in SHAPES {
        let batch = Batch::in_turn(&pairs(&matrices(shape), &vectors(shape.0)));
        // A and b are scaled together, which leaves x as it is.
        let a = batch.stack(|(a, _), scale| a * scale);
        let b = batch.with_nan(|(_, b)| b.clone());
        for (bounds, total) in
            [(NONNEGATIVE, None), (NONNEGATIVE, Some(1.0)), ([-0.5, 0.0], None), ([0.5; 2], None)]
        {
            let case = format!("{shape:?}, {bounds:?}, {total:?}");
            let mut options = options();
            options.total = total;
            let fit = if bounds == NONNEGATIVE {
                nnls_batch(&a, &b, &options).unwrap()
            } else {
                bvls_batch(&a, &b, bounds[0], bounds[1], &options).unwrap()
            };
            for (k, (a, b), _) in batch.solved(&fit.status, &case) {
                let x = unscaled(&fit.x, k, 1.0);
                assert!(is_optimal((a, b, &x), bounds, total, 1e-12), "{case}, item {k}");
            }
        }
    }
}

#[test]
fn weights_that_leave_out_rows() {
    for shape @ (m, _) in SHAPES {
        let kept = [1, 2, m].map(|period| (0..m).map(|i| f64::from(i % period == 0)).collect());
        let batch: Batch<(_, Array1<f64>)> = Batch::new(&pairs(&vectors(m)[2..], &kept), &SCALES);
        let b = batch.with_nan(|(b, _)| b.clone());
        // The NaN must have a weight, or its row would be left out.
        let weights = batch.stack(|(_, kept), _| kept.clone()) + b.mapv(|b| f64::from(b.is_nan()));
        for (kind, a) in matrices(shape).iter().enumerate() {
            let case = format!("{shape:?}, matrix {kind}");
            let fit = nnls_batch(a, &b, &options().weights(&weights)).unwrap();
            for (k, (b, kept), scale) in batch.solved(&fit.status, &case) {
                let a = a * &kept.view().insert_axis(Axis(1));
                let problem = (&a, &(b * kept), &unscaled(&fit.x, k, scale));
                assert!(is_optimal(problem, NONNEGATIVE, None, 1e-12), "{case}, item {k}");
            }
        }
    }
}

#[test]
fn singular_gram_matrices() {
    for shape in SHAPES {
        let batch = Batch::new(&vectors(shape.0), &SCALES);
        for (kind, a) in matrices(shape).iter().enumerate().take(5) {
            let case = format!("{shape:?}, matrix {kind}");
            let atb = batch.with_nan(|b| a.t().dot(b));
            let fit = nnls_gram_batch(&a.t().dot(a), &atb, &options()).unwrap();
            for (k, b, scale) in batch.solved(&fit.status, &case) {
                let x = unscaled(&fit.x, k, scale);
                assert!(is_optimal((a, b, &x), NONNEGATIVE, None, 1e-12), "{case}, item {k}");
            }
        }
    }
}

#[test]
fn constraints_that_all_meet_at_the_origin() {
    for shape @ (m, n) in [(7, 3), (3, 6), (27, 9)] {
        let rows = sets::linear_rows(&Monotone, n).unwrap();
        let batch = Batch::new(&vectors(m), &SCALES);
        let b = batch.with_nan(Array1::clone);
        for (kind, a) in matrices(shape).iter().enumerate() {
            let case = format!("{shape:?}, matrix {kind}");
            let fit = nnls_batch(a, &b, &options().subject_to(&rows)).unwrap();
            for (k, b, scale) in batch.solved(&fit.status, &case) {
                let x: Array1<f64> = unscaled(&fit.x, k, scale);
                let gradient = a.t().dot(&(a.dot(&x) - b));
                assert!(is_optimal_on_steps(&x, &gradient, 1e-10), "{case}, item {k}");
            }
        }
    }
}

/// x is homogeneous of degree 1 in b and −1 in A. By Euler's theorem, the derivatives of Σx along b
/// and along A are then Σx and −Σx.
#[test]
fn derivatives_meet_eulers_identity() {
    let shape = (11, 5);
    let batch = Batch::new(&pairs(&matrices(shape)[..5], &vectors(shape.0)), &SCALES);
    let a = batch.stack(|(a, _), _| a.clone());
    let b = batch.with_nan(|(_, b)| b.clone());
    let fit = nnls_batch(&a, &b, &options()).unwrap();
    let ones = fit.x.mapv(|_| 1.0);
    let upstream = Upstream::new(&fit.x, &ones);
    let found =
        derivatives::nnls(&a, &b, &options(), upstream, &[Argument::A, Argument::B]).unwrap();
    for (k, (a, b), scale) in batch.solved(&fit.status, "derivatives") {
        let sum = unscaled::<Ix1>(&fit.x, k, scale).sum();
        let along_a = (unscaled::<Ix2>(&found[0], k, scale) * a).sum();
        let along_b = unscaled::<Ix1>(&found[1], k, 1.0).dot(b);
        assert!((along_a + sum).abs() + (along_b - sum).abs() <= 1e-12, "item {k}");
    }
}

#[test]
fn descent_methods_on_a_box() {
    let shape = (11, 5);
    let bounds = [0.0, 0.5];
    let set = BoxSet::new(bounds[0], bounds[1]).unwrap();
    let problems = pairs(&matrices(shape)[..6], &vectors(shape.0));
    for method in [MinimizeMethod::Spg, MinimizeMethod::Lbfgs] {
        for (k, (a, b)) in problems.iter().enumerate() {
            let scale = SCALES[k % SCALES.len()];
            let options = MinimizeOptions::default().method(method);
            let found = least_squares(&(a * scale), &(b * scale), &set, None, &options).unwrap();
            assert!(found.status.converged(), "{method:?}, problem {k}");
            let x = found.x.into_flat();
            assert!(is_optimal((a, b, &x), bounds, None, 1e-6), "{method:?}, problem {k}");
        }
    }
}

/// A matrix of this shape is read in place. The weights are zero, one or four.
#[test]
fn a_tall_matrix_with_weights() {
    let shape = (33_001, 8);
    let roots = Array1::from_shape_fn(shape.0, |i| (i % 3) as f64);
    let weights = &roots * &roots;
    let b = uniform((shape.0, 1), 5).remove_axis(Axis(1));
    for (kind, a) in matrices(shape).iter().enumerate().skip(3).step_by(4) {
        let fit = nearpoint::nnls(a, &b, &options().weights(&weights)).unwrap();
        let weighted = (&(a * &roots.view().insert_axis(Axis(1))), &(&b * &roots), &fit.x);
        assert!(fit.status.converged() && is_optimal(weighted, NONNEGATIVE, None, 1e-12), "{kind}");
    }
}
