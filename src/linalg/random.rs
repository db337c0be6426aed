//! Seeded random unit vectors. A vector of independent normal deviates, divided by its norm, is
//! uniform on the sphere. The deviates come from Marsaglia's polar method, and the uniform numbers
//! that it needs from the SplitMix64 generator.

use super::scaling::normalise;

/// Fills `x` with a direction that is uniform on the unit sphere, and always the same for a `seed`.
pub fn direction(seed: u64, x: &mut [f64]) {
    // `uniform` is SplitMix64, scaled to lie between −1 and 1.
    let mut state = seed.wrapping_mul(0xd134_2543_de82_ef95);
    let mut uniform = || {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)) as i64 as f64 / 2f64.powi(63)
    };
    for pair in x.chunks_mut(2) {
        let inside = std::iter::repeat_with(|| [uniform(), uniform()])
            .find(|[u, v]| (1e-30..1.0).contains(&(u * u + v * v)));
        let [u, v] = inside.expect("the sequence is endless");
        let square = u * u + v * v;
        pair.iter_mut()
            .zip([u, v])
            .for_each(|(x, part)| *x = part * (-square.ln() / square).sqrt());
    }
    normalise(x);
}
