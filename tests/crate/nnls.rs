use ndarray::{Array2, ArrayRef1, ArrayRef2, Ix1, array, s};
use nearpoint::{
    Error, NanPolicy, Nnls, NnlsMethod, NnlsOptions, Status, interruptible, nnls, nnls_batch,
};
use proptest::prelude::*;

use crate::common::{norm, seeded, uniform};

fn using(method: NnlsMethod) -> NnlsOptions<'static> {
    let mut options = NnlsOptions::default();
    options.method = method;
    options
}

fn assert_optimal(a: &ArrayRef2<f64>, b: &ArrayRef1<f64>, x: &ArrayRef1<f64>) {
    let gradient = a.t().dot(&(a.dot(x) - b));
    let norms = a.map_axis(ndarray::Axis(0), |c| norm(&c));
    let scale = norm(b) + norms.dot(x);
    for j in 0..x.len() {
        let violation = if x[j] > 0.0 { gradient[j].abs() } else { -gradient[j] };
        assert!(x[j] >= 0.0 && violation <= 1e-12 * norms[j] * scale, "column {j}: {violation}");
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_method_meets_the_kkt_conditions(m in 0..40usize, n in 0..40usize, seed: u64) {
    let a = uniform((m, n), seed);
    let b = uniform((9, m), !seed);
        let methods = [NnlsMethod::Auto, NnlsMethod::ActiveSet, NnlsMethod::Pivoting, NnlsMethod::Orthogonal];
        for &method in &methods[..if n <= m { 4 } else { 3 }] {
            let fit = nnls(&a, b.row(0), &using(method)).unwrap();
            prop_assert_eq!(fit.status, Status::Converged);
            assert_optimal(&a, &b.row(0), &fit.x);
        }
        let fit = Nnls::new(&a).unwrap().solve_batch(&b, &NnlsOptions::default()).unwrap();
        for (b, x) in b.rows().into_iter().zip(fit.x.outer_iter()) {
            assert_optimal(&a, &b, &x.into_dimensionality::<Ix1>().unwrap());
        }
    }

    #[test]
    fn layout_and_element_type_do_not_matter(m in 1..20usize, n in 1..20usize, seed: u64) {
        let wide = uniform((2 * n, 3 * m), seed).mapv(|entry| entry as f32);
        let a = wide.slice(s![..;-2, ..;3]).reversed_axes();
        let b = uniform((m, 5), !seed).mapv(|entry| (100.0 * entry) as i16);
        let options = NnlsOptions::default();
        let plain_a = Array2::from_shape_fn((m, n), |index| f64::from(a[index]));
        let plain_b = Array2::from_shape_fn((5, m), |(i, j)| f64::from(b[(j, i)]));
        let expected = nnls_batch(&plain_a, &plain_b, &options).unwrap();
        prop_assert_eq!(nnls_batch(a, b.t(), &options).unwrap().x, expected.x);
    }
}

#[test]
fn a_limit_gives_max_iter() {
    let mut options = NnlsOptions::default();
    options.max_iter = Some(1);
    let fit = nnls(&Array2::<f64>::eye(3), &array![1.0, 3.0, 2.0], &options).unwrap();
    assert_eq!((fit.status, fit.x), (Status::MaxIter, array![0.0, 3.0, 0.0]));
}

#[test]
fn nan_is_an_error_or_skipped() {
    let a = Array2::<f64>::eye(2);
    let b = array![[1.0, 2.0], [3.0, f64::NAN]];
    let mut options = NnlsOptions::default();
    let error = nnls_batch(&a, &b, &options).unwrap_err();
    assert!(matches!(error, Error::NonFinite { argument: "b", index, .. } if index == [1, 1]));
    options.nan_policy = NanPolicy::Propagate;
    let status = nnls_batch(&a, &b, &options).unwrap().status;
    assert_eq!(status, array![Status::Converged, Status::Skipped].into_dyn());
}

#[test]
fn a_batch_is_not_one_problem() {
    let a = Array2::<f64>::eye(2);
    assert!(matches!(
        nnls(&a, &a, &NnlsOptions::default()),
        Err(Error::Shape { argument: "b", .. })
    ));
}

#[test]
fn a_huge_matrix_is_out_of_memory() {
    let one = array![[1.0]];
    let a = one.broadcast((1 << 30, 1 << 30)).unwrap();
    assert!(matches!(Nnls::new(a), Err(Error::OutOfMemory { .. })));
}

#[test]
fn a_hook_interrupts_a_long_batch() {
    let a = uniform((200, 200), 1);
    let b = uniform(200, 2);
    let b = b.broadcast((100_000, 200)).unwrap();
    let outcome = interruptible(
        |progress| progress.total == Some(100_000),
        || nnls_batch(&a, b, &using(NnlsMethod::ActiveSet)),
    );
    assert!(matches!(outcome, Err(Error::Interrupted)));
}

#[test]
fn a_total_a_ridge_bounds_and_a_gram_matrix() {
    let a = Array2::<f64>::eye(2);
    let b = array![3.0, 1.0];
    let mut options = NnlsOptions::default();
    let close =
        |fit: nearpoint::NnlsResult, x: [f64; 2]| norm(&(fit.x - ndarray::aview1(&x))) < 1e-15;
    assert!(close(nearpoint::bvls(&a, &b, 1.5, &array![2.0, 9.0], &options).unwrap(), [2.0, 1.5]));
    options.ridge = (&1.0).into();
    assert!(close(nearpoint::nnls_gram(&a, &b, &options).unwrap(), [1.5, 0.5]));
    options.total = Some(3.0);
    assert!(close(nnls(&a, &b, &options).unwrap(), [2.0, 1.0]));
}

#[test]
fn weights_gaps_an_index_and_a_rule() -> nearpoint::Result<()> {
    use nearpoint::{NanPolicy, RidgeRule};
    let stack = ndarray::array![[[1.0], [1.0], [1.0]], [[2.0], [2.0], [2.0]]];
    let b = ndarray::array![[1.0, 4.0, f64::NAN], [1.0, 4.0, 0.0]];
    let options =
        NnlsOptions::default().weights(&[2.0, 1.0, 1.0]).nan_policy(NanPolicy::Omit).index(&[1, 0]);
    let plain = nearpoint::nnls_batch(&stack, &b, &options)?;
    assert!((plain.x[[0, 0]] - 1.0).abs() < 1e-14 && (plain.x[[1, 0]] - 1.5).abs() < 1e-14);
    let ruled = nearpoint::nnls_batch(&stack, &b, &options.clone().rule(RidgeRule::Chi2(1.21)))?;
    assert!((&ruled.rnorm / &plain.rnorm).iter().all(|ratio| (ratio - 1.1).abs() < 1e-6));
    let summed = nearpoint::nnls_batch(&stack, &b, &options.totals(&[3.0, 4.0]))?;
    assert!((summed.x.sum() - 7.0).abs() < 1e-14);
    Ok(())
}
