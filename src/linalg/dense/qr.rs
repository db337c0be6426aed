//! A thin QR factorisation A = QR that is updated as columns are added and removed.
//!
//! A column is added by Gram–Schmidt with reorthogonalisation, and removed by plane rotations
//! (Daniel, Gragg, Kaufman and Stewart, 1976). Adding takes two calls. [`ThinQr::stage`]
//! orthogonalises the column, which is then called *staged*. The caller can inspect its distance
//! from the span of the others, and keeps it by calling [`ThinQr::commit`].
//!
//! Vectors of the length of a column are padded with zeros, as in a [`Panel`].

use super::panel::Vectors;
use crate::Result;
use crate::linalg::Panel;
use crate::linalg::vector::{self, Rotation};
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// The length up to which a call of a SIMD kernel costs more than its arithmetic.
const SHORT: usize = 24;

/// The factors Q and R of a matrix with linearly independent columns.
#[derive(Default)]
pub struct ThinQr {
    /// The orthonormal columns, then the staged one.
    q: Panel,
    /// The columns of R one after another, then the staged one; column j has j + 1 entries.
    r: Vec<f64>,
    /// The number of columns, without the staged one.
    rank: usize,
    /// Scratch for the coefficients Qᵀv of one Gram–Schmidt pass.
    correction: Vec<f64>,
    /// Scratch for the rotations of one removal.
    rotations: Vec<Rotation>,
}

/// The position of column j in the packed triangle R.
const fn column_start(j: usize) -> usize {
    j * (j + 1) / 2
}

/// A Gram–Schmidt pass that keeps this share of a column's norm leaves it orthogonal to working
/// precision. After more cancellation the pass is repeated.
const KEPT: f64 = 0.5;
/// The limit on Gram–Schmidt passes. Two suffice unless the column is numerically dependent.
const MOST_PASSES: usize = 3;

/// Makes `column` a unit vector orthogonal to the basis Q, and returns the distance that it had
/// from the span of Q. Adds Qᵀ·column to `coordinates`. `correction` is scratch, with one entry for
/// each column of Q.
fn orthogonalise(
    basis: Vectors<'_>,
    column: &mut [f64],
    correction: &mut [f64],
    coordinates: &mut [f64],
) -> f64 {
    let mut distance = vector::norm(column);
    for _ in 0..MOST_PASSES {
        basis.dots(|j| j, column, correction);
        basis.subtract(correction.len(), |j| (j, correction[j]), column);
        vector::axpy(1.0, correction, coordinates);
        let before = std::mem::replace(&mut distance, vector::norm(column));
        if distance >= KEPT * before {
            break;
        }
    }
    if distance > 0.0 {
        vector::scale(distance.recip(), column);
    }
    distance
}

/// [`orthogonalise`] as a single kernel, for columns no longer than [`SHORT`].
#[pulp::with_simd(orthogonalise_short = arch())]
#[inline(always)]
fn orthogonalise_short_with<'a, S: pulp::Simd>(
    simd: S,
    basis: Vectors<'a>,
    column: &'a mut [f64],
    correction: &'a mut [f64],
    coordinates: &'a mut [f64],
) -> f64 {
    let mut square = vector::dot_with(simd, column, column);
    for _ in 0..MOST_PASSES {
        for (j, along) in correction.iter_mut().enumerate() {
            *along = vector::dot_with(simd, column, basis.get(j));
        }
        for (j, &along) in correction.iter().enumerate() {
            vector::axpy_with(simd, -along, basis.get(j), column);
            coordinates[j] += along;
        }
        let before = std::mem::replace(&mut square, vector::dot_with(simd, column, column));
        if square >= KEPT * KEPT * before {
            break;
        }
    }
    let distance = square.sqrt();
    if distance > 0.0 {
        vector::scale_with(simd, distance.recip(), column);
    }
    distance
}

impl ThinQr {
    /// Starts again with no columns, of length `len`.
    pub fn reset(&mut self, len: usize) -> Result<()> {
        self.rank = 0;
        self.q.reshape(len, 0)
    }

    /// Copies another factorisation, reusing the storage of this one.
    pub fn copy_from(&mut self, other: &Self) -> Result<()> {
        self.rank = other.rank;
        self.q.copy_from(&other.q)?;
        memory::copy(&other.r[..column_start(other.rank)], &mut self.r)
    }

    /// The number of columns, without the staged one.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// Column j of Q, padded. Column `rank` is the staged one.
    pub fn direction(&self, j: usize) -> &[f64] {
        &self.q[j]
    }

    /// Orthogonalises the column that `fill` writes, of norm about 1, without adding it yet.
    /// Returns its distance from the span of the others.
    pub fn stage(&mut self, fill: impl FnOnce(&mut [f64])) -> Result<f64> {
        let k = self.rank;
        self.q.resize(k + 1)?;
        memory::resize(&mut self.r, column_start(k + 1), 0.0)?;
        self.correction.resize(k, 0.0);
        let (basis, column) = self.q.split_last();
        let coordinates = &mut self.r[column_start(k)..];
        coordinates.fill(0.0);
        fill(column);
        let distance = if column.len() <= SHORT {
            orthogonalise_short(basis, column, &mut self.correction, coordinates)
        } else {
            orthogonalise(basis, column, &mut self.correction, coordinates)
        };
        coordinates[k] = distance;
        Ok(distance)
    }

    /// Qᵀ times the staged column.
    pub fn staged_coordinates(&self) -> &[f64] {
        &self.r[column_start(self.rank)..][..self.rank]
    }

    /// The distance of the staged column from the span of the others.
    pub fn staged_distance(&self) -> f64 {
        self.r[column_start(self.rank) + self.rank]
    }

    /// Whether the staged column, of norm about 1, is numerically independent of the others. If Aw
    /// is the point of their span that is nearest to it, an error of `rounding` in each column
    /// explains a distance of up to `rounding`·(1 + ‖w‖₁). `scratch` is overwritten.
    pub fn staged_is_independent(&self, rounding: f64, scratch: &mut Vec<f64>) -> bool {
        let distance = self.staged_distance();
        distance > 1e-3 || {
            self.staged_coordinates().clone_into(scratch);
            self.solve(scratch);
            distance > rounding * (1.0 + vector::norm_l1(scratch))
        }
    }

    /// Adds the staged column, which must be at a positive distance.
    pub fn commit(&mut self) {
        self.rank += 1;
    }

    /// Removes a column. Each of `coordinates` is a vector Qᵀv, and is rotated along with Q. Its
    /// last entry then belongs to `direction(rank)`, the direction that has left the span.
    pub fn remove(&mut self, position: usize, coordinates: &mut [&mut [f64]]) {
        self.rotations.clear();
        for j in position + 1..self.rank {
            let column = &mut self.r[column_start(j)..][..=j];
            for (i, rotation) in (position..).zip(&self.rotations) {
                (column[i], column[i + 1]) = rotation.of(column[i], column[i + 1]);
            }
            let rotation;
            (rotation, column[j - 1]) = Rotation::zeroing(column[j - 1], column[j]);
            self.rotations.push(rotation);
            self.r.copy_within(column_start(j)..column_start(j) + j, column_start(j - 1));
            let [first, second] = self.q.split_from(j - 1);
            vector::rotate(rotation, first, second);
            for y in coordinates.iter_mut() {
                (y[j - 1], y[j]) = rotation.of(y[j - 1], y[j]);
            }
        }
        self.rank -= 1;
    }

    /// Subtracts `multiple(k)` times the column at `position` from every other column k, and then
    /// drops it as [`Self::remove`] does.
    pub fn eliminate(
        &mut self,
        position: usize,
        multiple: impl Fn(usize) -> f64,
        coordinates: &mut [f64],
    ) {
        // As the first column it has a single entry in R, so subtracting it keeps R triangular.
        (0..position).rev().for_each(|j| self.swap_with_next(j, coordinates));
        for j in 1..self.rank {
            self.r[column_start(j)] -= self.r[0] * multiple(if j <= position { j - 1 } else { j });
        }
        self.remove(0, &mut [coordinates]);
    }

    /// Exchanges columns j and j + 1, and restores the triangle by one rotation.
    fn swap_with_next(&mut self, j: usize, coordinates: &mut [f64]) {
        let (first, second) = self.r[column_start(j)..].split_at_mut(j + 1);
        first.swap_with_slice(&mut second[..=j]);
        let rotation;
        (rotation, first[j]) = Rotation::zeroing(first[j], second[j + 1]);
        second[j + 1] = 0.0;
        for later in j + 1..self.rank {
            let column = &mut self.r[column_start(later)..];
            (column[j], column[j + 1]) = rotation.of(column[j], column[j + 1]);
        }
        let [first, second] = self.q.split_from(j);
        vector::rotate(rotation, first, second);
        (coordinates[j], coordinates[j + 1]) = rotation.of(coordinates[j], coordinates[j + 1]);
    }

    /// v ← v − Q·coordinates, for padded `v`.
    pub fn subtract(&self, coordinates: &[f64], v: &mut [f64]) {
        self.q.vectors().subtract(self.rank, |j| (j, coordinates[j]), v);
    }

    /// coordinates ← Qᵀv and v ← v − QQᵀv, for padded `v`.
    pub fn deflate(&self, v: &mut [f64], coordinates: &mut Vec<f64>) {
        coordinates.resize(self.rank, 0.0);
        self.q.vectors().dots(|j| j, v, coordinates);
        self.subtract(coordinates, v);
    }

    /// x ← R⁻¹x.
    pub fn solve(&self, x: &mut [f64]) {
        for j in (0..self.rank).rev() {
            let column = &self.r[column_start(j)..][..=j];
            x[j] /= column[j];
            let known = x[j];
            // A call costs more than a short column does.
            if j < SHORT {
                x.iter_mut().zip(&column[..j]).for_each(|(x, entry)| *x -= known * entry);
            } else {
                vector::axpy(-known, &column[..j], x);
            }
        }
    }

    /// x ← R⁻ᵀx.
    pub fn solve_transpose(&self, x: &mut [f64]) {
        for j in 0..self.rank {
            let column = &self.r[column_start(j)..][..=j];
            x[j] = (x[j] - vector::dot(&column[..j], x)) / column[j];
        }
    }

    /// Estimates the least singular value from above, by three steps of inverse iteration on RRᵀ.
    /// `x` is scratch.
    pub fn least_singular_value(&self, x: &mut Vec<f64>) -> f64 {
        x.clear();
        x.extend((0..self.rank).map(|j| (j as f64 + 1.0).sin()));
        let mut estimate = f64::INFINITY;
        for _ in 0..if self.rank == 0 { 0 } else { 3 } {
            vector::scale(vector::norm(x).recip(), x);
            self.solve(x);
            vector::scale(vector::norm(x).recip(), x);
            self.solve_transpose(x);
            estimate = vector::norm(x).recip();
        }
        // NaN comes from an overflow, hence from a matrix singular to working precision.
        estimate.max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, Axis};

    use super::*;
    use crate::linalg::testing::*;

    fn entry(i: usize, j: usize) -> f64 {
        ((3 + i * i + 7 * j + 5 * i * j * j) as f64).sin()
    }

    #[test]
    fn elimination_factorises_the_combined_columns() {
        let multiples = [0.5, -0.25, 1.0, 0.125];
        for position in 0..4 {
            let mut qr = ThinQr::default();
            qr.reset(6).unwrap();
            for j in 0..4 {
                qr.stage(|column| (0..6).for_each(|i| column[i] = entry(i, j))).unwrap();
                qr.commit();
            }
            qr.eliminate(position, |k| multiples[k], &mut [0.0; 4]);
            for (place, j) in (0..4).filter(|&j| j != position).enumerate() {
                let mut column = [0.0; 8];
                (0..6).for_each(|i| column[i] = entry(i, j) - multiples[j] * entry(i, position));
                let mut coefficients = Vec::new();
                qr.deflate(&mut column, &mut coefficients);
                qr.solve(&mut coefficients);
                coefficients[place] -= 1.0;
                assert!(vector::norm(&column) + vector::norm(&coefficients) < 1e-13);
            }
        }
    }

    /// Factorises the columns of `a` that are independent of those before them.
    fn factorise(a: &Array2<f64>) -> ThinQr {
        let (columns, mut qr) = (to_panel(a), ThinQr::default());
        qr.reset(a.nrows()).unwrap();
        for j in 0..a.ncols() {
            qr.stage(|column| column.copy_from_slice(&columns[j])).unwrap();
            if qr.staged_is_independent(1e-13, &mut Vec::new()) {
                qr.commit();
            }
        }
        qr
    }

    /// Asserts QᵀQ = I and QR = A, and returns Q.
    fn assert_factorises(qr: &ThinQr, a: &Array2<f64>) -> Array2<f64> {
        let k = qr.rank();
        let q = Array2::from_shape_fn((a.nrows(), k), |(i, j)| qr.direction(j)[i]);
        let entry = |(i, j)| if i <= j { qr.r[column_start(j) + i] } else { 0.0 };
        assert_close(&q.t().dot(&q), &Array2::<f64>::eye(k), 1e-14);
        assert_close(&q.dot(&Array2::from_shape_fn((k, k), entry)), a, 1e-13);
        q
    }

    #[test]
    fn removal_keeps_the_factors_and_rotates_coordinates_along() {
        for (m, position) in [(6, 0), (6, 4), (SHORT + 9, 0), (SHORT + 9, 2)] {
            let (mut a, v) = (random_matrix(1, (m, 5)), random_matrix(2, (m, 1)));
            let mut qr = factorise(&a);
            let mut coordinates = assert_factorises(&qr, &a).t().dot(&v.column(0)).to_vec();
            qr.remove(position, &mut [&mut coordinates]);
            a.remove_index(Axis(1), position);
            assert_close(&coordinates[..4], &assert_factorises(&qr, &a).t().dot(&v), 1e-13);
        }
    }

    #[test]
    fn nearly_parallel_columns_stay_orthogonal() {
        for m in [6, SHORT + 9] {
            let a = random_matrix(3, (m, 4)) * 1e-9 + 1.0;
            assert_factorises(&factorise(&a), &a);
        }
    }

    #[test]
    fn dependent_columns_are_recognised() {
        for m in [8, SHORT + 9] {
            assert_eq!(factorise(&random_of_rank(4, (m, 7), 3)).rank(), 3);
        }
    }
}
