//! The connected components of the columns of matrices, where a row joins all columns in which it
//! has an entry. This is the union–find structure with path halving.

use crate::Result;
use crate::linalg::{Panel, SparseMatrix};
use crate::runtime::{interrupt, memory};

/// A partition of the columns, as a forest in which each tree is one component.
#[derive(Default)]
pub struct Components {
    /// The parent of each column in its tree. A root is its own parent.
    parents: Vec<usize>,
    /// For each row of a dense matrix, the first column that has an entry there.
    first_columns: Vec<usize>,
}

impl Components {
    /// Starts again with n columns, each a component of its own.
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.parents.clear();
        memory::extend(&mut self.parents, 0..n)
    }

    /// The first column of the component of column j.
    pub fn root(&mut self, mut j: usize) -> usize {
        while self.parents[j] != j {
            self.parents[j] = self.parents[self.parents[j]];
            j = self.parents[j];
        }
        j
    }

    /// Merges the components of these columns.
    pub fn join(&mut self, mut columns: impl Iterator<Item = usize>) {
        let Some(first) = columns.next() else { return };
        for other in columns {
            let (a, b) = (self.root(first), self.root(other));
            self.parents[a.max(b)] = a.min(b);
        }
    }

    /// Merges, for each row of a sparse matrix, the columns in which it is not zero.
    pub fn join_rows(&mut self, rows: &SparseMatrix) -> Result<()> {
        for i in 0..rows.shape().0 {
            self.join(rows.row_entries(i).filter(|entry| entry.1 != 0.0).map(|entry| entry.0));
        }
        interrupt::poll(8 * rows.nnz())
    }

    /// As [`Self::join_rows`], for the dense matrix that has these columns.
    pub fn join_dense(&mut self, columns: &Panel) -> Result<()> {
        memory::refill(&mut self.first_columns, columns.rows(), usize::MAX)?;
        for j in 0..columns.columns() {
            let mut joined = j;
            for i in (0..columns.rows()).filter(|&i| columns[j][i] != 0.0) {
                let first = self.first_columns[i].min(j);
                self.first_columns[i] = first;
                if std::mem::replace(&mut joined, first) != first {
                    self.join([first, j].into_iter());
                }
            }
            interrupt::poll(4 * columns.rows())?;
        }
        Ok(())
    }
}
