//! The Schur complement C·H⁻¹·Cᵀ that results from eliminating variables from the Newton system. C
//! holds the rows of the constraints, and H is diagonal and changes at every step.
//!
//! Its entry (i, k) is Σⱼ cᵢⱼcₖⱼ/hⱼ over the eliminated variables j. If the products cᵢⱼcₖⱼ are
//! few, they are stored, and all entries follow from one product of a sparse matrix with the vector
//! of the 1/hⱼ. Otherwise the rows are multiplied anew each time.

use crate::linalg::sparse::gram::Gram;
use crate::runtime::memory;
use crate::{Operator, Result, SparseMatrix};

/// The products cᵢⱼcₖⱼ are stored if there are at most this many for each entry of C.
const MOST_PRODUCTS: usize = 4;

/// What the Schur complement needs that does not depend on H.
pub(super) struct Elimination {
    /// The pattern of the lower triangle of the reduced Newton system. It has a row for each row of
    /// C, and then one for each variable that is kept.
    pub pattern: SparseMatrix,
    /// The matrix that maps the diagonal of H⁻¹ to the entries of that triangle, if it is stored.
    products: Option<SparseMatrix>,
}

impl Elimination {
    /// Analyses C and Cᵀ. `kept` lists the variables that are not eliminated, in ascending order.
    pub fn new([rows, columns]: [&SparseMatrix; 2], kept: &[usize]) -> Result<Self> {
        let (m, n) = rows.shape();
        // The rows come first, and then the `kept` variables, each joined to the rows that it is
        // in.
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

    /// The entries of C·H⁻¹·Cᵀ, in the order of `pattern`. `inverses` is the diagonal of H⁻¹, and
    /// zero where a variable is kept. Rows whose entry of `weights` is zero may be left out. `sums`
    /// is scratch with an entry for each row of C.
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
