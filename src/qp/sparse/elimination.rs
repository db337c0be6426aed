//! The matrix C·H⁻¹·Cᵀ that is left when variables are eliminated from the Newton system.

use crate::linalg::sparse::gram::Gram;
use crate::runtime::memory;
use crate::{Operator, Result, SparseMatrix};

/// The products, for each entry of C, up to which they are stored.
const MOST_PRODUCTS: usize = 4;

pub(super) struct Elimination {
    /// The lower triangle of the Newton system.
    pub pattern: SparseMatrix,
    /// What takes the diagonal of H⁻¹ to the entries of that triangle.
    products: Option<SparseMatrix>,
}

impl Elimination {
    pub fn new([rows, columns]: [&SparseMatrix; 2], kept: &[usize]) -> Result<Self> {
        let (m, n) = rows.shape();
        // The rows come first, and then the `kept` variables, each joined to the rows that it is in.
        let of_kept = |i: usize| {
            let variable = i.checked_sub(m).map(|place| kept[place]);
            variable.into_iter().flat_map(|j| columns.row_entries(j).map(|(row, _)| row))
        };
        let is_eliminated = |j| kept.binary_search(&j).is_err();
        let pattern =
            Gram { rows, transpose: columns }.pattern(m + kept.len(), is_eliminated, of_kept)?;
        let lengths = (0..n).map(|j| columns.row(j).0.len());
        let count: usize = lengths.map(|len| len * (len + 1) / 2).sum();
        if !kept.is_empty() || count > MOST_PRODUCTS * rows.nnz() {
            return Ok(Self { pattern, products: None });
        }
        let mut products = memory::filled(count, (0, 0, 0.0))?;
        let mut slots = products.iter_mut();
        let mut places: Vec<usize> = memory::zeros(rows.shape().0)?;
        let mut next = 0..;
        for i in 0..rows.shape().0 {
            pattern.row_entries(i).zip(&mut next).for_each(|((k, _), place)| places[k] = place);
            for (j, own) in rows.row_entries(i) {
                let earlier = columns.row_entries(j).take_while(|&(k, _)| k <= i);
                earlier
                    .zip(&mut slots)
                    .for_each(|((k, other), slot)| *slot = (places[k], j, own * other));
            }
        }
        let products = SparseMatrix::from_entries((pattern.nnz(), n), || products.iter().copied())?;
        Ok(Self { pattern, products: Some(products) })
    }

    /// The entries of the pattern. `inverses` is the diagonal of H⁻¹, and zero where a variable is
    /// kept. Rows of weight zero may be left out. `sums` is scratch for the rows.
    pub fn values(
        &self,
        [rows, columns]: [&SparseMatrix; 2],
        inverses: &[f64],
        weights: &[f64],
        sums: &mut [f64],
    ) -> Result<Vec<f64>> {
        if let Some(products) = &self.products {
            let mut values = memory::zeros(self.pattern.nnz())?;
            products.apply(inverses, &mut values)?;
            return Ok(values);
        }
        let left = |i: usize, j: usize, own| if weights[i] > 0.0 { own * inverses[j] } else { 0.0 };
        Gram { rows, transpose: columns }.values(&self.pattern, left, |_, other| other, sums)
    }
}
