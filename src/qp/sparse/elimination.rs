//! The matrix C·H⁻¹·Cᵀ that is left when variables are eliminated from the Newton system.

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
        let pattern = newton_pattern(rows, columns, kept)?;
        let n = rows.shape().1;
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
        let mut values = memory::zeros(self.pattern.nnz())?;
        if let Some(products) = &self.products {
            products.apply(inverses, &mut values)?;
            return Ok(values);
        }
        sums.fill(0.0);
        let mut rest = &mut values[..];
        for (i, &weight) in weights[..rows.shape().0].iter().enumerate() {
            let earlier = self.pattern.row(i).0;
            let row = rest.split_off_mut(..earlier.len()).unwrap_or_default();
            for (j, own) in rows.row_entries(i).filter(|&(j, _)| weight > 0.0 && inverses[j] != 0.0)
            {
                let factor = own * inverses[j];
                for (k, other) in columns.row_entries(j).take_while(|&(k, _)| k <= i) {
                    sums[k] += factor * other;
                }
            }
            for (value, &k) in row.iter_mut().zip(earlier) {
                *value = std::mem::take(&mut sums[k as usize]);
            }
        }
        Ok(values)
    }
}

/// The rows come first, and then the `kept` variables.
fn newton_pattern(
    rows: &SparseMatrix,
    columns: &SparseMatrix,
    kept: &[usize],
) -> Result<SparseMatrix> {
    let m = rows.shape().0;
    let mut starts = vec![0];
    let mut indices: Vec<usize> = Vec::new();
    let mut seen = memory::filled(m, usize::MAX)?;
    for i in 0..m {
        let eliminated = rows.row_entries(i).filter(|(j, _)| kept.binary_search(j).is_err());
        let earlier = eliminated
            .flat_map(|(j, _)| columns.row_entries(j).map(|(k, _)| k).take_while(|&k| k < i));
        memory::extend(
            &mut indices,
            earlier.filter(|&k| std::mem::replace(&mut seen[k], i) != i).chain([i]),
        )?;
        indices[starts[i]..].sort_unstable();
        memory::extend(&mut starts, [indices.len()].into_iter())?;
        crate::runtime::interrupt::poll(64 * (starts[i + 1] - starts[i]))?;
    }
    for (place, &j) in kept.iter().enumerate() {
        memory::extend(&mut indices, columns.row_entries(j).map(|(i, _)| i).chain([m + place]))?;
        memory::extend(&mut starts, [indices.len()].into_iter())?;
    }
    let order = m + kept.len();
    SparseMatrix::from_csr((order, order), &starts, &indices, &memory::filled(indices.len(), 1.0)?)
}
