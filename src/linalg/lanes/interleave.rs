//! Transposes one vector for each problem into one SIMD lane for each problem, so that the i-th
//! entries of all vectors stand side by side.

/// out\[i·width + k] ← vectors\[k]\[i], where the width is the number of vectors.
#[inline]
pub fn interleave(vectors: &[&[f64]], out: &mut [f64]) {
    transpose(vectors, out.len() / vectors.len(), out, vectors.len());
}

/// out\[i·stride + k] ← vectors\[k]\[i] for i < `len`.
#[inline]
pub fn transpose(vectors: &[&[f64]], len: usize, out: &mut [f64], stride: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = crate::runtime::simd::avx2()
        && vectors.len().is_multiple_of(4)
        && stride.is_multiple_of(4)
    {
        return simd.vectorize(
            #[inline(always)]
            || by_blocks(simd, vectors, len, out.as_chunks_mut().0, stride / 4),
        );
    }
    for (i, row) in out.chunks_mut(stride).take(len).enumerate() {
        row.iter_mut().zip(vectors).for_each(|(slot, vector)| *slot = vector[i]);
    }
}

/// [`transpose`] by 4×4 blocks in AVX registers. `out` and its `stride` count groups of four.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn by_blocks(
    simd: pulp::x86::V3,
    vectors: &[&[f64]],
    len: usize,
    out: &mut [[f64; 4]],
    stride: usize,
) {
    use pulp::cast;
    let avx = simd.avx;
    for (group, four) in vectors.as_chunks::<4>().0.iter().enumerate() {
        // An array's `map` is not inlined here, which would hide the lengths from the loop.
        let chunks = |k: usize| &four[k].as_chunks::<4>().0[..len / 4];
        let [a, b, c, d] = [chunks(0), chunks(1), chunks(2), chunks(3)];
        for i in 0..len / 4 {
            let rows = &mut out[4 * i * stride + group..][..=3 * stride];
            let low_ab = avx._mm256_unpacklo_pd(cast(a[i]), cast(b[i]));
            let high_ab = avx._mm256_unpackhi_pd(cast(a[i]), cast(b[i]));
            let low_cd = avx._mm256_unpacklo_pd(cast(c[i]), cast(d[i]));
            let high_cd = avx._mm256_unpackhi_pd(cast(c[i]), cast(d[i]));
            rows[0] = cast(avx._mm256_permute2f128_pd::<0x20>(low_ab, low_cd));
            rows[stride] = cast(avx._mm256_permute2f128_pd::<0x20>(high_ab, high_cd));
            rows[2 * stride] = cast(avx._mm256_permute2f128_pd::<0x31>(low_ab, low_cd));
            rows[3 * stride] = cast(avx._mm256_permute2f128_pd::<0x31>(high_ab, high_cd));
        }
        for i in len / 4 * 4..len {
            out[i * stride + group] = [four[0][i], four[1][i], four[2][i], four[3][i]];
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_entry_reaches_its_lane() {
        for (width, len) in [2, 4, 8, 16].into_iter().flat_map(|w| (0..11).map(move |len| (w, len)))
        {
            let value = |k: usize, i: usize| (i * width + k) as f64;
            let owned: Vec<Vec<f64>> =
                (0..width).map(|k| (0..len).map(|i| value(k, i)).collect()).collect();
            let vectors: Vec<&[f64]> = owned.iter().map(Vec::as_slice).collect();
            let mut out = vec![-1.0; width * len];
            super::interleave(&vectors, &mut out);
            assert!(out.iter().enumerate().all(|(place, &entry)| entry == place as f64));
        }
    }
}
