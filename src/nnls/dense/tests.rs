//! Tests that the answers of the fast methods pass the full acceptance test, and that a resumed
//! solve agrees with a fresh one.

use ndarray::{Array1, Array2, Array3, Axis, s};

use super::{DenseSolver, DenseStorage, RightHandSide};
use crate::batch::Items;
use crate::linalg::{Panel, random, scaling};
use crate::nnls::call::request::{Call, Request};
use crate::nnls::matrix::{Dense, GramForm};
use crate::nnls::search::resumable::{Effort, Resumable};
use crate::qp::acceptance::{Acceptance, Errors};
use crate::qp::dense::{DenseQpSolver, DenseRows, Problem, WarmStart};
use crate::status::Budget;
use crate::{NnlsOptions, Status, bvls, bvls_batch, nnls, nnls_batch};

/// A random vector whose entries have mean square one.
fn noise(seed: u64, len: usize) -> Array1<f64> {
    let mut values = vec![0.0; len];
    random::direction(seed, &mut values);
    Array1::from(values) * (len as f64).sqrt()
}

/// A test matrix of the given kind: exponential decays, overlapping Gaussian peaks, random columns
/// in very unequal units, or random entries with one row 1e6 times larger.
fn matrix(kind: u64, (m, n): (usize, usize)) -> Array2<f64> {
    let entries = noise(kind, m * n);
    Array2::from_shape_fn((m, n), |(i, j)| {
        let (t, place) = ((i + 1) as f64 / m as f64, j as f64 / n as f64);
        match kind {
            0 => (-t * 1e3f64.powf(1.0 - place)).exp(),
            1 => (-((t - place) * 8.0).powi(2)).exp(),
            2 => entries[i * n + j].abs() * 1e12f64.powf(place - 0.5),
            _ => entries[i * n + j] * if i == 0 { 1e6 } else { 1.0 },
        }
    })
}

/// Right-hand sides Ax with random x ≥ 0, one in each row. The first is exact, and the others have
/// more and more noise.
fn mixtures(a: &Array2<f64>, count: usize) -> Array2<f64> {
    let mut all = Array2::zeros((count, a.nrows()));
    for (item, mut b) in all.rows_mut().into_iter().enumerate() {
        let shares = noise(100 + item as u64, a.ncols()).mapv(|share| share.max(0.0));
        b.assign(&a.dot(&(shares / a.ncols() as f64)));
        b *= &(noise(200 + item as u64, a.nrows()) * (1e-3 * item as f64) + 1.0);
    }
    all
}

/// The acceptance test of x, with the residual and multiplier of the general solver.
fn errors(a: &Array2<f64>, b: &[f64], x: &[f64], range: [f64; 2], total: Option<f64>) -> Errors {
    let (m, n) = a.dim();
    let mut columns = Panel::zeros(m, n).unwrap();
    a.indexed_iter().for_each(|((i, j), &entry)| columns[j][i] = entry);
    let [mut padded_b, mut padded_x] = [m, n].map(|len| Panel::zeros(len, 1).unwrap());
    padded_b[0][..m].copy_from_slice(b);
    padded_x[0][..n].copy_from_slice(x);
    let limits = Vec::from_iter(total.map(|total| [total; 2]));
    let mut c = DenseRows::default();
    c.load((limits.len(), n), |_, row| row[..n].fill(1.0)).unwrap();
    let ones = vec![1.0; n];
    let problem = Problem {
        a: &super::stacked::Stacked {
            columns: &columns,
            powers: &ones,
            penalty: None,
            lengths: &ones,
        },
        rows: columns.stride(),
        b: &padded_b[0],
        linear: &[],
        norms: &Vec::from_iter((0..n).map(|j| scaling::norm(&columns[j]))),
        bounds: &vec![range; n],
        c: &c,
        limits: &limits,
    };
    let mut solver = DenseQpSolver::default();
    solver.solve(&problem, WarmStart::at(&padded_x[0]), &mut Budget::new(1000)).unwrap();
    let (r, y) = (solver.acceptance().tested_residual(), solver.acceptance().multipliers());
    let multipliers = &mut |_: [&[f64]; 2], out: &mut [f64]| {
        out.copy_from_slice(y);
        Ok(())
    };
    let tested = problem.for_acceptance();
    Acceptance::default().test(&tested, &padded_x[0], Some(r), multipliers).unwrap()
}

#[test]
fn the_answers_of_the_fast_methods_pass_the_acceptance_test() {
    const ITEMS: usize = 24;
    // These shapes reach the lanes, the active-set method on the Gram matrix, and block pivoting.
    for (kind, shape) in (0..4).flat_map(|kind| [(20, 5), (30, 40), (150, 90)].map(|s| (kind, s))) {
        let a = matrix(kind, shape);
        let b = mixtures(&a, ITEMS);
        let stack = Array3::from_shape_fn((ITEMS, shape.0, shape.1), |(_, i, j)| a[[i, j]]);
        // Powers of four, so that the weighted rows are exact.
        let roots = Array2::from_shape_fn(b.dim(), |(item, i)| f64::from(1 << ((item + i) % 3)));
        let weights = &roots * &roots;
        let plain = NnlsOptions::default;
        let (cone, box_) = ([0.0, f64::INFINITY], [-0.01, 0.05]);
        let fits = [
            ("plain", nnls_batch(&a, &b, &plain()), cone, None),
            ("stack", nnls_batch(&stack, &b, &plain()), cone, None),
            ("weighted", nnls_batch(&a, &b, &plain().weights(&weights)), cone, None),
            ("total", nnls_batch(&a, &b, &plain().total(1.0)), cone, Some(1.0)),
            ("bounds", bvls_batch(&a, &b, box_[0], box_[1], &plain()), box_, None),
        ];
        for (name, fit, range, total) in fits {
            let fit = fit.unwrap();
            assert!(fit.status.iter().all(|status| status.converged()));
            for item in 0..ITEMS {
                let roots =
                    roots.row(item).mapv(|root| if name == "weighted" { root } else { 1.0 });
                let (a, b) = (&a * &roots.view().insert_axis(Axis(1)), &b.row(item) * &roots);
                let x = fit.x.slice(s![item, ..]).to_vec();
                let errors = errors(&a, &b.to_vec(), &x, range, total);
                assert!(errors.are_acceptable(), "{name}, {kind}, {shape:?}, {item}: {errors:?}");
            }
        }
    }
}

/// Hands `work` a resumable solver for x ≥ 0.
fn with_solver(a: &Array2<f64>, b: &Array1<f64>, work: impl FnOnce(&mut DenseSolver<'_, '_>)) {
    let options = NnlsOptions::default();
    let call = Call { b: b.into(), bounds: None, options: &options };
    let request = Request::new(["A", "b"], a.dim(), call).unwrap();
    let mut matrix = Dense::default();
    matrix.load(&Items::matrices("A", a.into()).unwrap(), 0, GramForm::Whole).unwrap();
    let [mut padded, mut correlations] = [b.len(), a.ncols()].map(|n| Panel::zeros(n, 1).unwrap());
    request.b.read(0, &mut padded[0]);
    let size = scaling::moderate(&mut padded[0]).unwrap();
    matrix.columns.vectors().dots_with_all(&padded, &mut correlations);
    let mut storage = DenseStorage::default();
    storage.reset(&matrix, &request).unwrap();
    storage.read(&matrix, &request, 0).unwrap();
    let target = RightHandSide { b: &padded[0], size, correlations: &correlations[0] };
    let mut x = vec![0.0; a.ncols()];
    work(&mut DenseSolver::new(&mut storage, &matrix, &request, target, [&mut x, &mut []]));
}

#[test]
fn a_resumed_solve_agrees_with_a_fresh_one() {
    for kind in 0..4 {
        let a = matrix(kind, (30, 12));
        let b = mixtures(&a, 9).row(8).to_owned();
        let roots = noise(7, 30).mapv(f64::exp);
        let weights = &roots * &roots;
        let (lower, upper) = ([-0.02; 12], [0.1; 12]);
        with_solver(&a, &b, |solver| {
            let check = |solver: &mut DenseSolver<'_, '_>, fresh: f64| {
                let fit = solver.solve(Effort::Final, None).unwrap();
                assert_eq!(fit.evidence.status, Status::Converged);
                assert!((fit.rnorm - fresh).abs() <= 1e-9 * fresh, "kind {kind}");
                assert_eq!(solver.solve(Effort::Final, None).unwrap().evidence.iterations, 0);
            };
            let options = NnlsOptions::default();
            check(solver, nnls(&a, &b, &options).unwrap().rnorm);
            solver.set_weights(roots.as_slice().unwrap(), GramForm::Whole).unwrap();
            let options = options.weights(&weights);
            check(solver, nnls(&a, &b, &options).unwrap().rnorm);
            solver.set_bounds(&lower, &upper).unwrap();
            check(solver, bvls(&a, &b, &lower, &upper, &options).unwrap().rnorm);
            solver.set_ridge(0.01).unwrap();
            check(solver, bvls(&a, &b, &lower, &upper, &options.ridge(0.01)).unwrap().rnorm);
        });
    }
}

#[test]
fn a_cutoff_ends_a_solve_only_below_it() {
    let a = matrix(1, (30, 12));
    let b = mixtures(&a, 9).row(8).to_owned();
    let best = nnls(&a, &b, &NnlsOptions::default()).unwrap();
    let loose = 0.7 * b.dot(&b).sqrt();
    with_solver(&a, &b, |solver| {
        let early = solver.solve(Effort::Final, Some(loose)).unwrap();
        assert_eq!(early.evidence.status, Status::Stopped);
        assert!(early.rnorm < loose && early.evidence.iterations < best.iterations);
        let last = solver.solve(Effort::Final, Some(0.5 * best.rnorm)).unwrap();
        assert_eq!(last.evidence.status, Status::Converged);
        assert!((last.rnorm - best.rnorm).abs() <= 1e-12 * best.rnorm);
    });
}
