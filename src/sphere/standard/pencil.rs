//! The matrix pencil A + λM, with its products and Cholesky factorisations, dense or sparse.
//!
//! Forming L⁻¹AL⁻ᵀ for the metric M = LLᵀ rounds the entries. Here A and M are kept apart, and
//! scaled only by powers of two, which is exact. So what is proved about this pencil holds for the
//! caller's own matrices.

use super::units::Exponents;
use crate::linalg::Panel;
use crate::linalg::dense::cholesky;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::sparse::compensated;
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix};

/// A sparse Cholesky factor may have this many entries, or 20 times those of the matrix's lower
/// triangle if that is more.
const ALLOWED_FILL: usize = 1 << 25;
/// The order up to which a dense factorisation is the quicker one whatever the pattern.
const ALWAYS_DENSE: usize = 64;

/// A symmetric matrix that was divided by 2^`exponent`, which is even.
pub(crate) struct ScaledMatrix {
    /// The matrix after the division.
    pub entries: SparseMatrix,
    pub exponent: i32,
}

impl ScaledMatrix {
    /// Collects the nonzero entries of `square`, which has been divided by 2^`exponent` already.
    pub fn of_dense(square: &Panel, exponent: i32) -> Result<Self> {
        let n = square.columns();
        let all = || (0..n).flat_map(|i| (0..n).map(move |j| (i, j, square[i][j])));
        let entries = SparseMatrix::from_entries((n, n), || all().filter(|entry| entry.2 != 0.0))?;
        Ok(Self { entries, exponent })
    }
}

/// The lower triangles of a sparse A and M on one pattern, so that one symbolic factorisation
/// serves A + λM for every λ.
pub(crate) struct SparsePencil {
    /// The entries of A, with explicit zeros on the rest of the diagonal and of the pattern of M.
    pattern: SparseMatrix,
    /// The entries of M, in the order of `pattern`.
    metric: Vec<f64>,
    pub factors: SparseCholesky,
}

impl SparsePencil {
    /// Computes the symbolic factorisation of `factor`·A + λM, where M is I by default. Returns
    /// `None` if the Cholesky factor would be too large.
    pub fn analyse(
        a: &SparseMatrix,
        factor: f64,
        metric: Option<&SparseMatrix>,
    ) -> Result<Option<Self>> {
        let n = a.shape().0;
        let both = || {
            let others = metric.into_iter().flat_map(SparseMatrix::entries);
            let zeros_of_pattern =
                others.map(|(i, j, _)| (i, j, 0.0)).chain((0..n).map(|i| (i, i, 0.0)));
            a.entries().map(|(i, j, value)| (i, j, factor * value)).chain(zeros_of_pattern)
        };
        let pattern = SparseMatrix::from_entries((n, n), || both().filter(|(i, j, _)| j <= i))?;
        let factors = SparseCholesky::analyse(&pattern)?;
        if factors.fill() > ALLOWED_FILL.max(20 * pattern.nnz()) {
            return Ok(None);
        }
        let of_metric = |(i, j, _)| metric.map_or(f64::from(u8::from(i == j)), |m| m.get(i, j));
        let metric = memory::collect(pattern.entries().map(of_metric))?;
        Ok(Some(Self { pattern, metric, factors }))
    }

    /// Factorises A + λM with `extra(i)` added to diagonal entry i, and returns whether that matrix
    /// is positive definite.
    pub fn factorise(&mut self, multiplier: f64, extra: impl Fn(usize) -> f64) -> Result<bool> {
        let values = self.pattern.entries().zip(&self.metric).map(|((i, j, a), metric)| {
            a + multiplier * metric + if i == j { extra(i) } else { 0.0 }
        });
        self.factors.factorise(memory::collect(values)?)
    }
}

/// The storage for the latest Cholesky factorisation.
enum Factors {
    Dense(Panel),
    Sparse(SparsePencil),
}

/// The pencil after equilibration by a diagonal matrix D of powers of two.
pub(crate) struct Pencil {
    /// ±DAD, divided by a power of two so that its largest entry is about one.
    pub a: SparseMatrix,
    /// DMD, divided by a power of two. D is chosen so that its diagonal is about one.
    pub metric: SparseMatrix,
    /// Whether the caller gave a metric. Otherwise M = I.
    pub has_metric: bool,
    /// The diagonal of D. Multiplying the unknowns by it undoes the equilibration.
    pub scales: Vec<f64>,
    /// The powers of two by which the matrices were divided.
    pub exponents: Exponents,
    /// The largest norm of a row of `a`, which is a lower bound on its 2-norm.
    pub norm: f64,
    factors: Factors,
}

impl Pencil {
    /// Equilibrates `sign`·A and M, and chooses between dense and sparse factorisation. Returns
    /// `None` if the Cholesky factor would be too large.
    pub fn new(a: ScaledMatrix, metric: Option<ScaledMatrix>, sign: f64) -> Result<Option<Self>> {
        let n = a.entries.shape().0;
        let has_metric = metric.is_some();
        let metric = match metric {
            Some(metric) => metric,
            None => {
                let identity = || (0..n).map(|i| (i, i, 1.0));
                ScaledMatrix { entries: SparseMatrix::from_entries((n, n), identity)?, exponent: 0 }
            }
        };
        let powers = memory::collect((0..n).map(|i| -exponent_of(metric.entries.get(i, i)) / 2))?;
        let sizes = a.entries.entries().filter(|entry| entry.2 != 0.0);
        let largest_exponent =
            sizes.map(|(i, j, value)| exponent_of(value) + powers[i] + powers[j]).max();
        let rescaled = |matrix: &SparseMatrix, sign: f64, largest_exponent: i32| {
            let entry = |(i, j, value): (usize, usize, f64)| {
                (i, j, times_power_of_two(sign * value, powers[i] + powers[j] - largest_exponent))
            };
            SparseMatrix::from_entries((n, n), || matrix.entries().map(entry))
        };
        let exponents = Exponents {
            matrix: a.exponent + largest_exponent.unwrap_or(0),
            metric: metric.exponent,
            matrix_is_zero: largest_exponent.is_none(),
        };
        let a = rescaled(&a.entries, sign, largest_exponent.unwrap_or(0))?;
        let metric = rescaled(&metric.entries, 1.0, 0)?;
        let factors = if n <= ALWAYS_DENSE || n * n <= 4 * (a.nnz() + metric.nnz()) {
            Factors::Dense(Panel::zeros(n, n)?)
        } else {
            let Some(sparse_pencil) = SparsePencil::analyse(&a, 1.0, Some(&metric))? else {
                return Ok(None);
            };
            Factors::Sparse(sparse_pencil)
        };
        let scales = memory::collect(powers.iter().map(|&power| times_power_of_two(1.0, power)))?;
        let norm = (0..n).map(|i| scaling::norm(a.row(i).1)).fold(0.0, f64::max);
        Ok(Some(Self { a, metric, has_metric, scales, exponents, norm, factors }))
    }

    /// The number of terms in a typical inner product of the factorisation, on which its rounding
    /// error depends.
    pub fn inner_product_length(&self) -> usize {
        match &self.factors {
            Factors::Dense(square) => square.columns(),
            Factors::Sparse(sparse_pencil) => sparse_pencil.factors.fill() / self.scales.len(),
        }
    }

    /// Returns |Aᵢᵢ| + |λ|Mᵢᵢ, the magnitude of the terms of a diagonal entry of A + λM.
    pub fn diagonal_magnitude(&self, i: usize, multiplier: f64) -> f64 {
        self.a.get(i, i).abs() + multiplier.abs() * self.metric.get(i, i)
    }

    /// Factorises A + λM with `relative_shift`·(|Aᵢᵢ| + |λ|Mᵢᵢ) added to each diagonal entry, and
    /// returns whether that matrix is positive definite.
    pub fn factorise(&mut self, multiplier: f64, relative_shift: f64) -> Result<bool> {
        let n = self.scales.len();
        let extra = memory::collect(
            (0..n).map(|i| relative_shift * self.diagonal_magnitude(i, multiplier)),
        )?;
        match &mut self.factors {
            Factors::Sparse(sparse_pencil) => sparse_pencil.factorise(multiplier, |i| extra[i]),
            Factors::Dense(square) => {
                for i in 0..n {
                    let row = &mut square[i];
                    row.fill(0.0);
                    self.a.row_entries(i).for_each(|(j, value)| row[j] = value);
                    self.metric.row_entries(i).for_each(|(j, value)| row[j] += multiplier * value);
                    row[i] += extra[i];
                    interrupt::poll(n * n.min(256))?;
                }
                cholesky::factorise(square)
            }
        }
    }

    /// Replaces x by H⁻¹x, where H is the matrix that was last factorised.
    pub fn solve(&self, x: &mut [f64]) -> Result<()> {
        match &self.factors {
            Factors::Sparse(sparse_pencil) => sparse_pencil.factors.solve(x),
            Factors::Dense(factor) => {
                cholesky::solve(factor, x);
                interrupt::poll(x.len() * x.len())
            }
        }
    }

    /// Writes Ax to `out` and Mx to `metric_product`. The sums are in twice the working precision,
    /// so each entry is rounded only once.
    pub fn apply(&self, x: &[f64], out: &mut [f64], metric_product: &mut [f64]) -> Result<()> {
        compensated::multiply(&self.a, x, out);
        compensated::multiply(&self.metric, x, metric_product);
        interrupt::poll(8 * (self.a.nnz() + self.metric.nnz()))
    }
}
