//! The orthogonal projection v ← v − A⁺Av onto the null space of a matrix A, whose rows may depend
//! on each other.
//!
//! A row with a single entry only fixes that entry of v at zero. The other rows are restricted to
//! the entries that are not fixed, and scaled to unit norm. If they are few or dense, a QR
//! factorisation of Aᵀ gives the projection. Otherwise iterated Tikhonov regularisation does, with
//! one sparse factorisation.

use super::sparse::cholesky::SparseCholesky;
use super::{SparseMatrix, ThinQr, scaling, vector};
use crate::numerics::tolerances::{ATTAINABLE, EPS, ILL_CONDITIONED_ROUNDING};
use crate::runtime::{interrupt, memory};
use crate::{Result, Status};

/// The work m·n·min(m, n) up to which a dense factorisation is quicker, however sparse the rows.
const SMALL_WORK: usize = 1 << 20;
/// The share of nonzero entries from which a dense factorisation is always quicker.
const DENSE_SHARE: f64 = 0.1;
/// The rounding error that each unit row is allowed in the test of whether it depends on others.
const DEPENDENT: f64 = 256.0 * EPS;
/// The regularisation δ of the sparse method, for rows of unit norm.
const SHIFT: f64 = 1e-12;
/// The limit on the steps of the sparse method.
const MOST_STEPS: usize = 200;
/// Marks, in `places`, an entry of v that is fixed or in no row.
const UNUSED: usize = usize::MAX;

/// The rows of A as they are collected, and storage for the projection.
#[derive(Default)]
pub struct NullSpace {
    /// Whether each entry of v must be zero.
    is_fixed: Vec<bool>,
    /// The column and value of each nonzero entry of A, row after row.
    entries: Vec<(usize, f64)>,
    /// The position in `entries` at which each row ends.
    ends: Vec<usize>,
    /// The entries of v that are not fixed and occur in some row.
    used: Vec<usize>,
    /// The position in `used` of each entry of v.
    places: Vec<usize>,
    /// The entries of v that `used` lists, scaled to unit norm.
    reduced: Vec<f64>,
    /// Scratch.
    coordinates: Vec<f64>,
    /// The factorisation of the independent rows, as columns, in the dense method.
    qr: ThinQr,
}

impl NullSpace {
    /// Starts again with no rows, for vectors of length `n`.
    pub fn clear(&mut self, n: usize) -> Result<()> {
        self.entries.clear();
        self.ends.clear();
        memory::refill(&mut self.is_fixed, n, false)
    }

    /// Adds the constraint vⱼ = 0.
    pub fn fix(&mut self, j: usize) {
        self.is_fixed[j] = true;
    }

    /// Adds a row of A, given as columns with their values.
    pub fn add(&mut self, row: impl Iterator<Item = (usize, f64)>) -> Result<()> {
        let start = self.entries.len();
        memory::extend(&mut self.entries, row.filter(|&(_, value)| value != 0.0))?;
        if let [(only, _)] = self.entries[start..] {
            self.entries.pop();
            self.fix(only);
            return Ok(());
        }
        memory::extend(&mut self.ends, [self.entries.len()].into_iter())
    }

    /// Projects v. This overwrites the rows, so [`Self::clear`] must come before the next use. The
    /// status is `Stalled` if the sparse method did not converge.
    pub fn project(&mut self, v: &mut [f64]) -> Result<Status> {
        v.iter_mut()
            .zip(&self.is_fixed)
            .filter(|(_, is_fixed)| **is_fixed)
            .for_each(|(v, _)| *v = 0.0);
        self.reduce()?;
        let (m, n) = (self.ends.len(), self.used.len());
        self.reduced.clear();
        memory::extend(&mut self.reduced, self.used.iter().map(|&j| v[j]))?;
        let size = scaling::normalise(&mut self.reduced);
        let is_small = m.saturating_mul(n).saturating_mul(m.min(n)) <= SMALL_WORK;
        let status = if is_small || self.entries.len() as f64 >= DENSE_SHARE * m as f64 * n as f64 {
            self.project_dense()?
        } else {
            self.project_sparse()?
        };
        self.used.iter().zip(&self.reduced).for_each(|(&j, value)| v[j] = size * value);
        Ok(status)
    }

    /// Removes the fixed entries from the rows, numbers the other columns by their `places`, scales
    /// each row to unit norm, and drops the rows that are left empty.
    fn reduce(&mut self) -> Result<()> {
        memory::refill(&mut self.places, self.is_fixed.len(), UNUSED)?;
        self.used.clear();
        memory::reserve(&mut self.used, self.is_fixed.len())?;
        let mut start = 0;
        let mut kept = 0;
        for end in &mut self.ends {
            let first = kept;
            for position in std::mem::replace(&mut start, *end)..*end {
                let (j, value) = self.entries[position];
                if self.is_fixed[j] {
                    continue;
                }
                if self.places[j] == UNUSED {
                    self.places[j] = self.used.len();
                    self.used.push(j);
                }
                self.entries[kept] = (self.places[j], value);
                kept += 1;
            }
            let row = &mut self.entries[first..kept];
            self.coordinates.clear();
            self.coordinates.extend(row.iter().map(|entry| entry.1));
            scaling::normalise(&mut self.coordinates);
            row.iter_mut().zip(&self.coordinates).for_each(|(entry, &value)| entry.1 = value);
            *end = kept;
        }
        self.entries.truncate(kept);
        self.ends.dedup();
        self.ends.retain(|&end| end > 0);
        Ok(())
    }

    /// Sets v ← v − QQᵀv, where the columns of Q are an orthonormal basis of the rows.
    fn project_dense(&mut self) -> Result<Status> {
        let n = self.used.len();
        self.qr.reset(n)?;
        for row in rows(&self.entries, &self.ends) {
            if self.qr.rank() == n {
                break;
            }
            self.qr.stage(|column| {
                column.fill(0.0);
                row.iter().for_each(|&(j, value)| column[j] = value);
            })?;
            if self.qr.staged_is_independent(DEPENDENT, &mut self.coordinates) {
                self.qr.commit();
            }
            interrupt::poll(8 * n * self.qr.rank())?;
        }
        memory::resize(&mut self.reduced, super::Panel::padded(n), 0.0)?;
        if self.qr.rank() == n {
            self.reduced.fill(0.0);
        } else {
            self.qr.deflate(&mut self.reduced, &mut self.coordinates);
        }
        Ok(Status::Converged)
    }

    /// Repeats v ← v − Aᵀ(AAᵀ + δI)⁻¹Av until the step reaches rounding or stops getting shorter.
    /// Conjugate gradients would magnify the rounding where rows are dependent.
    ///
    /// The matrix that is factorised is `[−I Aᵀ; A δI]`, scaled to a unit diagonal. Unlike AAᵀ, it
    /// stays sparse when A has a dense row or column.
    fn project_sparse(&mut self) -> Result<Status> {
        let (m, n) = (self.ends.len(), self.used.len());
        let scale = SHIFT.sqrt().recip();
        let lower = SparseMatrix::from_entries((n + m, n + m), || {
            let below = rows(&self.entries, &self.ends)
                .enumerate()
                .flat_map(|(i, row)| row.iter().map(move |&(j, value)| (n + i, j, scale * value)));
            below.chain((0..n + m).map(|k| (k, k, if k < n { -1.0 } else { 1.0 })))
        })?;
        let mut factor = SparseCholesky::analyse(&lower)?;
        factor.factorise_quasi_definite(lower.values().to_vec(), n)?;
        let mut work = memory::zeros(n + m)?;
        let mut last = f64::INFINITY;
        for _ in 0..MOST_STEPS {
            work[..n].fill(0.0);
            for (row, height) in rows(&self.entries, &self.ends).zip(&mut work[n..]) {
                *height = row.iter().map(|&(j, value)| value * self.reduced[j]).sum();
            }
            factor.solve_quasi_definite(&mut work)?;
            let (step, y) = work.split_at_mut(n);
            step.fill(0.0);
            for (row, y) in rows(&self.entries, &self.ends).zip(y) {
                row.iter().for_each(|&(j, value)| step[j] += *y * value / SHIFT);
            }
            let length = vector::norm(step);
            if !(ATTAINABLE..last).contains(&length) {
                last = length;
                break;
            }
            vector::axpy(-1.0, step, &mut self.reduced);
            last = length;
            interrupt::poll(8 * factor.fill())?;
        }
        Ok(if last <= ILL_CONDITIONED_ROUNDING { Status::Converged } else { Status::Stalled })
    }
}

/// Splits `entries` into the rows that end at `ends`.
fn rows<'a>(
    entries: &'a [(usize, f64)],
    ends: &'a [usize],
) -> impl Iterator<Item = &'a [(usize, f64)]> {
    ends.iter().scan(0, |start, &end| Some(&entries[std::mem::replace(start, end)..end]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;
    use crate::linalg::testing::assert_close;

    /// The n differences around a cycle have rank n − 1, and the constants as their null space.
    /// The first order takes the dense method, and the second the sparse one.
    #[test]
    fn dependent_differences_leave_the_mean() {
        let mut space = NullSpace::default();
        for n in [6, 200] {
            space.clear(n).unwrap();
            for j in 0..n {
                let scale = 10f64.powi(j as i32 % 7);
                space.add([(j, scale), ((j + 1) % n, -scale)].into_iter()).unwrap();
            }
            let mut v = vec![0.0; n];
            random::direction(1, &mut v);
            let mean = vector::sum(&v) / n as f64;
            assert_eq!(space.project(&mut v).unwrap(), Status::Converged);
            assert_close(&v, &vec![mean; n], 1e-13);
        }
    }

    #[test]
    fn fixed_entries_vanish_and_those_in_no_row_stay() {
        let mut space = NullSpace::default();
        space.clear(5).unwrap();
        space.fix(0);
        space.add([(1, 7.0), (4, 0.0)].into_iter()).unwrap();
        space.add([(0, 1.0), (1, 1.0)].into_iter()).unwrap();
        space.add([(0, 5.0), (2, 1.0), (3, 1.0)].into_iter()).unwrap();
        let mut v = [1.0, 2.0, 3.0, 5.0, 8.0];
        assert_eq!(space.project(&mut v).unwrap(), Status::Converged);
        assert_close(&v, &[0.0, 0.0, -1.0, 1.0, 8.0], 1e-14);
    }
}
