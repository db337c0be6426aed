//! The principal axes of ellipsoids that are given by axes or by a symmetric matrix.
//!
//! The result for each item is a *record*: the centre c, the semi-axes aₖ and the unit axes. Given
//! axes are checked and, if need be, reorthogonalised. A symmetric matrix is diagonalised. Its
//! eigenvectors are the axes, and its eigenvalues λₖ give the semi-axes:
//!
//! - A covariance with a scale s gives aₖ = s·√λₖ.
//! - A precision matrix P, for (x − c)ᵀP(x − c) ≤ 1, gives aₖ = 1/√λₖ.
//! - The form ½xᵀAx + bᵀx + α ≤ 0 gives c = −A⁻¹b and aₖ = r/√λₖ, with r² = bᵀA⁻¹b − 2α.

use std::ops::Range;

use faer::Accum;

use super::quadric;
use super::record::record_len;
use crate::batch::{Batch, Items, Rows, flat};
use crate::ellipsoid::Ellipsoid;
use crate::linalg::dense::eigen::{self, Eigen};
use crate::linalg::dense::{cholesky, products};
use crate::linalg::scaling::{self, times_power_of_two};
use crate::linalg::{Panel, symmetric, vector};
use crate::numerics::lanes::MOST_LANES;
use crate::numerics::tolerances::EPS;
use crate::{NanPolicy, Result};

/// The most by which an entry of RᵀR may differ from that of I for a given rotation R. It admits a
/// matrix that was computed in `f32`.
const ORTHOGONALITY_TOLERANCE: f64 = 4e-6;

/// Which description the parts belong to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FormKind {
    Axes,
    Covariance,
    Precision,
    Quadratic,
}

/// The arguments of a constructor, before they are checked against each other.
pub(crate) struct FormParts<'a> {
    pub kind: FormKind,
    /// The centre, or b of a quadratic form.
    pub vector: Items<'a>,
    /// The rotation, the covariance, P or A. It is `None` for the coordinate axes.
    pub matrix: Option<Items<'a>>,
    /// The semi-axes, the scale of a covariance, or α. It is `None` for a precision matrix.
    pub extra: Option<Items<'a>>,
    pub nan_policy: NanPolicy,
}

/// One thread's workspace, with a matrix and its eigendecomposition for each SIMD lane.
#[derive(Default)]
struct AxesWorkspace {
    matrices: [Panel; MOST_LANES],
    eigens: [Eigen; MOST_LANES],
    scratch: Vec<f64>,
}

impl FormParts<'_> {
    /// Checks and broadcasts the parts, and computes the record of every item. An item that is
    /// skipped for holding NaN gets a record of NaN.
    pub fn build(mut self) -> Result<Ellipsoid> {
        let n = self.vector.columns();
        let name = self.vector.name;
        if n == 0 {
            return Err(self.vector.misshapen("must have at least one coordinate"));
        }
        if let Some(matrix) =
            self.matrix.as_ref().filter(|matrix| (matrix.rows(), matrix.columns()) != (n, n))
        {
            return Err(matrix.misshapen(format_args!("must be {n}×{n} to match {name}")));
        }
        if let Some(semi_axes) =
            self.extra.as_ref().filter(|extra| self.kind == FormKind::Axes && extra.columns() != n)
        {
            return Err(semi_axes.misshapen(format_args!(
                "must have length {n} along its last axis to match {name}"
            )));
        }
        let batch = Batch::broadcast(
            [&mut self.vector].into_iter().chain(&mut self.matrix).chain(&mut self.extra),
        )?;
        let mut records = batch.zeros(&[record_len(n)])?;
        let rows = Rows { values: flat(&mut records), width: record_len(n) };
        batch.run(
            (n + 4).saturating_pow(3),
            rows,
            |workspace: &mut AxesWorkspace, items, mut rows| {
                if self.kind != FormKind::Axes {
                    return self.diagonalise(workspace, items, rows);
                }
                if n == 3 && self.copy_spatial_axes(items.clone(), rows.values) {
                    return Ok(());
                }
                for (slot, item) in items.enumerate() {
                    if !self.read_axes(item, rows.row(slot), workspace)? {
                        rows.row(slot).fill(f64::NAN);
                    }
                }
                Ok(())
            },
        )?;
        Ok(Ellipsoid::of_records(n, records))
    }

    /// Reads `vector` to the start of a record and `extra` after it. Returns whether both are
    /// finite.
    fn read_vectors(&self, item: usize, record: &mut [f64]) -> Result<bool> {
        let (vector, rest) = record.split_at_mut(self.vector.columns());
        let extra = self
            .extra
            .as_ref()
            .map_or(Ok(true), |extra| extra.read_finite(item, rest, self.nan_policy));
        Ok(self.vector.read_finite(item, vector, self.nan_policy)? & extra?)
    }

    /// The fast path for given axes in three dimensions: copies them into the records. Returns
    /// whether all are finite, with no negative semi-axis and RᵀR = I to rounding. If not,
    /// [`Self::read_axes`] must redo them.
    fn copy_spatial_axes(&self, items: Range<usize>, records: &mut [f64]) -> bool {
        const LEN: usize = record_len(3);
        let (Some(semi_axes), Some(rotation)) = (&self.extra, &self.matrix) else { return false };
        self.vector.read_vectors(items.clone(), records, LEN);
        semi_axes.read_vectors(items.clone(), &mut records[3..], LEN);
        let mut is_valid = true;
        let mut read = [0.0; 9];
        for (item, record) in items.zip(records.as_chunks_mut::<LEN>().0) {
            let r: &[f64; 9] = match rotation.in_place(item).and_then(<[f64]>::first_chunk) {
                Some(in_place) => in_place,
                None => {
                    rotation.read(item, &mut read);
                    &read
                }
            };
            for k in 0..3 {
                record[6 + 3 * k..][..3].copy_from_slice(&[r[k], r[3 + k], r[6 + k]]);
                is_valid &= record[3 + k] >= 0.0;
                for j in 0..=k {
                    let skew =
                        r[k] * r[j] + r[3 + k] * r[3 + j] + r[6 + k] * r[6 + j] - f64::from(j == k);
                    is_valid &= skew.abs() <= 16.0 * EPS;
                }
            }
        }
        is_valid && scaling::largest(records).is_some()
    }

    /// Fills one record from given semi-axes and a rotation R. Returns `false` for an item to skip.
    fn read_axes(
        &self,
        item: usize,
        record: &mut [f64],
        workspace: &mut AxesWorkspace,
    ) -> Result<bool> {
        let n = self.vector.columns();
        if !self.read_vectors(item, record)? {
            return Ok(false);
        }
        let (semi_axes, axes) = record[n..].split_at_mut(n);
        if let (Some(negative), Some(given)) = (semi_axes.iter().find(|&&a| a < 0.0), &self.extra) {
            return Err(given.invalid(item, format!("must not be negative, but has {negative:?}")));
        }
        let Some(rotation) = &self.matrix else {
            axes.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal = 1.0);
            return Ok(true);
        };
        let [columns, gram, corrected, ..] = &mut workspace.matrices;
        rotation.read_columns(item, columns)?;
        if scaling::largest(columns.values()).is_none() {
            return rotation.skip_or_refuse(item, self.nan_policy).map(|()| false);
        }
        // Two Newton–Schulz steps, R ← R − ½R(RᵀR − I), take a matrix that is orthogonal to the
        // precision of f32 to the nearest orthogonal matrix.
        for _ in 0..2 {
            products::gram(columns, gram)?;
            (0..n).for_each(|j| gram[j][j] -= 1.0);
            let skew = scaling::largest(gram.values()).unwrap_or(f64::INFINITY);
            if skew > ORTHOGONALITY_TOLERANCE {
                return Err(rotation.invalid(
                    item,
                    format!("must be orthogonal, but RᵀR differs from I by {skew:.1e}"),
                ));
            }
            if skew <= (16 + n / 4) as f64 * EPS {
                break;
            }
            corrected.copy_from(columns)?;
            products::multiply(
                corrected.matrix_mut(),
                Accum::Add,
                columns.matrix(),
                gram.matrix(),
                -0.5,
            )?;
            std::mem::swap(columns, corrected);
        }
        axes.chunks_mut(n).enumerate().for_each(|(k, axis)| axis.copy_from_slice(&columns[k][..n]));
        Ok(true)
    }

    /// Fills the records of `items` from the eigendecompositions of their matrices. Small matrices
    /// are decomposed together, one in each SIMD lane.
    fn diagonalise(
        &self,
        workspace: &mut AxesWorkspace,
        items: Range<usize>,
        mut rows: Rows<'_>,
    ) -> Result<()> {
        let matrix = self.matrix.as_ref().expect("these forms have a matrix");
        let n = self.vector.columns();
        let width =
            if n <= crate::linalg::lanes::jacobi::LARGEST_IN_LANES { MOST_LANES } else { 1 };
        for start in items.clone().step_by(width) {
            let len = width.min(items.end - start);
            let mut exponents = [None; MOST_LANES];
            for (lane, square) in workspace.matrices[..len].iter_mut().enumerate() {
                let item = start + lane;
                let finite = self.read_vectors(item, rows.row(item - items.start))?;
                exponents[lane] = matrix.read_symmetric(item, square)?;
                if exponents[lane].is_none() {
                    matrix.skip_or_refuse(item, self.nan_policy)?;
                    square.values_mut().fill(0.0);
                }
                exponents[lane] = exponents[lane].filter(|_| finite);
            }
            eigen::decompose_each(&workspace.matrices[..len], &mut workspace.eigens[..len])?;
            for lane in 0..len {
                let item = start + lane;
                let record = rows.row(start + lane - items.start);
                let Some(exponent) = exponents[lane] else {
                    record.fill(f64::NAN);
                    continue;
                };
                self.fill_record(
                    item,
                    (&workspace.matrices[lane], &workspace.eigens[lane], exponent),
                    record,
                    &mut workspace.scratch,
                )?;
            }
        }
        Ok(())
    }

    /// Completes a record that holds `vector` and `extra`. `square` is the item's matrix divided by
    /// 2^`exponent`, which is an even power, and `eigen` is its decomposition.
    fn fill_record(
        &self,
        item: usize,
        (square, eigen, exponent): (&Panel, &Eigen, i32),
        record: &mut [f64],
        scratch: &mut Vec<f64>,
    ) -> Result<()> {
        let matrix = self.matrix.as_ref().expect("these forms have a matrix");
        let n = self.vector.columns();
        let (center, rest) = record.split_at_mut(n);
        let (semi_axes, axes) = rest.split_at_mut(n);
        axes.chunks_mut(n)
            .enumerate()
            .for_each(|(k, axis)| axis.copy_from_slice(&eigen.vectors[k][..n]));
        let (least, most) =
            eigen.values.iter().fold((f64::INFINITY, 0.0), |(least, most), &value| {
                (value.min(least), value.abs().max(most))
            });
        let extra = semi_axes[0];
        let diagonal = (0..n).all(|j| square[j][..j].iter().all(|&entry| entry == 0.0));
        // Whether eigenvalue k is positive beyond its rounding error.
        let is_resolved = |k: usize| {
            let rounding = (4 + n.isqrt()) as f64 * EPS;
            // Jacobi's method finds the eigenvalue of a matrix S with eigenvector v to about ε·(Σ
            // |vᵢ|·√Sᵢᵢ)², which for a graded matrix can be far below ε‖S‖.
            let graded_size = || {
                (0..n).map(|i| eigen.vectors[k][i].abs() * square[i][i].abs().sqrt()).sum::<f64>()
            };
            let value = eigen.values[k];
            value > rounding * most
                || (eigen.is_relative && value > rounding * graded_size().powi(2))
        };
        if self.kind == FormKind::Covariance {
            if least < -symmetric::tolerance(matrix.epsilon()) * most {
                let least = times_power_of_two(least, exponent);
                return Err(matrix.invalid(
                    item,
                    format!("must be positive semidefinite, but has the eigenvalue {least:.3e}"),
                ));
            }
            if let Some(scale) = self.extra.as_ref().filter(|_| extra < 0.0) {
                return Err(scale.invalid(item, format!("must not be negative, but is {extra:?}")));
            }
            for (k, (a, &value)) in semi_axes.iter_mut().zip(&eigen.values).enumerate() {
                *a = if is_resolved(k) {
                    times_power_of_two(value.sqrt(), exponent / 2) * extra
                } else {
                    0.0
                };
            }
        } else if !(0..n).all(is_resolved) {
            return Err(cholesky::not_definite(matrix.name).at(matrix.index(item)));
        } else {
            semi_axes.iter_mut().zip(&eigen.values).for_each(|(a, value)| {
                *a = times_power_of_two(value.sqrt().recip(), -exponent / 2)
            });
        }
        if let Some(alpha) = self.extra.as_ref().filter(|_| self.kind == FormKind::Quadratic) {
            // With A⁻¹ = LLᵀ the centre is −L(Lᵀb), and the quadratic there is α − ½‖Lᵀb‖².
            scratch.clear();
            scratch.extend(
                axes.chunks(n).zip(semi_axes.iter()).map(|(axis, a)| a * vector::dot(axis, center)),
            );
            center.fill(0.0);
            axes.chunks(n)
                .zip(semi_axes.iter())
                .zip(scratch.iter())
                .for_each(|((axis, a), along)| vector::axpy(-a * along, axis, center));
            // The rounding error of ‖Lᵀb‖ grows with the condition number, unless A is diagonal.
            let cancellation = if diagonal { 1.0 } else { (most / least).min(1e4) };
            let radius = quadric::radius(scaling::norm(scratch), extra, cancellation)
                .map_err(|error| error.at(alpha.index(item)))?;
            vector::scale(radius, semi_axes);
        }
        if scaling::largest(&record[..2 * n]).is_none() {
            return Err(matrix.invalid(item, "gives an ellipsoid beyond the range of float64"));
        }
        Ok(())
    }
}
