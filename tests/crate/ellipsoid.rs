use ndarray::{Array1, array};
use nearpoint::{
    DistanceMethod, DistanceOptions, Ellipsoid, Error, Status, close_pairs, distance, intersects,
    signed_distance,
};
use proptest::prelude::*;

use crate::common::{norm, seeded, uniform};

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_pair_built_around_a_gap_has_that_distance(n in 1..7usize, digits in 0..10, seed: u64) {
    let gap = 0.1f64.powi(digits);
    let direction = uniform(n, seed);
        let normal = &direction / norm(&direction);
        let axes = [1, 2].map(|side| uniform(n, seed ^ side).mapv(|x| 100f64.powf(x - 1.0)));
        let reach = |a: &Array1<f64>| a * a * &normal / norm(&(a * &normal));
        let center = reach(&axes[0]) + gap * &normal + reach(&axes[1]);
        let first = Ellipsoid::from_axes(&Array1::<f64>::zeros(n), &axes[0], None).unwrap();
        let second = Ellipsoid::from_axes(&center, &axes[1], None).unwrap();
        let options = DistanceOptions::default();
        let found = distance(&first, &second, &options).unwrap();
        prop_assert!(found.status.converged() && (found.distance - gap).abs() < 1e-12);
        prop_assert!(!intersects(&first, &second, &options).unwrap());
    }
}

#[test]
fn nested_spheres_and_their_contacts() {
    let center = array![0.0, 0.0, 0.0];
    let options = DistanceOptions::default();
    let spheres =
        Ellipsoid::from_covariance(&center, &ndarray::Array2::<f64>::eye(3), &array![3.0, 1.0])
            .unwrap();
    let [outer, inner] =
        [0, 1].map(|item| spheres.select(ndarray::aview0(&item).into_dyn()).unwrap());
    assert!((signed_distance(&outer, &inner, &options).unwrap().distance + 4.0).abs() < 1e-14);
    assert_eq!(close_pairs(&spheres, 0.0, &options).unwrap(), array![[0, 1]]);
    assert!(matches!(distance(&spheres, &inner, &options), Err(Error::Shape { .. })));
}

#[test]
fn balls_own_up_to_a_limit() {
    let thin = Ellipsoid::from_axes(&array![0.0, 0.0], &array![1.0, 0.01], None).unwrap();
    let mut options = DistanceOptions::default();
    options.method = DistanceMethod::Balls;
    options.max_iter = Some(3);
    let found = distance(&thin, &array![0.7, 2.0], &options).unwrap();
    assert_eq!(found.status, Status::MaxIter);
    assert!(found.lower_bound < found.distance);
}
