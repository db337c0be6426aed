//! Matrices that are known only by their products x ↦ Ax and x ↦ Aᵀx, with the check of such a
//! product and the conversion to a dense matrix.

use ndarray::Array2;

use crate::runtime::memory;
use crate::{Error, Result};

/// A matrix known by its products. Solvers call it on the calling thread only, and need the same
/// answer for the same vector.
pub trait Operator {
    /// The numbers of rows and of columns.
    fn shape(&self) -> (usize, usize);

    /// out ← A·x. Wrap a failure of your own in [`Error::callback`] to get it back unchanged.
    fn apply(&self, x: &[f64], out: &mut [f64]) -> Result<()>;

    /// out ← Aᵀ·x. Solvers for symmetric matrices never ask for it.
    fn apply_transpose(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        _ = (x, out);
        Err(Error::invalid("A", "must provide products with its transpose"))
    }
}

/// Allocates a matrix of zeros. A lack of memory is an error, not an abort.
pub(crate) fn zero_matrix((rows, columns): (usize, usize)) -> Result<Array2<f64>> {
    Array2::from_shape_vec((rows, columns), memory::zeros(rows.saturating_mul(columns))?)
        .map_err(|_| Error::OutOfMemory { bytes: usize::MAX })
}

/// Refuses a product that a user's operator, called `argument`, returned with NaN or infinity.
pub(crate) fn require_finite_product(argument: &'static str, product: &[f64]) -> Result<()> {
    match product.iter().position(|entry| !entry.is_finite()) {
        None => Ok(()),
        Some(i) => Err(Error::invalid(
            argument,
            format!(
                "must return finite values, but returned {} in entry {i}",
                crate::error::spell(product[i])
            ),
        )),
    }
}

/// Forms the dense matrix of an operator, by one product for each column. Errors call it A.
pub(crate) fn entries_of(a: &dyn Operator) -> Result<Array2<f64>> {
    let (m, n) = a.shape();
    let mut entries = zero_matrix((n, m))?;
    let mut unit = memory::zeros(n)?;
    let columns = entries.as_slice_mut().unwrap_or_default().chunks_mut(m.max(1));
    for (j, column) in columns.enumerate() {
        unit[j] = 1.0;
        a.apply(&unit, column)?;
        require_finite_product("A", column)?;
        unit[j] = 0.0;
    }
    Ok(entries.reversed_axes())
}
