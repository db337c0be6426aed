//! The upper triangle of a sparse symmetric matrix in the order of its factor. faer would permute
//! it anew for each factorisation, which costs as much as a very sparse one does.

use faer::Side;
use faer::dyn_stack::MemStack;
use faer::perm::PermRef;
use faer::sparse::utils::{permute_self_adjoint_scratch, permute_self_adjoint_to_unsorted};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat, SymbolicSparseColMatRef};

use crate::Result;
use crate::runtime::memory::{self, scratch};

pub(crate) struct Reordered {
    pub upper: SymbolicSparseColMat<usize>,
    /// Where each entry stood, and each row.
    entries: Vec<usize>,
    rows: Vec<usize>,
}

impl Reordered {
    pub fn new(
        upper: SymbolicSparseColMatRef<'_, usize>,
        order: PermRef<'_, usize>,
    ) -> Result<Self> {
        let n = upper.nrows();
        let count = upper.row_idx().len();
        let labels = memory::collect((0..count).map(|k| k as f64))?;
        let mut moved: Vec<f64> = memory::zeros(count)?;
        let mut starts = memory::zeros(n + 1)?;
        let mut indices = memory::zeros(count)?;
        permute_self_adjoint_to_unsorted(
            &mut moved,
            &mut starts,
            &mut indices,
            SparseColMatRef::new(upper, &labels),
            order,
            Side::Upper,
            Side::Upper,
            MemStack::new(&mut scratch(permute_self_adjoint_scratch::<usize>(n))?),
        );
        Ok(Self {
            upper: SymbolicSparseColMat::new_unsorted_checked(n, n, starts, None, indices),
            entries: memory::collect(moved.iter().map(|&label| label as usize))?,
            rows: memory::collect(order.arrays().0.iter().copied())?,
        })
    }

    /// The entries and the signs of the pivots, in this order.
    pub fn arrange(&self, values: &[f64], signs: &[i8]) -> Result<(Vec<f64>, Vec<i8>)> {
        Ok((
            memory::collect(self.entries.iter().map(|&k| values[k]))?,
            memory::collect(self.rows.iter().map(|&i| signs[i]))?,
        ))
    }
}
