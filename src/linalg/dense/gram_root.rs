//! A matrix R with RᵀR = G for a semidefinite G of any rank: Cholesky's method with complete
//! pivoting (Higham, "Accuracy and Stability of Numerical Algorithms", section 10.3).
//!
//! Elimination in working precision would lose every pivot below ε. It runs in twice the precision
//! instead, so R is as accurate as if it came from a QR factorisation of a matrix whose products
//! are exactly G.

use crate::Result;
use crate::linalg::Panel;
use crate::numerics::compensated::{self, two_sum};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory};

/// A pivot below this share of its diagonal entry of G is the rounding error of the elimination.
const OWN_ROUNDING: f64 = 1024.0 * EPS * EPS;
/// If G is not semidefinite as given, its entries have been rounded. A pivot below this share of
/// its diagonal entry is then an effect of that rounding.
const GIVEN_ROUNDING: f64 = 16.0 * EPS;

/// A number in twice the working precision, as the unevaluated sum of a high and a low part.
type Double = (f64, f64);

/// The quotient of two numbers in twice the working precision.
fn divide((high, low): Double, (by_high, by_low): Double) -> Double {
    let first = high / by_high;
    (first, ((-first).mul_add(by_high, high) + low - first * by_low) / by_high)
}

/// The factor R, which has one row for each pivot and is triangular in the order of the pivots.
#[derive(Default)]
pub struct GramRoot {
    /// The columns of R.
    pub columns: Panel,
    /// The largest magnitude on the diagonal of G − RᵀR, as a share of the same entry of G.
    pub defect: f64,
    /// The index in G of each pivot, in the order of elimination.
    pivots: Vec<usize>,
    /// The high parts of the pivot rows of the Schur complements. Row k is row k of R times its
    /// diagonal entry.
    high: Panel,
    /// The low parts of the same rows.
    low: Panel,
}

impl GramRoot {
    /// Factorises G, of which both triangles are stored. Each step takes the pivot that is the
    /// largest share of its diagonal entry of G, so the scaling of G does not affect the order.
    pub fn new(gram: &Panel) -> Result<Self> {
        let n = gram.columns();
        let mut root = Self::default();
        root.high.reshape(n, 0)?;
        root.low.reshape(n, 0)?;
        let mut row = Panel::zeros(n, 2)?;
        let mut diagonal = memory::collect((0..n).map(|j| (gram[j][j], 0.0)))?;
        let mut remaining = memory::collect((0..n).filter(|&j| gram[j][j] > 0.0))?;
        let mut shares = Vec::new();
        let (mut most_negative, mut largest) = (0.0, 0.0);
        while !remaining.is_empty() {
            let share = |&j: &usize| diagonal[j].0 / gram[j][j];
            most_negative = remaining.iter().map(|j| -share(j)).fold(0.0, f64::max);
            let best = (0..remaining.len())
                .min_by(|&i, &k| share(&remaining[k]).total_cmp(&share(&remaining[i])));
            let best = best.unwrap_or(0);
            largest = share(&remaining[best]);
            // A negative entry shows how large the errors of G are.
            if largest <= OWN_ROUNDING.max(4.0 * most_negative) {
                break;
            }
            shares.push(std::mem::take(&mut largest));
            let pivot = remaining.remove(best);
            let [high, low] = row.split();
            high.copy_from_slice(&gram[pivot]);
            low.fill(0.0);
            for k in 0..root.pivots.len() {
                root.subtract_row(k, (root.high[k][pivot], root.low[k][pivot]), high, low);
            }
            (0..n).for_each(|j| (high[j], low[j]) = two_sum(high[j], low[j]));
            root.pivots.iter().for_each(|&j| (high[j], low[j]) = (0.0, 0.0));
            for &j in &remaining {
                let multiple = divide((high[j], low[j]), (high[pivot], low[pivot]));
                let product = multiple.0 * high[j];
                let small = multiple.0.mul_add(high[j], -product)
                    + multiple.0 * low[j]
                    + multiple.1 * high[j];
                let (sum, error) = two_sum(diagonal[j].0, -product);
                diagonal[j] = two_sum(sum, error + diagonal[j].1 - small);
            }
            root.pivots.push(pivot);
            for (kept, new) in [(&mut root.high, high), (&mut root.low, low)] {
                kept.resize(root.pivots.len())?;
                kept.split_last().1.copy_from_slice(new);
            }
            interrupt::poll(16 * n * root.pivots.len())?;
        }
        root.defect = largest.max(most_negative);
        if most_negative > OWN_ROUNDING {
            let rank = shares.partition_point(|&share| share > GIVEN_ROUNDING);
            root.defect = root.defect.max(shares.get(rank).copied().unwrap_or(0.0));
            root.pivots.truncate(rank);
        }
        root.columns = Panel::zeros(root.pivots.len(), n)?;
        for (k, &pivot) in root.pivots.iter().enumerate() {
            let scale = root.high[k][pivot].sqrt().recip();
            (0..n).for_each(|j| root.columns[j][k] = root.high[k][j] * scale);
        }
        Ok(root)
    }

    /// high + low ← high + low − (`entry` / pivot k) · pivot row k.
    fn subtract_row(&self, k: usize, entry: Double, high: &mut [f64], low: &mut [f64]) {
        let pivot = self.pivots[k];
        let multiple = divide(entry, (self.high[k][pivot], self.low[k][pivot]));
        if multiple.0 != 0.0 {
            compensated::axpy(-multiple.0, &self.high[k], high, low);
            crate::linalg::vector::axpy(-multiple.1, &self.high[k], low);
            crate::linalg::vector::axpy(-multiple.0, &self.low[k], low);
        }
    }

    /// Finds b with v = Rᵀb + w, where w is zero at the pivots, and overwrites the padded v with w.
    /// So w is zero if v is in the range of G. `low` is scratch.
    pub fn solve_transposed(&self, v: &mut [f64], low: &mut [f64], b: &mut [f64]) {
        low.fill(0.0);
        for (k, &pivot) in self.pivots.iter().enumerate() {
            let entry = two_sum(v[pivot], low[pivot]);
            b[k] = entry.0 / self.columns[pivot][k];
            self.subtract_row(k, entry, v, low);
        }
        crate::linalg::vector::axpy(1.0, low, v);
        self.pivots.iter().for_each(|&pivot| v[pivot] = 0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn root_of<const N: usize>(gram: [[f64; N]; N]) -> GramRoot {
        let mut panel = Panel::zeros(N, N).unwrap();
        (0..N).for_each(|j| panel[j][..N].copy_from_slice(&gram[j]));
        GramRoot::new(&panel).unwrap()
    }

    #[test]
    fn resolves_a_pivot_near_rounding_to_all_digits() {
        let near = root_of([[1e15 + 1.0, 1e15], [1e15, 1e15]]);
        assert!((near.columns[0][0] * near.columns[1][1] / 1e15f64.sqrt() - 1.0).abs() < 1e-14);
    }

    #[test]
    fn reveals_the_rank_and_what_is_outside_the_range() {
        let root = root_of([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, 0.0]]);
        let mut vectors = Panel::zeros(3, 3).unwrap();
        let [v, low, b] = vectors.split();
        v[..3].copy_from_slice(&[3.0, 7.0, 1.0]);
        root.solve_transposed(v, low, b);
        assert_eq!((root.columns.rows(), b[0], &v[..3]), (1, 3.0, &[0.0, 1.0, 1.0][..]));
    }
}
