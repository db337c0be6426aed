//! A tall matrix that is read where the caller keeps it, a block of rows at a time.
//!
//! A fit needs only a few passes over such a matrix: one for AᵀA, one for Aᵀb, and one for each
//! residual. A copy would cost more than all of them. Each block is converted to columns of `f64`
//! that stay in the cache. Threads take *bands* of blocks, whose sums are added in order, so that
//! rounding does not depend on the number of threads.

use std::ops::Range;

use crate::Result;
use crate::batch::Items;
use crate::linalg::dense::products;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::{interrupt, memory, parallel};

/// The number of entries in a block.
const BLOCK_ENTRIES: usize = 1 << 14;
/// The most bands.
const MOST_BANDS: usize = 64;
/// The least number of rows in a band, for each column. It keeps the bands' sums of AᵀA small
/// beside A.
const BAND_ROWS_FOR_EACH_COLUMN: usize = 16;

/// Matrix number `item` of `a`, with row i multiplied by `roots[i]` if those are given.
#[derive(Clone, Copy)]
pub(crate) struct Tall<'a> {
    pub a: &'a Items<'a>,
    pub item: usize,
    pub roots: Option<&'a [f64]>,
}

impl Tall<'_> {
    /// The number of rows in a block and in a band, which are multiples of eight.
    fn heights(self) -> (usize, usize) {
        let (m, n) = (self.a.rows(), self.a.columns());
        let block = Panel::padded(BLOCK_ENTRIES / n);
        (block, m.div_ceil(MOST_BANDS).max(BAND_ROWS_FOR_EACH_COLUMN * n).next_multiple_of(block))
    }

    /// Copies the `rows` into `block`, with a column in each of its vectors.
    pub fn read(self, rows: Range<usize>, block: &mut Panel) -> Result<()> {
        self.a.read_block(self.item, [rows.clone(), 0..self.a.columns()], block)?;
        if let Some(roots) = self.roots {
            (0..block.columns()).for_each(|j| vector::rescale(&roots[rows.clone()], &mut block[j]));
        }
        Ok(())
    }

    /// Returns the sum over all blocks of `count` vectors of length n, which `work` writes.
    /// It gets the block, its first row, and the entry of `states` for its band.
    fn sum<T: Send>(
        self,
        count: usize,
        states: impl Iterator<Item = T> + Send,
        work: impl Fn(&Panel, usize, &mut T, &mut Panel) + Sync,
    ) -> Result<Panel> {
        let (m, n) = (self.a.rows(), self.a.columns());
        let (block_rows, band_rows) = self.heights();
        let bands = (0..m).step_by(band_rows).map(|first| first..m.min(first + band_rows));
        let mut sums: Vec<Panel> = memory::collect(bands.clone().map(|_| Panel::default()))?;
        parallel::for_each_with(
            bands.zip(states).zip(&mut sums),
            |[block, term]: &mut [Panel; 2], ((band, mut state), sum)| {
                *sum = Panel::zeros(n, count)?;
                term.copy_from(sum)?;
                for first in band.clone().step_by(block_rows) {
                    self.read(first..band.end.min(first + block_rows), block)?;
                    work(block, first, &mut state, term);
                    vector::axpy(1.0, term.values(), sum.values_mut());
                    interrupt::poll(block.values().len() * (count + 1))?;
                }
                Ok(())
            },
        )?;
        let mut total = Panel::zeros(n, count)?;
        sums.iter().for_each(|sum| vector::axpy(1.0, sum.values(), total.values_mut()));
        Ok(total)
    }

    /// AᵀA, or `None` unless every column is zero or of moderate size.
    pub fn gram(self) -> Result<Option<Panel>> {
        let n = self.a.columns();
        let mut gram = self.sum(n, std::iter::repeat(()), |block, _, (), term| {
            block.vectors().lower_gram(block, term);
        })?;
        products::mirror_lower(&mut gram)?;
        let is_immoderate = |j: &usize| !scaling::MODERATE_SQUARES.contains(&gram[*j][*j]);
        let doubtful: Vec<usize> = memory::collect((0..n).filter(is_immoderate))?;
        if doubtful.is_empty() {
            return Ok(Some(gram));
        }
        let unweighted = Self { roots: None, ..self };
        let sizes = unweighted.sum(1, std::iter::repeat(()), |block, _, (), term| {
            doubtful.iter().for_each(|&j| term[0][j] = vector::norm_l1(&block[j]));
        })?;
        Ok(sizes[0].iter().all(|&size| size == 0.0).then_some(gram))
    }

    /// out ← Aᵀv, for padded v and `out`.
    pub fn transposed_product(self, v: &[f64], out: &mut [f64]) -> Result<()> {
        let sum = self.sum(1, std::iter::repeat(()), |block, first, (), term| {
            let v = &v[first..][..block.stride()];
            block.vectors().dots(|j| j, v, &mut term[0][..block.columns()]);
        })?;
        out.copy_from_slice(&sum[0]);
        Ok(())
    }

    /// r ← r − Σₖ cₖ·(column jₖ) for k < `terms`, where `term(k)` is (jₖ, cₖ) and r is padded.
    /// Returns Aᵀr for the new r.
    pub fn subtract(
        self,
        terms: usize,
        term: impl Fn(usize) -> (usize, f64) + Sync,
        r: &mut [f64],
    ) -> Result<Panel> {
        let band_rows = self.heights().1;
        self.sum(1, r.chunks_mut(band_rows), |block, first, r, dots| {
            let r = &mut r[first % band_rows..][..block.stride()];
            block.vectors().subtract(terms, &term, r);
            block.vectors().dots(|j| j, r, &mut dots[0][..block.columns()]);
        })
    }
}
