//! The entries of A and M, scaled only by powers of two, so that they are still the caller's own.

use super::units::Exponents;
use crate::linalg::Panel;
use crate::linalg::dense::cholesky;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::sparse::compensated;
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix};

/// Entries that a factor may always have; beyond that, only in proportion to the matrix.
const MODEST_FILL: usize = 1 << 25;
/// The order up to which a dense factorisation is the quicker one whatever the pattern.
const ALWAYS_DENSE: usize = 64;

/// A symmetric matrix that was divided by 2^`exponent`, which is even.
pub(crate) struct Scaled {
    pub entries: SparseMatrix,
    pub exponent: i32,
}

impl Scaled {
    pub fn of_dense(square: &Panel, exponent: i32) -> Result<Self> {
        let n = square.columns();
        let all = || (0..n).flat_map(|i| (0..n).map(move |j| (i, j, square[i][j])));
        let entries = SparseMatrix::from_entries((n, n), || all().filter(|entry| entry.2 != 0.0))?;
        Ok(Self { entries, exponent })
    }
}

/// The lower triangles of A and M on one pattern that has the whole diagonal, and its analysis.
pub(crate) struct Triangles {
    pattern: SparseMatrix,
    metric: Vec<f64>,
    pub factors: SparseCholesky,
}

impl Triangles {
    /// For `factor`·A. `None` if the factors would be too large.
    pub fn analyse(
        a: &SparseMatrix,
        factor: f64,
        metric: Option<&SparseMatrix>,
    ) -> Result<Option<Self>> {
        let n = a.shape().0;
        let both = || {
            let others = metric.into_iter().flat_map(SparseMatrix::entries);
            let blanks = others.map(|(i, j, _)| (i, j, 0.0)).chain((0..n).map(|i| (i, i, 0.0)));
            a.entries().map(|(i, j, value)| (i, j, factor * value)).chain(blanks)
        };
        let pattern = SparseMatrix::from_entries((n, n), || both().filter(|(i, j, _)| j <= i))?;
        let factors = SparseCholesky::analyse(&pattern)?;
        if factors.fill() > MODEST_FILL.max(20 * pattern.nnz()) {
            return Ok(None);
        }
        let of_metric = |(i, j, _)| metric.map_or(f64::from(u8::from(i == j)), |m| m.get(i, j));
        let metric = memory::collect(pattern.entries().map(of_metric))?;
        Ok(Some(Self { pattern, metric, factors }))
    }

    /// Factorises A + λM plus `extra` on the diagonal, and says whether that is positive definite.
    pub fn factorise(&mut self, multiplier: f64, extra: impl Fn(usize) -> f64) -> Result<bool> {
        let values = self.pattern.entries().zip(&self.metric).map(|((i, j, a), metric)| {
            a + multiplier * metric + if i == j { extra(i) } else { 0.0 }
        });
        self.factors.factorise(memory::collect(values)?)
    }
}

enum Factors {
    Dense(Panel),
    Sparse(Triangles),
}

pub(crate) struct Pencil {
    pub a: SparseMatrix,
    /// Its diagonal is about one.
    pub metric: SparseMatrix,
    pub has_metric: bool,
    /// The power of two that takes each unknown back to the caller's.
    pub scales: Vec<f64>,
    pub exponents: Exponents,
    /// A bound from below on ‖A‖.
    pub norm: f64,
    factors: Factors,
}

impl Pencil {
    /// For `sign`·A. `None` if the factors would be too large.
    pub fn new(a: Scaled, metric: Option<Scaled>, sign: f64) -> Result<Option<Self>> {
        let n = a.entries.shape().0;
        let has_metric = metric.is_some();
        let metric = match metric {
            Some(metric) => metric,
            None => {
                let identity = || (0..n).map(|i| (i, i, 1.0));
                Scaled { entries: SparseMatrix::from_entries((n, n), identity)?, exponent: 0 }
            }
        };
        let powers = memory::collect((0..n).map(|i| -exponent_of(metric.entries.get(i, i)) / 2))?;
        let sizes = a.entries.entries().filter(|entry| entry.2 != 0.0);
        let top = sizes.map(|(i, j, value)| exponent_of(value) + powers[i] + powers[j]).max();
        let rescaled = |matrix: &SparseMatrix, sign: f64, top: i32| {
            let entry = |(i, j, value): (usize, usize, f64)| {
                (i, j, times_power_of_two(sign * value, powers[i] + powers[j] - top))
            };
            SparseMatrix::from_entries((n, n), || matrix.entries().map(entry))
        };
        let exponents = Exponents {
            matrix: a.exponent + top.unwrap_or(0),
            metric: metric.exponent,
            matrix_is_zero: top.is_none(),
        };
        let a = rescaled(&a.entries, sign, top.unwrap_or(0))?;
        let metric = rescaled(&metric.entries, 1.0, 0)?;
        let factors = if n <= ALWAYS_DENSE || n * n <= 4 * (a.nnz() + metric.nnz()) {
            Factors::Dense(Panel::zeros(n, n)?)
        } else {
            let Some(triangles) = Triangles::analyse(&a, 1.0, Some(&metric))? else {
                return Ok(None);
            };
            Factors::Sparse(triangles)
        };
        let scales = memory::collect(powers.iter().map(|&power| times_power_of_two(1.0, power)))?;
        let norm = (0..n).map(|i| scaling::norm(a.row(i).1)).fold(0.0, f64::max);
        Ok(Some(Self { a, metric, has_metric, scales, exponents, norm, factors }))
    }

    /// The terms of a typical sum in the factorisation.
    pub fn depth(&self) -> usize {
        match &self.factors {
            Factors::Dense(square) => square.columns(),
            Factors::Sparse(triangles) => triangles.factors.fill() / self.scales.len(),
        }
    }

    /// The size of the terms of a diagonal entry of A + λM.
    pub fn weight(&self, i: usize, multiplier: f64) -> f64 {
        self.a.get(i, i).abs() + multiplier.abs() * self.metric.get(i, i)
    }

    /// Factorises A + λM with each diagonal entry moved by `share` of its weight, and says whether
    /// that is positive definite.
    pub fn factorise(&mut self, multiplier: f64, share: f64) -> Result<bool> {
        let n = self.scales.len();
        let extra = memory::collect((0..n).map(|i| share * self.weight(i, multiplier)))?;
        match &mut self.factors {
            Factors::Sparse(triangles) => triangles.factorise(multiplier, |i| extra[i]),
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

    /// x ← the inverse of what was factorised, times x.
    pub fn solve(&self, x: &mut [f64]) -> Result<()> {
        match &self.factors {
            Factors::Sparse(triangles) => triangles.factors.solve(x),
            Factors::Dense(factor) => {
                cholesky::solve(factor, x);
                interrupt::poll(x.len() * x.len())
            }
        }
    }

    /// out ← Ax and weighted ← Mx, each entry rounded only once.
    pub fn apply(&self, x: &[f64], out: &mut [f64], weighted: &mut [f64]) -> Result<()> {
        compensated::multiply(&self.a, x, out);
        compensated::multiply(&self.metric, x, weighted);
        interrupt::poll(8 * (self.a.nnz() + self.metric.nnz()))
    }
}
