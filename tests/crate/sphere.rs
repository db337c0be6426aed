use ndarray::{Array1, Array2, array, aview1};
use nearpoint::{
    Error, LinearMap, Operator, SparseMatrix, SphereMethod, SphereOptions, maximize_on_sphere,
    minimize_on_sphere, trust_region, trust_region_batch,
};
use proptest::prelude::*;

use crate::common::{norm, seeded, uniform};

struct Products(Array2<f64>);

impl Operator for Products {
    fn shape(&self) -> (usize, usize) {
        self.0.dim()
    }

    fn apply(&self, x: &[f64], out: &mut [f64]) -> nearpoint::Result<()> {
        out.iter_mut().zip(self.0.dot(&aview1(x))).for_each(|(out, value)| *out = value);
        Ok(())
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn all_methods_and_forms_find_the_same_optimum(n in 1..24usize, radius in 0.1..3.0, seed: u64) {
    let half = uniform((n, n), seed);
    let b = uniform(n, !seed);
    let a = &half + &half.t();
    let mut options = SphereOptions::default();
        let entries: Vec<_> = a.indexed_iter().map(|((i, j), &value)| (i, j, value)).collect();
    let sparse = SparseMatrix::from_triplets((n, n), &entries).unwrap();
    let products = Products(a.clone());
        let expected = -maximize_on_sphere(&-&a, &-&b, radius, &options).unwrap().value;
        for method in [SphereMethod::Auto, SphereMethod::Eigen, SphereMethod::Lanczos, SphereMethod::Gradient] {
            options.method = method;
            for form in [LinearMap::from(&a), (&sparse).into(), LinearMap::Operator(&products)] {
                let best = minimize_on_sphere(form, &b, radius, &options).unwrap();
                prop_assert!(best.certified && (best.value - expected).abs() < 1e-9);
                prop_assert!(norm(&(a.dot(&best.x) + best.multiplier * &best.x + &b)) < 1e-8);
            }
        }
    }
}

#[test]
fn radii_broadcast() {
    let best = trust_region_batch(
        &array![[2.0]],
        &array![-2.0],
        &array![0.5, 3.0],
        &SphereOptions::default(),
    )
    .unwrap();
    assert_eq!(best.x, array![[0.5], [1.0]].into_dyn());
    assert_eq!(best.on_boundary, array![true, false].into_dyn());
}

#[test]
fn an_operators_error_comes_back_unchanged() {
    struct Failing;
    impl Operator for Failing {
        fn shape(&self) -> (usize, usize) {
            (2, 2)
        }

        fn apply(&self, _: &[f64], _: &mut [f64]) -> nearpoint::Result<()> {
            Err(Error::callback(std::fmt::Error))
        }
    }
    let outcome = trust_region(
        LinearMap::Operator(&Failing),
        &Array1::<f64>::ones(2),
        1.0,
        &SphereOptions::default(),
    );
    assert!(matches!(outcome, Err(Error::Callback(error)) if error.is::<std::fmt::Error>()));
}

#[test]
fn malformed_compressed_rows_are_errors() {
    for (starts, indices) in
        [([0, 1, 3], [0, 1]), ([0, 1, 2], [0, 2]), ([0, 1, 2], [-1, 0]), ([0, 3, 2], [0, 1])]
    {
        assert!(SparseMatrix::from_csr((2, 2), &starts, &indices, &[1.0, 1.0]).is_err());
    }
}
