//! The matrix W^½·A of a weighted problem, min ‖W^½(Ax − b)‖² with diagonal W. `roots` is the
//! diagonal of W^½.

use std::cell::RefCell;

use super::{Dense, GramForm};
use crate::batch::Items;
use crate::linalg::{Panel, scaling, vector};
use crate::nnls::model::weights::out_of_range;
use crate::numerics::tolerances::LEAST_MAGNITUDE;
use crate::runtime::memory;
use crate::{NanPolicy, Operator, Result};

/// A dense matrix, read once for any number of weightings.
#[derive(Default)]
pub(crate) struct Unweighted {
    columns: Panel,
    /// The offset in its stack of the matrix that is held, which identifies it.
    pub offset: Option<isize>,
    /// The rows that hold NaN and are omitted. They are zero here.
    pub absent: Vec<usize>,
    /// False if the problems that use this matrix are to be skipped, because it holds NaN.
    pub is_usable: bool,
    /// minⱼ maxᵢ |aᵢⱼ| over the nonzero columns, which shows whether weights make a column
    /// underflow.
    least_column_max: f64,
}

impl Unweighted {
    /// Reads matrix number `chosen` of the stack unless it is held already. Returns whether it
    /// read.
    pub fn load(&mut self, a: &Items<'_>, chosen: usize, policy: NanPolicy) -> Result<bool> {
        if self.offset == Some(a.offset(chosen)) {
            return Ok(false);
        }
        a.read_columns(chosen, &mut self.columns)?;
        self.absent.clear();
        self.is_usable = scaling::largest(self.columns.values()).is_some();
        if !self.is_usable && policy == NanPolicy::Omit {
            self.omit_rows();
            let finite = scaling::largest(self.columns.values()).is_some();
            if let Some(place) = self
                .columns
                .values()
                .iter()
                .position(|entry| entry.is_infinite())
                .filter(|_| !finite)
            {
                let index = a.position(
                    chosen,
                    [place % self.columns.stride(), place / self.columns.stride()],
                );
                return Err(crate::Error::NonFinite {
                    argument: "A",
                    index,
                    value: self.columns.values()[place],
                });
            }
            self.is_usable = true;
        } else if !self.is_usable {
            a.skip_or_refuse(chosen, policy)?;
        }
        let largest = (0..self.shape().1).filter_map(|j| scaling::largest(&self.columns[j]));
        self.least_column_max = largest.filter(|&entry| entry > 0.0).fold(f64::MAX, f64::min);
        self.offset = Some(a.offset(chosen));
        Ok(true)
    }

    /// Lists the rows that hold NaN as absent, and sets them to zero.
    fn omit_rows(&mut self) {
        let (m, n) = self.shape();
        self.absent.extend((0..m).filter(|&i| (0..n).any(|j| self.columns[j][i].is_nan())));
        for j in 0..n {
            self.absent.iter().for_each(|&i| self.columns[j][i] = 0.0);
        }
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.columns.rows(), self.columns.columns())
    }

    /// Prepares W^½·A in `out`. It is an error if that overflows or a column underflows.
    pub fn weigh(&self, roots: &[f64], gram_form: GramForm, out: &mut Dense<'_>) -> Result<()> {
        let in_range = self.least_column_max * scaling::largest(roots).unwrap_or(0.0)
            >= self.least_column_max.min(LEAST_MAGNITUDE);
        if (in_range || roots.is_empty()) && out.load_weighted(&self.columns, roots, gram_form)? {
            Ok(())
        } else {
            Err(out_of_range())
        }
    }
}

/// The operator W^½·A.
pub(crate) struct WeightedOperator<'a> {
    operator: &'a dyn Operator,
    roots: &'a [f64],
    /// Scratch for W^½ times a vector.
    weighted: RefCell<Vec<f64>>,
}

impl<'a> WeightedOperator<'a> {
    pub fn new(operator: &'a dyn Operator, roots: &'a [f64]) -> Result<Self> {
        Ok(Self { operator, roots, weighted: RefCell::new(memory::zeros(roots.len())?) })
    }
}

impl Operator for WeightedOperator<'_> {
    fn shape(&self) -> (usize, usize) {
        self.operator.shape()
    }

    fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.operator.apply(x, out)?;
        out.iter_mut().zip(self.roots).for_each(|(out, root)| *out *= root);
        Ok(())
    }

    fn apply_transpose(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        let mut weighted = self.weighted.borrow_mut();
        vector::multiply(self.roots, x, &mut weighted);
        self.operator.apply_transpose(&weighted, out)
    }
}
