//! The public functions, options and results.

use std::fmt;

use ndarray::{Array1, ArrayD};

use super::driver::{self, Matrices};
use super::matrix::Matrix;
use crate::batch::Items;
use crate::{Input, NanPolicy, Result, Status};

/// An algorithm for nonnegative least squares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NnlsMethod {
    /// The fastest method that meets the accuracy promise.
    #[default]
    Auto,
    /// Lawson and Hanson's active-set method, on an updated QR factorisation.
    ActiveSet,
    /// Block principal pivoting (Júdice and Pires, 1994). Where a face is singular or the answer
    /// cannot be certified, the active-set method finishes from its last point.
    Pivoting,
    /// Li and Zhang's recursive orthogonal projections. Needs full column rank.
    Orthogonal,
}

/// Options for [`nnls`] and its kin.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsOptions {
    /// The algorithm.
    pub method: NnlsMethod,
    /// The most iterations for one item. `None` sets a limit from the problem's size.
    pub max_iter: Option<usize>,
    /// The axis of `b` that has length m, and of `x` that has length n. Negative values count
    /// from the end; the default is −1.
    pub axis: isize,
    /// What to do with items that hold NaN.
    pub nan_policy: NanPolicy,
}

impl Default for NnlsOptions {
    fn default() -> Self {
        Self { method: NnlsMethod::Auto, max_iter: None, axis: -1, nan_policy: NanPolicy::Raise }
    }
}

/// The solution of one problem.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsResult {
    /// The coefficients, with exact zeros.
    pub x: Array1<f64>,
    /// ‖Ax − b‖, computed from the residual.
    pub rnorm: f64,
    /// How the solve ended.
    pub status: Status,
    /// Columns brought in by an active-set method, plus faces solved by any other.
    pub iterations: usize,
    /// The largest violation of the KKT conditions by an entry gⱼ of Aᵀ(Ax − b), divided by
    /// ‖aⱼ‖(‖b‖ + Σ‖aₖ‖|xₖ|). At most 1e-12 when converged.
    pub optimality: f64,
}

/// The solutions of a batch: the fields of [`NnlsResult`], with the batch's axes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NnlsBatch {
    /// The coefficients, along the axis where `b` has its entries.
    pub x: ArrayD<f64>,
    /// ‖Ax − b‖.
    pub rnorm: ArrayD<f64>,
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// See [`NnlsResult::iterations`].
    pub iterations: ArrayD<usize>,
    /// See [`NnlsResult::optimality`].
    pub optimality: ArrayD<f64>,
}

/// Minimises ‖Ax − b‖ over x ≥ 0, for an m×n matrix of any rank and a vector of length m.
pub fn nnls<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions,
) -> Result<NnlsResult> {
    driver::solve_one(Matrices::Raw(Items::matrices("A", a.into())?.single()?), b.into(), options)
}

/// [`nnls`] for `a` of shape (…, m, n) and `b` of shape (…, m), whose leading axes broadcast.
pub fn nnls_batch<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions,
) -> Result<NnlsBatch> {
    driver::solve_batch(Matrices::Raw(Items::matrices("A", a.into())?), b.into(), options)
}

/// A matrix checked and prepared once, for any number of solves from any thread.
pub struct Nnls {
    matrix: Matrix,
}

impl Nnls {
    /// Prepares an m×n matrix of any rank.
    pub fn new<'a>(a: impl Into<Input<'a>>) -> Result<Self> {
        let (a, mut matrix) = (Items::matrices("A", a.into())?.single()?, Matrix::default());
        if !matrix.load(&a, 0, NnlsMethod::Auto, true)? {
            a.excuse(0, NanPolicy::Raise)?;
        }
        Ok(Self { matrix })
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        self.matrix.shape()
    }

    pub(super) fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// As [`nnls`].
    pub fn solve<'a>(&self, b: impl Into<Input<'a>>, options: &NnlsOptions) -> Result<NnlsResult> {
        driver::solve_one(Matrices::Prepared(&self.matrix), b.into(), options)
    }

    /// As [`nnls_batch`].
    pub fn solve_batch<'a>(
        &self,
        b: impl Into<Input<'a>>,
        options: &NnlsOptions,
    ) -> Result<NnlsBatch> {
        driver::solve_batch(Matrices::Prepared(&self.matrix), b.into(), options)
    }
}

impl fmt::Debug for Nnls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nnls").field("shape", &self.matrix.shape()).finish_non_exhaustive()
    }
}
