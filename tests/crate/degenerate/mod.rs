//! Every SIMD kernel on degenerate input, where instruction sets are most likely to differ.
//!
//! Zeros, ties and dependent columns make a kernel divide 0 by 0 in some lanes. Each batch also
//! mixes scales, holds items with a NaN, and has an odd length, so that its last register is padded.
//! Answers are checked by optimality conditions or closed forms, never by the crate.
//!
//! `make test-simd` and `make test-arm` repeat these tests on the other instruction sets.

mod ellipsoids;
mod least_squares;
mod matrix_sets;
mod spheres;
mod vector_sets;

use ndarray::{Array, Array1, Array2, ArrayD, ArrayRef, ArrayRef2, Axis, Dimension};
use nearpoint::Status;

use crate::common::uniform;

const SCALES: [f64; 3] = [1.0, 1e-100, 1e100];

/// Problems of unit size, each with the factor by which the solver gets it. An item without a
/// factor gets a NaN instead.
struct Batch<T>(Vec<(T, Option<f64>)>);

impl<T: Clone> Batch<T> {
    /// Each problem at each scale.
    fn new(problems: &[T], scales: &[f64]) -> Self {
        Self::among_nan(pairs(problems, scales))
    }

    /// Each problem at one of the scales in turn, for a long list.
    fn in_turn(problems: &[T]) -> Self {
        Self::among_nan(problems.iter().cloned().zip(SCALES.into_iter().cycle()).collect())
    }

    /// Puts NaN items in the first lane and among the others, and makes the length odd.
    fn among_nan(items: Vec<(T, f64)>) -> Self {
        let mut items: Vec<_> =
            items.into_iter().map(|(item, scale)| (item, Some(scale))).collect();
        items.insert(0, (items[0].0.clone(), None));
        items.insert(3, (items[items.len() - 1].0.clone(), None));
        if items.len() % 2 == 0 {
            items.push(items[1].clone());
        }
        Self(items)
    }

    /// Stacks `part(problem, factor)` along a new first axis.
    fn stack<D: Dimension>(&self, part: impl Fn(&T, f64) -> Array<f64, D>) -> ArrayD<f64> {
        let parts: Vec<_> =
            self.0.iter().map(|(problem, scale)| part(problem, scale.unwrap_or(1.0))).collect();
        let views: Vec<_> = parts.iter().map(|part| part.view().into_dyn()).collect();
        ndarray::stack(Axis(0), &views).unwrap()
    }

    /// Stacks `part(problem)` times its factor, with one NaN in each item that has no factor.
    fn with_nan<D: Dimension>(&self, part: impl Fn(&T) -> Array<f64, D>) -> ArrayD<f64> {
        let mut all = self.stack(|problem, scale| part(problem) * scale);
        for (mut item, _) in all.outer_iter_mut().zip(&self.0).filter(|(_, item)| item.1.is_none())
        {
            let middle = item.len() / 2;
            *item.iter_mut().nth(middle).unwrap() = f64::NAN;
        }
        all
    }

    /// Requires that exactly the NaN items were skipped, and that all others converged. Returns the
    /// position, the problem and the factor of those.
    #[track_caller]
    fn solved(&self, status: &ArrayD<Status>, case: &str) -> Vec<(usize, &T, f64)> {
        for (k, (_, scale)) in self.0.iter().enumerate() {
            let expected = scale.map_or(Status::Skipped, |_| Status::Converged);
            assert_eq!(status[k], expected, "{case}, item {k}");
        }
        let items = self.0.iter().enumerate();
        items.filter_map(|(k, (problem, scale))| Some((k, problem, (*scale)?))).collect()
    }
}

/// Item k of a result, divided by its factor.
fn unscaled<D: Dimension>(all: &ArrayD<f64>, k: usize, scale: f64) -> Array<f64, D> {
    all.index_axis(Axis(0), k).into_dimensionality::<D>().unwrap().mapv(|x| x / scale)
}

/// Whether every magnitude is at most `bound`, which is false for NaN.
fn is_within<D: Dimension>(values: &ArrayRef<f64, D>, bound: f64) -> bool {
    values.iter().all(|x| x.abs() <= bound)
}

/// Whether A + slack·I is positive definite, by elimination.
fn is_semidefinite(a: &ArrayRef2<f64>, slack: f64) -> bool {
    let n = a.nrows();
    let mut a = a.to_owned() + Array2::<f64>::eye(n) * slack;
    (0..n).all(|k| {
        for (i, j) in (k + 1..n).flat_map(|i| (k + 1..n).map(move |j| (i, j))) {
            a[(i, j)] -= a[(i, k)] * a[(k, j)] / a[(k, k)];
        }
        a[(k, k)] > 0.0
    })
}

/// Zeros of both signs, ties, a unit vector, and one ordinary vector.
fn vectors(n: usize) -> Vec<Array1<f64>> {
    let from = |entry: &dyn Fn(usize) -> f64| (0..n).map(entry).collect();
    vec![
        from(&|_| 0.0),
        from(&|j| [-0.0, 0.0][j % 2]),
        from(&|_| 1.0),
        from(&|_| -1.0),
        from(&|j| [2.0, -2.0, 0.0][j % 3]),
        from(&|j| f64::from(j + 1 == n)),
        uniform(n, 1),
    ]
}

/// Symmetric matrices with zero or repeated eigenvalues of either sign, and one ordinary matrix.
fn symmetric_matrices(n: usize) -> Vec<Array2<f64>> {
    let from = |entry: &dyn Fn(usize, usize) -> f64| {
        Array2::from_shape_fn((n, n), |(i, j)| entry(i.min(j), i.max(j)))
    };
    let random = uniform((n, n), 2);
    vec![
        from(&|_, _| 0.0),
        from(&|i, j| f64::from(i == j)),
        from(&|i, j| -f64::from(i == j)),
        from(&|_, _| 1.0),
        from(&|_, _| -1.0),
        from(&|i, j| if i == j { [-1.0, 0.0, 2.0][i % 3] } else { -0.0 }),
        from(&|i, j| f64::from(j - i <= 1)),
        from(&|i, j| if i == 0 { 0.0 } else { random[(i, j)] }),
        from(&|i, j| random[(i, j)]),
    ]
}

/// Every pair of one from each list.
fn pairs<A: Clone, B: Clone>(first: &[A], second: &[B]) -> Vec<(A, B)> {
    first.iter().flat_map(|a| second.iter().map(|b| (a.clone(), b.clone()))).collect()
}

/// Whether x minimises a convex function with this gradient over the nondecreasing vectors whose
/// entries are not negative. That cone is generated by the steps (0, …, 0, 1, …, 1).
fn is_optimal_on_steps(x: &Array1<f64>, gradient: &Array1<f64>, tol: f64) -> bool {
    let mut slope = 0.0;
    (0..x.len()).rev().all(|j| {
        slope += gradient[j];
        let step = x[j] - if j == 0 { 0.0 } else { x[j - 1] };
        step >= -tol && slope >= -tol && step.min(slope) <= tol
    })
}
