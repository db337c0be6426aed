//! The acceptance test of a point of the sparse solver, on the problem as the caller stated it.
//!
//! That problem is min ‖b − Ax‖² + 2cᵀx with limits on Cx. The solver needs a diagonal Hessian. So
//! a row of A with exactly one entry adds to that diagonal, and any other row aᵢ becomes an
//! equality aᵢᵀx = sᵢ with a new variable sᵢ. This module maps a point and its multipliers back to
//! the x, the residual r ≈ b − Ax and the multipliers y that [`crate::qp::acceptance`] tests.

use crate::Result;
use crate::linalg::{SparseMatrix, scaling};
use crate::numerics::tolerances::ROUNDING;
use crate::qp::FREE;
use crate::qp::acceptance::{Acceptance, Errors, Matrix, Problem};
use crate::runtime::memory;

/// min ‖b − Ax‖² + 2cᵀx with Cx within `limits`, where bounds are rows of C too.
pub struct OriginalProblem<'a> {
    pub a: SparseMatrix,
    /// Beyond its own length, b is zero.
    pub b: &'a [f64],
    /// The linear term c, which is empty if it is zero.
    pub linear: &'a [f64],
    pub c: &'a SparseMatrix,
    pub limits: &'a [[f64; 2]],
    /// The factor that turns each variable of the program into the unknown xⱼ.
    pub units: Vec<f64>,
}

impl<'a> OriginalProblem<'a> {
    /// The problem of projecting `point`, in which A is the identity and b is the point.
    pub fn projection(
        point: &'a [f64],
        c: &'a SparseMatrix,
        limits: &'a [[f64; 2]],
    ) -> Result<Self> {
        let n = point.len();
        let a = SparseMatrix::from_entries((n, n), || (0..n).map(|j| (j, j, 1.0)))?;
        Ok(Self { a, b: point, linear: &[], c, limits, units: memory::filled(n, 1.0)? })
    }
}

/// Storage for the test of any number of points.
pub struct OriginalAcceptance<'a> {
    original: &'a OriginalProblem<'a>,
    acceptance: Acceptance,
    /// The norm of each column of A.
    norms: Vec<f64>,
    /// The norm of each column over the rows of A that have one entry.
    diagonal_norms: Vec<f64>,
    /// Infinite bounds for every unknown, since the real ones are rows of C.
    bounds: Vec<[f64; 2]>,
    /// x, Aᵀr, Cᵀy and |C|ᵀ|y|.
    by_column: [Vec<f64>; 4],
    /// The residual that is offered to the test.
    r: Vec<f64>,
}

impl<'a> OriginalAcceptance<'a> {
    pub fn new(original: &'a OriginalProblem<'a>) -> Result<Self> {
        let (m, n) = original.a.shape();
        let zeros = || memory::zeros::<f64>(n);
        let (mut norms, mut diagonal_norms) = (zeros()?, zeros()?);
        let add = |norm: &mut f64, entry: f64| {
            *norm = if *norm == 0.0 { entry.abs() } else { scaling::norm(&[*norm, entry]) };
        };
        for (i, j, entry) in original.a.entries() {
            add(&mut norms[j], entry);
            if original.a.row(i).0.len() == 1 {
                add(&mut diagonal_norms[j], entry);
            }
        }
        Ok(Self {
            original,
            acceptance: Acceptance::default(),
            norms,
            diagonal_norms,
            bounds: memory::filled(n, FREE)?,
            by_column: [zeros()?, zeros()?, zeros()?, zeros()?],
            r: memory::zeros(m)?,
        })
    }

    /// Tests a point of the program. Its `multipliers` are those of C, and then those of the
    /// equality aᵢᵀx = sᵢ for each row of A that does not have exactly one entry. In such a row, rᵢ
    /// is minus the multiplier.
    pub fn test(&mut self, unknowns: &[f64], multipliers: &[f64]) -> Result<Errors> {
        let OriginalProblem { a, b, linear, c, limits, units } = self.original;
        let (y, of_fit) = multipliers.split_at(limits.len());
        let [x, descent, of_rows, terms] = &mut self.by_column;
        (0..x.len()).for_each(|j| x[j] = unknowns[j] * units[j]);
        let mut of_fit = of_fit.iter();
        for (i, r) in self.r.iter_mut().enumerate() {
            *r = match a.row(i) {
                (&[j], &[entry]) => b.get(i).unwrap_or(&0.0) - entry * x[j as usize],
                _ => -of_fit.next().unwrap_or(&0.0),
            };
        }
        // In the rows with one entry, r gets the least change that brings |Aᵀr − c − Cᵀy| within
        // 32ε|C|ᵀ|y|.
        a.transposed_product(&self.r, descent, terms)?;
        c.transposed_product(y, of_rows, terms)?;
        for (i, r) in self.r.iter_mut().enumerate() {
            let (&[j], &[entry]) = a.row(i) else { continue };
            let j = j as usize;
            let remainder = descent[j] - of_rows[j] - linear.get(j).unwrap_or(&0.0);
            let rounding = 0.5 * ROUNDING * terms[j];
            if entry != 0.0 && remainder.abs() > rounding {
                let norm = self.diagonal_norms[j];
                *r -= entry / norm * ((remainder - rounding.copysign(remainder)) / norm);
            }
        }
        let problem = Problem {
            a,
            rows: self.r.len(),
            b,
            linear,
            norms: &self.norms,
            bounds: &self.bounds,
            c: *c,
            limits,
        };
        let given = &mut |_: [&[f64]; 2], out: &mut [f64]| {
            out[..y.len()].copy_from_slice(y);
            Ok(())
        };
        self.acceptance.test(&problem, x, Some(&self.r), given)
    }
}
