//! Estimates of the time that the methods for a sparse matrix A take, from its pattern alone.
//!
//! A *cost* is in nanoseconds on one core with AVX2. Only ratios of costs are used, and they are
//! right to a factor of about two.

use crate::runtime::memory;
use crate::{Result, SparseMatrix};

/// The cost of one multiplication and addition in a product of dense matrices.
pub(crate) const BLOCKED: f64 = 0.08;
/// The same in a product of a dense matrix and a vector.
pub(crate) const STREAMED: f64 = 0.25;
/// The cost, for each entry of AᵀA, of sorting it into a pattern and ordering that.
const ORDERING: f64 = 80.0;
/// The cost, for each entry of a sparse Cholesky factor, of finding and moving it.
const INDEXING: f64 = 10.0;
/// The cost, for each row and column of A, of the vector operations in one iteration.
const VECTORS: f64 = 6.0;
/// The number of rows of a Gram matrix whose entries are counted.
const SAMPLES: usize = u64::BITS as usize;

/// The cost of one iteration of conjugate gradients, where the two products cost `products`.
pub(crate) fn of_iteration((m, n): (usize, usize), products: f64) -> f64 {
    products + VECTORS * (m as f64 + 2.0 * n as f64)
}

/// The cost of a sparse Cholesky factorisation with `fill` entries that takes `products`
/// multiplications. Where its columns are long, most of those are in dense blocks.
pub(crate) fn of_factorisation(fill: f64, products: f64) -> f64 {
    INDEXING * fill + products.min(BLOCKED * products + INDEXING * fill)
}

/// The cost of one factorisation in the dual form of a dense matrix with half its columns free.
pub(crate) fn of_dense_dual((m, n): (usize, usize)) -> f64 {
    BLOCKED * (m as f64).powi(2) * (n as f64 / 4.0 + m as f64 / 3.0)
}

/// What it takes to factorise the Gram matrix of the columns of A, or that of its rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct GramCosts {
    /// The multiplications that form its lower triangle.
    products: f64,
    /// About how many entries that triangle has.
    pub entries: f64,
    /// The cost of a factorisation that fills the envelope, in the given order. A good ordering
    /// can do much better, except on a banded matrix.
    pub in_envelope: f64,
    /// The number of entries in that envelope.
    envelope: f64,
}

impl GramCosts {
    /// `pairs` yields (j, l) for each entry of A, where j numbers the `order` vectors whose inner
    /// products are wanted, and l their `len` coordinates.
    fn new<I: Iterator<Item = (usize, usize)>>(
        (order, len): (usize, usize),
        pairs: impl Fn() -> I,
    ) -> Result<Self> {
        let samples = SAMPLES.min(order).max(1);
        // Each sampled vector has a bit of its own.
        let mut bits = memory::filled(order, 0_u64)?;
        (0..samples.min(order)).for_each(|k| bits[(2 * k + 1) * order / (2 * samples)] = 1 << k);
        // For each coordinate: how many vectors have it, the first of them, and the sampled ones.
        let mut coordinates = memory::filled(len, (0_usize, usize::MAX, 0_u64))?;
        pairs().for_each(|(j, l)| {
            let (count, first, sampled) = &mut coordinates[l];
            (*count, *first, *sampled) = (*count + 1, j.min(*first), *sampled | bits[j]);
        });
        // For each vector: the first that it overlaps, and the sampled ones that it overlaps.
        let mut vectors = memory::collect((0..order).map(|j| (j, 0_u64)))?;
        pairs().for_each(|(j, l)| {
            vectors[j] = (vectors[j].0.min(coordinates[l].1), vectors[j].1 | coordinates[l].2);
        });
        let overlaps: f64 = vectors.iter().map(|vector| f64::from(vector.1.count_ones())).sum();
        let spans = || vectors.iter().enumerate().map(|(j, vector)| (j + 1 - vector.0) as f64);
        let envelope = spans().sum();
        Ok(Self {
            envelope,
            products: coordinates.iter().map(|each| 0.5 * (each.0 as f64).powi(2)).sum(),
            entries: 0.5 * order as f64 * (1.0 + overlaps / samples as f64),
            in_envelope: of_factorisation(envelope, spans().map(|s| 0.5 * s * s).sum()),
        })
    }

    /// The cost of its values before each factorisation. Only those of the dual form depend on the
    /// free set.
    pub fn forming(&self, is_dual: bool) -> f64 {
        if is_dual { 2.0 * self.products } else { 0.0 }
    }

    /// The cost of forming the matrix and analysing its pattern. Ordering takes up to six times as
    /// long where the factor fills in, as a wide envelope suggests.
    pub fn analysis(&self) -> f64 {
        let of_fill = (0.5 * INDEXING * self.envelope).min(5.0 * ORDERING * self.entries);
        3.0 * self.products + ORDERING * self.entries + of_fill
    }
}

/// The costs of the methods for one sparse matrix.
#[derive(Clone, Copy)]
pub(crate) struct SparseCosts {
    /// One iteration of conjugate gradients.
    pub iteration: f64,
    of_columns: GramCosts,
    /// The same for AAᵀ, if A is wide and that is the cheaper to form.
    of_rows: Option<GramCosts>,
}

impl SparseCosts {
    pub fn new(a: &SparseMatrix) -> Result<Self> {
        let (m, n) = a.shape();
        let of_columns = GramCosts::new((n, m), || a.entries().map(|(i, j, _)| (j, i)))?;
        let of_rows = || GramCosts::new((m, n), || a.entries().map(|(i, j, _)| (i, j)));
        let of_rows = (m < n).then(of_rows).transpose()?;
        Ok(Self {
            iteration: of_iteration((m, n), 2.0 * a.nnz() as f64),
            of_columns,
            of_rows: of_rows.filter(|rows| rows.products < of_columns.products),
        })
    }

    /// The costs of the Gram matrix that is factorised, and whether that is the dual form AAᵀ.
    /// That form needs a diagonal penalty, so it does not serve a ridge that `is_smoothed`.
    pub fn gram(&self, is_smoothed: bool) -> (GramCosts, bool) {
        let of_rows = self.of_rows.filter(|_| !is_smoothed);
        (of_rows.unwrap_or(self.of_columns), of_rows.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row has a run of `width` ones, and the runs move evenly across the columns.
    fn banded((m, n): (usize, usize), width: usize) -> SparseCosts {
        let row = move |i: usize| (0..width).map(move |k| (i, i * (n - width) / (m - 1) + k, 1.0));
        let a = SparseMatrix::from_entries((m, n), || (0..m).flat_map(row)).unwrap();
        SparseCosts::new(&a).unwrap()
    }

    #[test]
    fn the_entries_of_a_banded_gram_matrix_are_counted_closely() {
        let (gram, is_dual) = banded((3000, 1000), 10).gram(false);
        assert!(!is_dual);
        assert_eq!(gram.products, 3000.0 * 50.0);
        assert!((gram.entries / 10_000.0 - 1.0).abs() < 0.05);
    }

    #[test]
    fn a_wide_matrix_takes_the_dual_form_unless_it_is_smoothed() {
        let costs = banded((50, 1000), 40);
        assert_eq!([false, true].map(|is_smoothed| costs.gram(is_smoothed).1), [true, false]);
    }
}
