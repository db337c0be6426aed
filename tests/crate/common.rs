use ndarray::{Array, ArrayRef1, Dimension, ShapeBuilder};
use proptest::test_runner::{Config, RngSeed};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Entries uniform on [−1, 1), by the SplitMix64 generator.
pub fn uniform<D: Dimension>(shape: impl ShapeBuilder<Dim = D>, mut seed: u64) -> Array<f64, D> {
    Array::from_shape_simple_fn(shape, || {
        seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (seed ^ (seed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)) as i64 as f64 / 2f64.powi(63)
    })
}

pub fn norm(x: &ArrayRef1<f64>) -> f64 {
    x.dot(x).sqrt()
}
