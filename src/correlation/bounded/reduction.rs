//! Reduces the projection onto X ⪰ τI, L ≤ X ≤ U to one with τ = 0, with data of order one, and
//! without the rows that single bounds determine.
//!
//! After the shift by τI, every X of the set has |Xᵢⱼ| ≤ rᵢrⱼ, where rᵢ = √Uᵢᵢ. If rᵢ = 0, row i is
//! zero. If a bound forces Xᵢⱼ = ±rᵢrⱼ, such as a correlation of 1, rows i and j are proportional.
//! Either way no matrix of the set is definite, and the dual need not have a minimiser. *Facial
//! reduction* restores it: X = BYBᵀ, where B has one unit column for each *group* of proportional
//! rows. Then Y is the projection of BᵀCB onto the semidefinite matrices of another box.
//!
//! A symmetric matrix is *packed* as its lower triangle, by rows.

use super::dual::{BoundedDual, packed};
use crate::Result;
use crate::linalg::dense::spectral::symmetrise;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::symmetric::lower_triangle;
use crate::linalg::vector::clip;
use crate::numerics::tolerances::{CONSISTENT, UNIT_ROUNDING, WIDEST_RATIO};
use crate::runtime::memory;

/// The bounds of an entry that has none.
const UNBOUNDED: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];

/// The matrices X ⪰ floor·I whose entries lie within bounds.
pub(crate) trait BoundedCone {
    /// The least eigenvalue allowed.
    fn floor(&self) -> f64;
    /// Whether Xᵢᵢ = 1 must hold too.
    fn has_unit_diagonal(&self) -> bool;
    /// Writes the lower and upper bound of each entry of an n×n matrix.
    fn write_bounds(&self, n: usize, bounds: &mut [[f64; 2]]);
}

/// The map X = τI + 2ᵉ·BYBᵀ from the reduced problem to the given one.
#[derive(Default)]
pub(super) struct Reduction {
    floor: f64,
    exponent: i32,
    /// The bounds of each entry of X, intersected with those of its mirror image.
    bounds: Vec<[f64; 2]>,
    /// The column and the value of the one entry in each row of B, or `None` if the row is zero.
    rows: Vec<Option<(usize, f64)>>,
    /// The number of groups, which is the order of Y.
    order: usize,
    /// The rows of the group that is being collected.
    group: Vec<usize>,
    /// C − τI.
    shifted: Vec<f64>,
}

impl Reduction {
    /// Sets up `problem` for the n×n point `x`. Returns false if the bounds show the set is empty.
    pub fn load(
        &mut self,
        set: &impl BoundedCone,
        x: &[f64],
        n: usize,
        problem: &mut BoundedDual,
    ) -> Result<bool> {
        self.floor = set.floor();
        if !self.read_bounds(set, n)? {
            return Ok(false);
        }
        self.find_groups(n)?;
        if !self.reduce_bounds(&mut problem.bounds)? {
            return Ok(false);
        }
        memory::copy(x, &mut self.shifted)?;
        symmetrise(&mut self.shifted, n);
        self.shifted.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal -= set.floor());
        self.restrict(&self.shifted, &mut problem.given)?;
        self.normalise(problem);
        problem.prepare(self.order)?;
        Ok(true)
    }

    /// Stores the symmetric bounds. Returns false if some entry has no value left.
    fn read_bounds(&mut self, set: &impl BoundedCone, n: usize) -> Result<bool> {
        let bounds = &mut self.bounds;
        memory::refill(bounds, n * n, UNBOUNDED)?;
        set.write_bounds(n, bounds);
        if set.has_unit_diagonal() {
            bounds.iter_mut().step_by(n + 1).for_each(|own| *own = intersect(*own, [1.0; 2]));
        }
        for (i, j) in lower_triangle(n) {
            let other = if i == j { [self.floor, f64::INFINITY] } else { bounds[j * n + i] };
            let Some(both) = uncrossed(intersect(bounds[i * n + j], other)) else {
                return Ok(false);
            };
            (bounds[i * n + j], bounds[j * n + i]) = (both, both);
        }
        Ok(true)
    }

    /// The bounds of an entry of X − τI.
    fn shifted_bounds(&self, i: usize, j: usize) -> [f64; 2] {
        let shift = if i == j { self.floor } else { 0.0 };
        self.bounds[i * self.rows.len() + j].map(|bound| bound - shift)
    }

    /// Forms B. A group is a connected component of the graph of entries that must be ±rᵢrⱼ, and its
    /// column of B is proportional to ±rᵢ.
    fn find_groups(&mut self, n: usize) -> Result<()> {
        memory::refill(&mut self.rows, n, None)?;
        self.order = 0;
        let mut group = std::mem::take(&mut self.group);
        for first in 0..n {
            if self.rows[first].is_some() || self.radius(first) == 0.0 {
                continue;
            }
            memory::refill(&mut group, 1, first)?;
            self.rows[first] = Some((self.order, 1.0));
            let mut visited = 0;
            while let Some(&i) = group.get(visited) {
                visited += 1;
                for j in first + 1..n {
                    if let (Some((_, value)), None, Some(ratio)) =
                        (self.rows[i], self.rows[j], self.forced_ratio(i, j))
                    {
                        self.rows[j] = Some((self.order, value * ratio));
                        group.push(j);
                    }
                }
            }
            let values = group.iter().filter_map(|&i| self.rows[i]).map(|(_, value)| value);
            let norm = values.fold(0.0, f64::hypot);
            for &i in &group {
                self.rows[i] = self.rows[i].map(|(column, value)| (column, value / norm));
            }
            self.order += 1;
        }
        self.group = group;
        Ok(())
    }

    /// rᵢ, which may be infinite.
    fn radius(&self, i: usize) -> f64 {
        self.shifted_bounds(i, i)[1].max(0.0).sqrt()
    }

    /// ±rⱼ/rᵢ, if the bounds of entry (i, j) make row j that multiple of row i.
    fn forced_ratio(&self, i: usize, j: usize) -> Option<f64> {
        let [lower, upper] = self.shifted_bounds(i, j);
        let nearest_zero = clip(0.0, [lower, upper]);
        if nearest_zero == 0.0 {
            return None;
        }
        let (own, other) = (self.radius(i), self.radius(j));
        (other > 0.0 && nearest_zero.abs() >= (1.0 - UNIT_ROUNDING) * own * other)
            .then(|| (other / own).copysign(nearest_zero))
    }

    /// The packed position in Y of entry (i, j) of X, and the factor from the one to the other.
    /// `None` if the entry lies in a zero row.
    fn source(&self, i: usize, j: usize) -> Option<(usize, f64)> {
        let ((first, left), (second, right)) = self.rows[i].zip(self.rows[j])?;
        Some((packed(first, second), left * right))
    }

    /// Writes the packed bounds of Y. Returns false if they contradict each other.
    fn reduce_bounds(&self, reduced: &mut Vec<[f64; 2]>) -> Result<bool> {
        memory::refill(reduced, packed(self.order, 0), UNBOUNDED)?;
        for (i, j) in lower_triangle(self.rows.len()) {
            let bounds = self.shifted_bounds(i, j);
            match self.source(i, j) {
                Some((k, factor)) => {
                    let [a, b] = bounds.map(|bound| bound / factor);
                    reduced[k] = intersect(reduced[k], [a.min(b), a.max(b)]);
                }
                None if clip(0.0, bounds) != 0.0 => return Ok(false),
                None => {}
            }
        }
        Ok(reduced.iter_mut().all(|bounds| uncrossed(*bounds).map(|both| *bounds = both).is_some()))
    }

    /// Divides the problem by a power of two near the size of its answer. That is the largest entry
    /// of C within the bounds, or the largest bound on the diagonal if that is less.
    fn normalise(&mut self, problem: &mut BoundedDual) {
        let BoundedDual { given, bounds, .. } = problem;
        let clipped = given.iter().zip(&*bounds).map(|(&c, &bounds)| clip(c, bounds).abs());
        let diagonal = (0..self.order).map(|i| bounds[packed(i, i)][1]);
        let size = clipped.fold(0.0, f64::max).min(diagonal.fold(0.0, f64::max));
        self.exponent = exponent_of(size);
        scaling::shift(given, -self.exponent);
        scaling::shift(bounds.as_flattened_mut(), -self.exponent);
        given.iter_mut().for_each(|c| *c = c.clamp(-WIDEST_RATIO, WIDEST_RATIO));
    }

    /// Writes the packed BᵀVB to `reduced`, for the symmetric matrix `v`.
    pub fn restrict(&self, v: &[f64], reduced: &mut Vec<f64>) -> Result<()> {
        let n = self.rows.len();
        memory::refill(reduced, packed(self.order, 0), 0.0)?;
        for (i, j) in lower_triangle(n) {
            if let Some((k, factor)) = self.source(i, j) {
                let [first, second] = [i, j].map(|row| self.rows[row].map(|(column, _)| column));
                let copies = if i != j && first == second { 2.0 } else { 1.0 };
                reduced[k] += copies * factor * v[i * n + j];
            }
        }
        Ok(())
    }

    /// Writes BYBᵀ to `x`, for the packed Y in `reduced`.
    pub fn expand(&self, reduced: &[f64], x: &mut [f64]) {
        let n = self.rows.len();
        for (i, j) in lower_triangle(n) {
            let value = self.source(i, j).map_or(0.0, |(k, factor)| factor * reduced[k]);
            (x[i * n + j], x[j * n + i]) = (value, value);
        }
    }

    /// Writes X for the packed Y in `reduced`, clipped to the bounds.
    pub fn write(&self, reduced: &[f64], x: &mut [f64]) {
        self.expand(reduced, x);
        x.iter_mut().for_each(|x| *x = times_power_of_two(*x, self.exponent));
        x.iter_mut().step_by(self.rows.len() + 1).for_each(|diagonal| *diagonal += self.floor);
        x.iter_mut().zip(&self.bounds).for_each(|(x, &bounds)| *x = clip(*x, bounds));
    }
}

/// The intersection of two intervals, whose ends cross if it is empty.
fn intersect(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0].max(b[0]), a[1].min(b[1])]
}

/// The interval, or `None` if it is empty. Ends that cross only by rounding become one value: bounds
/// that are taken from a computed matrix are seldom exactly symmetric.
fn uncrossed([lower, upper]: [f64; 2]) -> Option<[f64; 2]> {
    (lower - upper <= CONSISTENT * upper.abs()).then_some([lower.min(upper), upper])
}
