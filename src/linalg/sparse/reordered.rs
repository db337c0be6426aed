//! The upper triangle of PAPᵀ, for a sparse symmetric A and the fill-reducing permutation P.
//!
//! faer would permute A anew for each factorisation, which costs as much as the factorisation
//! itself if that is very sparse. Here the pattern is permuted once, and new values only need to be
//! gathered.

use faer::Side;
use faer::dyn_stack::MemStack;
use faer::perm::PermRef;
use faer::sparse::utils::{permute_self_adjoint_scratch, permute_self_adjoint_to_unsorted};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat, SymbolicSparseColMatRef};

use crate::Result;
use crate::runtime::memory::{self, scratch};

/// The permuted pattern, and the maps back to the original one.
pub(crate) struct Reordered {
    /// The pattern of the upper triangle of PAPᵀ, by columns.
    pub upper: SymbolicSparseColMat<usize>,
    /// For each stored entry of PAPᵀ, its position among those of A.
    entries: Vec<usize>,
    /// For each row of PAPᵀ, its index in A.
    rows: Vec<usize>,
}

impl Reordered {
    /// Permutes the pattern of an upper triangle by `order`.
    pub fn new(
        upper: SymbolicSparseColMatRef<'_, usize>,
        order: PermRef<'_, usize>,
    ) -> Result<Self> {
        let n = upper.nrows();
        let count = upper.row_idx().len();
        // Each entry carries its position as its value, which shows where the permutation moves it.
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

    /// Permutes the values of the entries of A, and the expected signs of its pivots.
    pub fn arrange(&self, values: &[f64], signs: &[i8]) -> Result<(Vec<f64>, Vec<i8>)> {
        Ok((
            memory::collect(self.entries.iter().map(|&k| values[k]))?,
            memory::collect(self.rows.iter().map(|&i| signs[i]))?,
        ))
    }
}
