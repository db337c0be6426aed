//! min ‖AX − B‖² over a set, with the objective in Rust.

use faer::{Accum, MatMut, MatRef};

use super::direct::solve_directly;
use crate::batch::{Items, read_whole};
use crate::error::Tuple;
use crate::linalg::dense::products;
use crate::linalg::operator::require_finite_product;
use crate::linalg::{Panel, scaling, vector};
use crate::minimize::region::Region;
use crate::minimize::{MinimizeOptions, MinimizeResult, Objective, descent};
use crate::runtime::memory;
use crate::sets::ConvexSet;
use crate::sets::applied::check_shape;
use crate::{Error, Input, LinearMap, NanPolicy, Operator, Result};

/// Minimises ‖AX − B‖² over the set `over`. `b` is a vector or a matrix, and X is the same kind.
/// `x0` need not be feasible, and is zero by default.
///
/// # Errors
///
/// An argument that is misshapen or not finite, or an empty set.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let a = array![[1.0, 0.0], [0.0, 1.0]];
/// let fit = nearpoint::least_squares(&a, &[3.0, 1.0], &nearpoint::sets::Monotone, None, &Default::default())?;
/// assert!((fit.x[0] - 2.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn least_squares<'a>(
    a: impl Into<LinearMap<'a>>,
    b: impl Into<Input<'a>>,
    over: &dyn ConvexSet,
    x0: Option<Input<'_>>,
    options: &MinimizeOptions,
) -> Result<MinimizeResult> {
    let (a, b): (LinearMap<'_>, Input<'_>) = (a.into(), b.into());
    let (m, n) = a.shape("A")?;
    let shape = match *b.shape() {
        [rows] if rows == m => vec![n],
        [rows, columns] if rows == m => vec![n, columns],
        _ => {
            return Err(Error::shape(
                "B",
                format!(
                    "must be a vector or matrix with {m} rows like A, but has shape {}",
                    Tuple(b.shape())
                ),
            ));
        }
    };
    check_shape(over, "X", &shape)?;
    let width = shape.get(1).copied().unwrap_or(1);
    let x0 = match x0 {
        None => memory::zeros(n.saturating_mul(width))?,
        Some(x0) if x0.shape() == shape => read_whole("x0", x0)?,
        Some(x0) => {
            return Err(Error::shape(
                "x0",
                format!("must have shape {}, but has shape {}", Tuple(&shape), Tuple(x0.shape())),
            ));
        }
    };
    let exact = solve_directly(&a, &b, over, options)?;
    let norms = column_norms(&a)?;
    let map = match a {
        LinearMap::Dense(a) => {
            let a = Items::matrices("A", a)?.single()?;
            let mut rows = Panel::default();
            a.read_rows(0, &mut rows)?;
            if scaling::largest(rows.values()).is_none() {
                a.skip_or_refuse(0, NanPolicy::Raise)?;
            }
            Map::Dense(rows)
        }
        LinearMap::Sparse(a) => a.require_finite("A").map(|()| Map::Products(a, false))?,
        LinearMap::Operator(a) => Map::Products(a, true),
    };
    let b = read_whole("B", b)?;
    let mut misfit = Misfit {
        map,
        shape: (m, n, width),
        residual: memory::zeros(b.len())?,
        b,
        columns: Default::default(),
    };
    if let Some(mut exact) = exact {
        let mut start = x0;
        Region::new(over, &shape)?.project(&mut start)?;
        exact.history[0] = misfit.value(&start)?;
        return Ok(exact);
    }
    let repeated = |norms: Vec<f64>| memory::collect((0..n * width).map(|k| norms[k / width]));
    let roots = norms.map(repeated).transpose()?;
    descent::run(&mut misfit, x0, &shape, over, options, descent::Source::Crate(roots.as_deref()))
}

/// The square roots of the Hessian's diagonal: √2 times the norm of each column of A. A zero column
/// takes that of the longest. `None` for an operator.
fn column_norms(a: &LinearMap<'_>) -> Result<Option<Vec<f64>>> {
    let mut norms = memory::zeros(a.shape("A")?.1)?;
    match a {
        LinearMap::Dense(a) => {
            let mut columns = Panel::default();
            Items::matrices("A", a.clone())?.single()?.read_columns(0, &mut columns)?;
            norms.iter_mut().enumerate().for_each(|(j, norm)| *norm = scaling::norm(&columns[j]));
        }
        LinearMap::Sparse(a) => {
            a.entries().for_each(|(_, j, value)| norms[j] = value.hypot(norms[j]))
        }
        LinearMap::Operator(_) => return Ok(None),
    }
    let Some(longest) = scaling::largest(&norms).filter(|&longest| longest > 0.0) else {
        return Ok(None);
    };
    norms.iter_mut().for_each(|norm| {
        *norm = std::f64::consts::SQRT_2 * if *norm > 0.0 { *norm } else { longest }
    });
    Ok(Some(norms))
}

/// The matrix A.
enum Map<'a> {
    /// The rows of A.
    Dense(Panel),
    /// A sparse matrix or an operator, with whether its products must be checked to be finite.
    Products(&'a dyn Operator, bool),
}

/// The objective ‖AX − B‖², whose gradient is 2Aᵀ(AX − B).
struct Misfit<'a> {
    map: Map<'a>,
    /// The rows and columns of A, and the columns of X.
    shape: (usize, usize, usize),
    b: Vec<f64>,
    residual: Vec<f64>,
    columns: [Vec<f64>; 2],
}

impl Map<'_> {
    /// out ← AX or AᵀX, for row-major matrices of these heights and one width.
    fn apply(
        &self,
        transpose: bool,
        (from, to, width): (usize, usize, usize),
        x: &[f64],
        out: &mut [f64],
        [column, image]: &mut [Vec<f64>; 2],
    ) -> Result<()> {
        let (a, checked) = match self {
            Self::Dense(rows) => {
                let right = if transpose { rows.matrix().transpose() } else { rows.matrix() };
                return products::multiply(
                    MatMut::from_column_major_slice_mut(out, width, to),
                    Accum::Replace,
                    MatRef::from_column_major_slice(x, width, from),
                    right,
                    1.0,
                );
            }
            Self::Products(a, checked) => (a, *checked),
        };
        memory::resize(image, to, 0.0)?;
        for k in 0..width {
            column.clear();
            memory::extend(column, x.iter().skip(k).step_by(width).copied())?;
            if transpose {
                a.apply_transpose(column, image)?
            } else {
                a.apply(column, image)?
            }
            if checked {
                require_finite_product("A", image)?;
            }
            out.iter_mut()
                .skip(k)
                .step_by(width)
                .zip(image.iter())
                .for_each(|(out, value)| *out = *value);
        }
        Ok(())
    }
}

impl Objective for Misfit<'_> {
    fn value(&mut self, x: &[f64]) -> Result<f64> {
        let (m, n, width) = self.shape;
        self.map.apply(false, (n, m, width), x, &mut self.residual, &mut self.columns)?;
        vector::axpy(-1.0, &self.b, &mut self.residual);
        Ok(vector::dot(&self.residual, &self.residual))
    }

    fn gradient(&mut self, _: &[f64], out: &mut [f64]) -> Result<()> {
        self.map.apply(true, self.shape, &self.residual, out, &mut self.columns)?;
        vector::scale(2.0, out);
        Ok(())
    }
}
