//! Coordinates in which every active constraint is a bound: the variable-reduction form of Murtagh
//! and Saunders (Math. Program. 14, 1978), kept as a dense tableau.
//!
//! There are n coordinates z. Each is the value of one constraint: an unknown xⱼ, or a row of Cx.
//! For every row among them, one unknown is *basic*: it is not a coordinate, and follows from them
//! by dx_basic = T·dz. Gaussian elimination maintains the tableau T. Unlike an orthogonal basis, it
//! never mixes unknowns that no row connects, and does not depend on their units.
//!
//! Constraints are numbered with the n unknowns first, and then the rows of C. aⱼ is column j of
//! the least-squares matrix A. The *terms* of a sum are the sum of the magnitudes of its summands,
//! which bounds its rounding error.

use super::problem::Problem;
use crate::Result;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};

/// A sum that is a smaller share of its terms than this is zero. It exceeds the rounding of one
/// sum, because errors accumulate in the tableau.
pub(super) const CANCELLED: f64 = 1e-11;

/// a + b, or zero if |a + b| ≤ `terms`·`CANCELLED`/16. The threshold is below [`CANCELLED`], so
/// that what is dropped here does not show in a later sum.
#[inline]
pub(super) fn add_or_cancel(a: f64, b: f64, terms: f64) -> f64 {
    if (a + b).abs() <= CANCELLED / 16.0 * terms { 0.0 } else { a + b }
}

/// What a constraint is in the present coordinates.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// The constraint's value is the coordinate with this index.
    Coordinate(usize),
    /// The constraint is a basic unknown, with this row of the tableau.
    Basic(usize),
    /// The constraint is a row of C that is not a coordinate.
    Inactive,
}

/// The choice of coordinates, with its tableau.
#[derive(Default)]
pub(super) struct Basis {
    /// The constraint whose value each coordinate is.
    pub constraints: Vec<usize>,
    /// The role of each constraint.
    pub roles: Vec<Role>,
    /// The unknown of each row of the tableau.
    pub basic: Vec<usize>,
    /// The rows of T.
    tableau: Panel,
    /// ‖aⱼ‖, or for a zero column far less than any other.
    weights: Vec<f64>,
    /// For each coordinate, Σ‖aⱼ‖|dxⱼ| over a unit step in it, which bounds ‖A·dx‖.
    pub lengths: Vec<f64>,
    /// The rates of the constraint that was last passed to [`Self::express`], and their terms.
    expressed: Panel,
}

impl Basis {
    /// Makes the unknowns the coordinates.
    pub fn reset(&mut self, problem: &Problem<'_>) -> Result<()> {
        let n = problem.order();
        self.constraints.clear();
        memory::extend(&mut self.constraints, 0..n)?;
        self.roles.clear();
        memory::extend(&mut self.roles, (0..n).map(Role::Coordinate))?;
        memory::resize(&mut self.roles, n + problem.limits.len(), Role::Inactive)?;
        self.basic.clear();
        self.tableau.reshape(n, 0)?;
        self.expressed.reshape(n, 2)?;
        let least =
            (EPS * EPS * scaling::least_nonzero(problem.norms)).clamp(f64::MIN_POSITIVE, 1.0);
        self.weights.clear();
        memory::extend(&mut self.weights, problem.norms[..n].iter().map(|norm| norm.max(least)))?;
        memory::copy(&self.weights, &mut self.lengths)
    }

    /// Row k of T.
    pub fn row(&self, k: usize) -> &[f64] {
        &self.tableau[k]
    }

    /// The nonzero entries of dx for a unit step in a coordinate.
    pub fn direction(&self, coordinate: usize) -> impl Iterator<Item = (usize, f64)> {
        let own = Some(self.constraints[coordinate]).filter(|&j| j < self.weights.len());
        let basic =
            self.basic.iter().enumerate().map(move |(k, &j)| (j, self.tableau[k][coordinate]));
        own.map(|j| (j, 1.0)).into_iter().chain(basic.filter(|entry| entry.1 != 0.0))
    }

    /// out ← Zᵀv and terms ← |Z|ᵀ|`v_terms`|, where column q of Z is the direction of coordinate q.
    /// So a gradient v with respect to x becomes the reduced gradient with respect to z.
    pub fn reduce(&self, [v, v_terms]: [&[f64]; 2], [out, terms]: [&mut [f64]; 2]) {
        let n = self.weights.len();
        for (q, &constraint) in self.constraints.iter().enumerate() {
            (out[q], terms[q]) = if constraint < n {
                (v[constraint], v_terms[constraint].abs())
            } else {
                (0.0, 0.0)
            };
        }
        for (k, &j) in self.basic.iter().enumerate().filter(|&(_, &j)| v_terms[j] != 0.0) {
            vector::axpy(v[j], &self.tableau[k], out);
            vector::add_magnitudes(v_terms[j], &self.tableau[k], terms);
        }
    }

    /// Finds the rate of change of a constraint along each coordinate; see [`Self::rates`].
    pub fn express(&mut self, problem: &Problem<'_>, constraint: usize) {
        let mut expressed = std::mem::take(&mut self.expressed);
        let [rates, terms] = expressed.split();
        match self.roles[constraint] {
            Role::Coordinate(q) => {
                rates.fill(0.0);
                rates[q] = 1.0;
            }
            Role::Basic(k) => rates.copy_from_slice(&self.tableau[k]),
            Role::Inactive => {
                let row = problem.c.row(constraint - problem.order());
                self.reduce([row, row], [rates, terms]);
                for (rate, terms) in rates.iter_mut().zip(terms) {
                    *rate = if rate.abs() > CANCELLED * *terms { *rate } else { 0.0 };
                }
            }
        }
        self.expressed = expressed;
    }

    /// The rates of the constraint that was last expressed.
    pub fn rates(&self) -> &[f64] {
        &self.expressed[0]
    }

    /// The `eligible` coordinate q that maximises |rate| / `lengths[q]` for the constraint that was
    /// last expressed, if any has a nonzero rate. It changes that constraint with the least change
    /// of Ax. With this pivot, elimination adds to no eligible column more than that column's own
    /// length.
    pub fn best_pivot(&self, eligible: impl Fn(usize) -> bool) -> Option<usize> {
        let rates = self.rates();
        let merit = |q: usize| rates[q].abs() / self.lengths[q];
        let candidates = (0..self.lengths.len()).filter(|&q| rates[q] != 0.0 && eligible(q));
        candidates.reduce(|best, q| if merit(q) > merit(best) { q } else { best })
    }

    /// Pivots, so that the constraint that was last expressed becomes coordinate q. Its rate along
    /// q must not be zero. If coordinate q was an unknown, that unknown becomes basic.
    pub fn exchange(&mut self, constraint: usize, q: usize) -> Result<()> {
        let n = self.weights.len();
        let leaving = std::mem::replace(&mut self.constraints[q], constraint);
        if leaving == constraint {
            return Ok(());
        }
        if let Role::Basic(k) = self.roles[constraint] {
            self.remove_row(k)?;
        }
        self.roles[constraint] = Role::Coordinate(q);
        self.roles[leaving] = Role::Inactive;
        if leaving < n {
            // As a coordinate, the unknown had the row e_q.
            let k = self.basic.len();
            self.tableau.resize(k + 1)?;
            self.tableau[k].fill(0.0);
            self.tableau[k][q] = 1.0;
            self.basic.push(leaving);
            self.roles[leaving] = Role::Basic(k);
        }
        for (length, &constraint) in self.lengths.iter_mut().zip(&self.constraints) {
            *length = self.weights.get(constraint).copied().unwrap_or(0.0);
        }
        let rates = &self.expressed[0];
        for (k, &j) in self.basic.iter().enumerate() {
            let row = &mut self.tableau[k];
            let multiple = row[q] / rates[q];
            if multiple != 0.0 {
                for (entry, rate) in row.iter_mut().zip(rates) {
                    *entry = add_or_cancel(*entry, -multiple * rate, entry.abs());
                }
                row[q] = multiple;
            }
            vector::add_magnitudes(self.weights[j], row, &mut self.lengths);
        }
        interrupt::poll(4 * self.tableau.values().len())
    }

    /// Removes row k of the tableau, and moves the last row into its place.
    fn remove_row(&mut self, k: usize) -> Result<()> {
        let last = self.basic.len() - 1;
        if k < last {
            let [row, moved] = self.tableau.pick([k, last]);
            row.copy_from_slice(moved);
            self.roles[self.basic[last]] = Role::Basic(k);
        }
        self.basic.swap_remove(k);
        self.tableau.resize(last)
    }
}
