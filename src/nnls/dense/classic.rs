//! Algorithm NNLS of Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23: min
//! ‖Ax − b‖ over x ≥ 0, by an active-set method on a QR factorisation of the free columns.
//!
//! Where the optimum is not unique, the order in which columns enter decides x. So this works on
//! the columns as given, without normalising them, and keeps the book's rules to the letter, down
//! to how ties are broken. The step numbers are the book's.

use crate::batch::Items;
use crate::linalg::Panel;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::vector::{self, Rotation};
use crate::nnls::call::plan;
use crate::nnls::model::kkt::{self, Quality};
use crate::nnls::{NnlsOptions, NnlsResult};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// A column is independent if its distance from the span of the free columns exceeds this many
/// units in the last place of the norm of its projection on that span.
const INDEPENDENCE: f64 = 100.0;

/// The fraction of ‖b‖ by which this algorithm's residual norm may exceed that of the default
/// method, and its answer still be returned.
const AS_GOOD: f64 = 1e-10;

/// Runs the algorithm, and returns its answer if that is as good as `ours`, the default method's,
/// or if it ran into the caller's `limit`. Otherwise returns `ours`.
pub(crate) fn solve_classically(
    a: &Items<'_>,
    b: &Items<'_>,
    ours: NnlsResult,
    limit: Option<usize>,
) -> Result<NnlsResult> {
    let mut classic = LawsonHanson::new(a, b)?;
    let mut budget = Budget::outermost(limit.unwrap_or(plan::dense_limit(
        0,
        a.columns(),
        &NnlsOptions::default(),
    )));
    let status = classic.run(&mut budget)?;
    let (x, rnorm) = classic.finish();
    let b = b.to_vec(0)?;
    let quality = kkt_quality(a, &b, &x)?;
    let as_good = status.converged()
        && quality.passes()
        && quality.rnorm <= ours.rnorm + AS_GOOD * scaling::norm(&b);
    let theirs = NnlsResult {
        ridge: 0.0,
        multipliers: Default::default(),
        x: x.into(),
        rnorm,
        status,
        iterations: budget.used,
        optimality: quality.optimality,
    };
    Ok(if as_good || (limit.is_some() && !status.converged()) { theirs } else { ours })
}

/// Computes ‖b − Ax‖ and the largest KKT violation, relative to ‖aⱼ‖(‖b‖ + Σ‖aₖ‖xₖ).
fn kkt_quality(a: &Items<'_>, b: &[f64], x: &[f64]) -> Result<Quality> {
    let mut columns = Panel::default();
    a.read_columns(0, &mut columns)?;
    let mut residual = memory::collect(b.iter().copied())?;
    let mut scale = scaling::norm(b);
    for (j, &x) in x.iter().enumerate() {
        vector::axpy(-x, &columns[j][..b.len()], &mut residual);
        scale += x * scaling::normalise(&mut columns[j]);
    }
    let violation =
        |j: usize| kkt::violation(x[j], vector::dot(&residual, &columns[j]), (0.0, f64::INFINITY));
    let optimality = kkt::optimality((0..x.len()).map(|j| (violation(j), scale)));
    Ok(Quality { rnorm: scaling::norm(&residual), optimality, is_certified: false })
}

/// The state of the algorithm. Q is the product of the orthogonal transformations so far.
struct LawsonHanson {
    /// QᵀA, which is upper triangular on the free columns.
    columns: Panel,
    /// Qᵀb.
    b: Vec<f64>,
    /// The free columns, then the others in the order that breaks ties.
    order: Vec<usize>,
    /// The number of free columns.
    free: usize,
    x: Vec<f64>,
    /// Aᵀ(b − Ax) on the fixed columns: the book's dual vector w.
    correlations: Vec<f64>,
    /// The least-squares solution on the free columns, in their order: the book's z.
    target: Vec<f64>,
    /// The unit vector of the latest Householder reflection.
    reflector: Vec<f64>,
    /// The powers of two that were taken out of A and b.
    exponents: [i32; 2],
}

impl LawsonHanson {
    /// Starts at x = 0. The arguments must be finite and of matching shapes.
    pub fn new(a: &Items<'_>, b: &Items<'_>) -> Result<Self> {
        let mut columns = Panel::default();
        a.read_columns(0, &mut columns)?;
        let mut b = b.to_vec(0)?;
        let exponents = [columns.values_mut(), &mut b].map(|values| {
            let exponent = scaling::largest(values).map_or(0, exponent_of);
            scaling::shift(values, -exponent);
            exponent
        });
        let n = a.columns();
        let mut order = memory::zeros(n)?;
        order.iter_mut().enumerate().for_each(|(j, slot)| *slot = j);
        Ok(Self {
            columns,
            b,
            order,
            free: 0,
            x: memory::zeros(n)?,
            correlations: memory::zeros(n)?,
            target: memory::zeros(a.rows())?,
            reflector: memory::zeros(a.rows())?,
            exponents,
        })
    }

    /// Iterates to the optimum. An iteration is one least-squares solve on the free columns.
    pub fn run(&mut self, budget: &mut Budget) -> Result<Status> {
        while self.free < self.b.len().min(self.order.len()) && self.enlarge()? {
            loop {
                if !budget.spend() {
                    return Ok(Status::MaxIter);
                }
                self.solve_free_set();
                let Some(blocker) = self.advance() else { break };
                self.remove(blocker)?;
                while let Some(at_zero) = (0..self.free).find(|&k| self.x[self.order[k]] <= 0.0) {
                    self.remove(at_zero)?;
                }
            }
        }
        Ok(Status::Converged)
    }

    /// Returns x and the norm of its residual, in the caller's units.
    pub fn finish(mut self) -> (Vec<f64>, f64) {
        let [of_a, of_b] = self.exponents;
        scaling::shift(&mut self.x, of_b - of_a);
        let rnorm = times_power_of_two(scaling::norm(&self.b[self.free..]), of_b);
        (self.x, rnorm)
    }

    /// Steps 2 to 5: frees the column with the greatest correlation, of those that are independent
    /// and would get a positive coefficient. Returns whether there is one.
    fn enlarge(&mut self) -> Result<bool> {
        let k = self.free;
        let m = self.b.len();
        for &j in &self.order[k..] {
            self.correlations[j] = vector::dot(&self.b[k..], &self.columns[j][k..m]);
        }
        interrupt::poll(4 * (m - k) * self.order.len())?;
        while let Some(position) = self.most_correlated() {
            let j = self.order[position];
            if self.reflect_onto(j) {
                self.order.swap(k, position);
                self.free += 1;
                for &other in &self.order[k + 1..] {
                    reflect(&self.reflector[k..], &mut self.columns[other][k..m]);
                }
                return Ok(true);
            }
            self.correlations[j] = 0.0;
        }
        Ok(false)
    }

    /// The position in `order` of the first fixed column with the greatest positive correlation.
    fn most_correlated(&self) -> Option<usize> {
        let mut greatest = 0.0;
        let mut found = None;
        for (position, &j) in self.order.iter().enumerate().skip(self.free) {
            if self.correlations[j] > greatest {
                greatest = self.correlations[j];
                found = Some(position);
            }
        }
        found
    }

    /// Applies to column j and b the Householder reflection that makes the column triangular,
    /// unless the column is dependent or its coefficient would not be positive.
    fn reflect_onto(&mut self, j: usize) -> bool {
        let k = self.free;
        let m = self.b.len();
        let (above, below) = self.columns[j][..m].split_at_mut(k);
        let within = scaling::norm(above);
        let distance = scaling::norm(below);
        if distance <= INDEPENDENCE * (within.next_up() - within) {
            return false;
        }
        let pivot = -distance.copysign(below[0]);
        let reflector = &mut self.reflector[k..];
        reflector.copy_from_slice(below);
        reflector[0] -= pivot;
        scaling::normalise(reflector);
        let b = &mut self.b[k..];
        if (b[0] - 2.0 * vector::dot(reflector, b) * reflector[0]) / pivot <= 0.0 {
            return false;
        }
        reflect(reflector, b);
        below.fill(0.0);
        below[0] = pivot;
        true
    }

    /// Step 6: solves the least-squares problem on the free columns, by back substitution.
    fn solve_free_set(&mut self) {
        let target = &mut self.target[..self.free];
        target.copy_from_slice(&self.b[..self.free]);
        for (k, &j) in self.order[..self.free].iter().enumerate().rev() {
            target[k] /= self.columns[j][k];
            vector::axpy(-target[k], &self.columns[j][..k], target);
        }
    }

    /// Steps 7 to 10: moves x toward `target` as far as x ≥ 0 allows, and returns the position of
    /// the variable that blocks the step, if any.
    fn advance(&mut self) -> Option<usize> {
        let free_set = || self.order[..self.free].iter().zip(&self.target);
        let mut fraction = f64::INFINITY;
        let mut blocker = None;
        for (position, (&j, &target)) in free_set().enumerate() {
            let ratio = self.x[j] / (self.x[j] - target);
            if target <= 0.0 && ratio < fraction {
                fraction = ratio;
                blocker = Some(position);
            }
        }
        for (&j, &target) in free_set() {
            let x = &mut self.x[j];
            *x = if blocker.is_some() { *x + fraction * (target - *x) } else { target };
        }
        blocker
    }

    /// Step 11: fixes a column at zero, and restores the triangle by plane rotations.
    fn remove(&mut self, position: usize) -> Result<()> {
        self.x[self.order[position]] = 0.0;
        self.order[position..self.free].rotate_left(1);
        self.free -= 1;
        for k in position..self.free {
            let own = self.order[k];
            let mut pair = [self.columns[own][k], self.columns[own][k + 1]];
            scaling::normalise(&mut pair);
            let (rotation, _) = Rotation::zeroing(pair[0], pair[1]);
            let turn = |v: &mut [f64]| (v[k], v[k + 1]) = rotation.of(v[k], v[k + 1]);
            self.order[k..].iter().for_each(|&j| turn(&mut self.columns[j]));
            turn(&mut self.b);
            self.columns[own][k + 1] = 0.0;
        }
        interrupt::poll(16 * (self.free - position) * self.order.len())
    }
}

/// v ← (I − 2uuᵀ)v for a unit vector u.
fn reflect(unit: &[f64], v: &mut [f64]) {
    vector::axpy(-2.0 * vector::dot(unit, v), unit, v);
}
