use std::ops::ControlFlow;
use std::sync::Arc;

use ndarray::array;
use nearpoint::sets::{BoxSet, Intersection, L1Ball};
use nearpoint::{
    Closures, Error, Metric, MinimizeMethod, MinimizeOptions, NnlsOptions, Status, least_squares,
    minimize, nnls,
};
use proptest::prelude::*;

use crate::common::{norm, seeded, uniform};

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn least_squares_on_the_orthant_is_nnls(n in 1..10usize, seed: u64) {
    let a = uniform((3 * n, n), seed);
    let b = uniform(3 * n, !seed);
        let expected = nnls(&a, &b, &NnlsOptions::default()).unwrap().x;
        let set = Intersection::new(vec![Arc::new(BoxSet::new(0.0, f64::INFINITY).unwrap()), Arc::new(L1Ball::new(1e3).unwrap())]).unwrap();
        for method in [MinimizeMethod::Spg, MinimizeMethod::Ispg] {
            let mut options = MinimizeOptions::default();
            options.method = method;
            let found = least_squares(&a, &b, &set, None, &options).unwrap();
            prop_assert!(found.status.converged());
            prop_assert!(norm(&(found.x.into_flat() - &expected)) < 1e-6);
        }
    }
}

fn quartic<'a>(sign: f64) -> Closures<'a> {
    Closures::new(
        |x| (x[0] - 3.0).powi(4) + x[0] * x[0],
        move |x, out| out[0] = sign * (4.0 * (x[0] - 3.0).powi(3) + 2.0 * x[0]),
    )
}

#[test]
fn closures_take_a_metric_and_a_callback() {
    let x0 = array![9.0];
    let set = BoxSet::new(0.0, 10.0).unwrap();
    let options = MinimizeOptions::default();
    let mut newton =
        quartic(1.0).with_metric(|x| Metric::Diagonal(array![12.0 * (x[0] - 3.0).powi(2) + 2.0]));
    assert!((minimize(&mut newton, &x0, &set, &options).unwrap().x[0] - 2.0).abs() < 1e-8);
    let mut impatient = quartic(1.0).with_callback(|_| ControlFlow::Break(()));
    assert_eq!(minimize(&mut impatient, &x0, &set, &options).unwrap().status, Status::Stopped);
    assert!(matches!(
        minimize(&mut quartic(-1.0), &x0, &set, &options),
        Err(Error::Invalid { argument: "jac", .. })
    ));
}
