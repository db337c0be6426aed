//! The lower triangle of the Gram matrix BBᵀ of the rows of a sparse B, by Gustavson's row-by-row
//! product (ACM Trans. Math. Softw. 4, 1978). The pattern is found once, and the values as often as
//! a scaling changes.

use super::matrix::SparseMatrix;
use crate::Result;
use crate::runtime::{interrupt, memory};

/// B and Bᵀ, both stored by rows.
#[derive(Clone, Copy)]
pub struct Gram<'a> {
    pub rows: &'a SparseMatrix,
    pub transpose: &'a SparseMatrix,
}

impl Gram<'_> {
    /// The pattern of the lower triangle of BBᵀ, as a matrix of ones of this `order` that includes
    /// the whole diagonal. Only the columns l of B with `is_used(l)` count. `added(i)` lists more
    /// columns for row i. `order` may exceed the number of rows of B.
    pub fn pattern<I: Iterator<Item = usize>>(
        self,
        order: usize,
        is_used: impl Fn(usize) -> bool,
        added: impl Fn(usize) -> I,
    ) -> Result<SparseMatrix> {
        let mut starts = memory::zeros(order + 1)?;
        let mut indices: Vec<usize> = Vec::new();
        let mut seen = memory::filled(order, usize::MAX)?;
        for i in 0..order {
            let mut is_new = |k: &usize| std::mem::replace(&mut seen[*k], i) != i;
            let own = if i < self.rows.shape().0 { self.rows.row(i).0 } else { &[] };
            for l in own.iter().map(|&l| l as usize).filter(|&l| is_used(l)) {
                let others = self.transpose.row_entries(l).map(|(k, _)| k).take_while(|&k| k < i);
                memory::extend(&mut indices, others.filter(&mut is_new))?;
            }
            memory::extend(&mut indices, added(i).filter(|&k| k < i).filter(is_new).chain([i]))?;
            indices[starts[i]..].sort_unstable();
            starts[i + 1] = indices.len();
            interrupt::poll(64 * (starts[i + 1] - starts[i]))?;
        }
        let ones = memory::filled(indices.len(), 1.0)?;
        SparseMatrix::from_csr((order, order), &starts, &indices, &ones)
    }

    /// The entries Σₗ left(i, l, Bᵢₗ)·right(k, Bₖₗ) in the order of `pattern`, which must hold
    /// every term whose `left` is not zero. `sums` is scratch with an entry for each row of B.
    pub fn values(
        self,
        pattern: &SparseMatrix,
        left: impl Fn(usize, usize, f64) -> f64,
        right: impl Fn(usize, f64) -> f64,
        sums: &mut [f64],
    ) -> Result<Vec<f64>> {
        let mut values = memory::zeros(pattern.nnz())?;
        let mut slots = values.iter_mut();
        sums.fill(0.0);
        for i in 0..self.rows.shape().0 {
            for (l, own) in self.rows.row_entries(i) {
                let factor = left(i, l, own);
                if factor != 0.0 {
                    for (k, other) in self.transpose.row_entries(l).take_while(|&(k, _)| k <= i) {
                        sums[k] += factor * right(k, other);
                    }
                }
            }
            for (&k, slot) in pattern.row(i).0.iter().zip(&mut slots) {
                *slot = std::mem::take(&mut sums[k as usize]);
            }
            interrupt::poll(8 * pattern.row(i).0.len())?;
        }
        Ok(values)
    }

    /// The lower triangle of BBᵀ after each entry in row i of B is replaced by `scale(i, entry)`.
    /// Row i also stores the columns `added(i)`, with zeros if the product has no entry there.
    pub fn lower<I: Iterator<Item = usize>>(
        self,
        scale: impl Fn(usize, f64) -> f64,
        added: impl Fn(usize) -> I,
    ) -> Result<SparseMatrix> {
        let order = self.rows.shape().0;
        let mut lower = self.pattern(order, |_| true, added)?;
        let left = |i, _, entry| scale(i, entry);
        let values = self.values(&lower, left, &scale, &mut memory::zeros(order)?)?;
        lower.values_mut().copy_from_slice(&values);
        Ok(lower)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_triangle_agrees_with_the_dense_product() {
        let entries =
            [(0, 0, 1.0), (0, 3, 2.0), (1, 1, 3.0), (3, 0, -4.0), (3, 1, 5.0), (3, 3, 6.0)];
        let rows = SparseMatrix::from_triplets((4, 5), &entries).unwrap();
        let transpose = SparseMatrix::from_triplets((5, 4), &entries.map(|(i, j, v)| (j, i, v)));
        let gram = Gram { rows: &rows, transpose: &transpose.unwrap() };
        let lower = gram.lower(|i, entry| entry * (i + 1) as f64, |_| [0].into_iter()).unwrap();
        let mut dense = rows.to_dense().unwrap();
        dense.indexed_iter_mut().for_each(|((i, _), entry)| *entry *= (i + 1) as f64);
        let mut expected = dense.dot(&dense.t());
        expected.indexed_iter_mut().filter(|((i, k), _)| k > i).for_each(|(_, entry)| *entry = 0.0);
        assert_eq!(lower.to_dense().unwrap(), expected);
        assert_eq!(lower.row(2).0, [0, 2]);
    }
}
