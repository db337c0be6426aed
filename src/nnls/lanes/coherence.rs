//! A quick estimate of how nearly a matrix's columns depend on each other.
//!
//! The work in lanes grows as n³ for every free set that pivoting tries. With nearly dependent
//! columns, such as decays or a library of spectra, it tries many, while few columns are free in
//! the end. Then the active-set method on one item at a time is faster.

use crate::Result;
use crate::linalg::Panel;
use crate::linalg::dense::{cholesky, products};
use crate::nnls::call::stack::Stack;

/// The number of neighbouring columns that are examined.
const SAMPLE: usize = 4;

/// Storage for the estimate.
#[derive(Default)]
pub(super) struct Coherence {
    columns: Panel,
    gram: Panel,
}

impl Coherence {
    /// The least squared sine of the angle between one of the middle columns of matrix number
    /// `chosen` and the span of those before it. It is zero for columns that are not finite.
    pub fn least_squared_sine(&mut self, stack: &Stack<'_>, chosen: usize) -> Result<f64> {
        let Self { columns, gram } = self;
        let a = &stack.items;
        let first = (a.columns() - SAMPLE) / 2;
        let sample = first..first + SAMPLE;
        if stack.is_gram {
            a.read_block(chosen, [sample.clone(), sample], gram)?;
        } else {
            a.read_block(chosen, [0..a.rows(), sample], columns)?;
            products::gram(columns, gram)?;
        }
        let squares: [f64; SAMPLE] = std::array::from_fn(|j| gram[j][j]);
        if !cholesky::factorise(gram)? {
            return Ok(0.0);
        }
        Ok((0..SAMPLE).map(|j| gram[j][j].powi(2) / squares[j]).fold(1.0, f64::min))
    }
}
