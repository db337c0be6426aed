//! Lawson and Hanson's method for min ‖b − Ux‖² + 2cᵀx over x ≥ 0, one problem in each SIMD lane.
//! It serves where the columns of U, which have unit norm, are too nearly dependent for pivoting.
//!
//! Each step applies the sweep operator (Goodnight, 1979) to the Gram matrix, to move one column
//! into the free set or out of it. That is a rank-one update of the whole tableau, and so the same
//! work in every lane. The result only proposes a free set, which pivoting then starts from.

use pulp::Simd;

use super::gram::{Column, Gram, Masks, Triangle, row_start};
use super::group::Group;
use crate::numerics::lanes::{Lanes, Mask};
use crate::numerics::tolerances::{CLEAR_PIVOT, UNIT_ROUNDING};

/// The limit on sweeps is this times the number of columns.
const STEPS_FOR_EACH_COLUMN: usize = 4;

/// The Gram matrix UᵀU and the vector Uᵀb − c, swept on the free columns.
struct Tableau<'a, S: Simd, const N: usize> {
    /// The entries below the diagonal.
    entries: &'a mut Triangle<S>,
    /// The diagonal. For a fixed column it is the squared distance from the span of the free ones.
    diagonal: Column<S, N>,
    /// At the minimiser over the free set: xⱼ for a free variable, and the negative gradient for a
    /// fixed one.
    values: Column<S, N>,
    free: Masks<S, N>,
    n: usize,
}

/// Runs the method from zero, and sets the group's x and iterations in the `wanted` lanes.
/// `entries` is scratch.
#[inline(always)]
pub(crate) fn run<S: Simd, const N: usize>(
    simd: S,
    group: &mut Group<S, N>,
    wanted: Mask<S>,
    entries: &mut Triangle<S>,
) {
    let n = group.gram.n;
    let zero = group.zero();
    let one = zero.constant(1.0);
    let noise = group.size * (2.0 * UNIT_ROUNDING);
    entries.clone_from(&group.gram.entries);
    let mut tableau = Tableau {
        entries,
        diagonal: [one; N],
        values: group.correlations,
        free: [Mask::splat(simd, false); N],
        n,
    };
    let x = &mut group.x[..n];
    x.fill(zero);
    for _ in 0..STEPS_FOR_EACH_COLUMN * n {
        // Finds the first free variable to reach zero on the way to the minimiser, and the fixed
        // one that would lower the objective most. A column enters only if its squared distance
        // from the span of the free ones exceeds `CLEAR_PIVOT`.
        let mut fraction = one;
        let mut gain = zero;
        let mut leaving = -one;
        let mut entering = -one;
        for j in 0..n {
            let value = tableau.values[j];
            let free = tableau.free[j];
            let ratio =
                free.select(x[j], value * value) / free.select(x[j] - value, tableau.diagonal[j]);
            let blocks = free & zero.gt(value) & fraction.gt(ratio);
            fraction = blocks.select(ratio, fraction);
            leaving = blocks.select(zero.constant(j as f64), leaving);
            let helps = !free
                & value.gt(noise)
                & tableau.diagonal[j].gt(zero.constant(CLEAR_PIVOT))
                & ratio.gt(gain);
            gain = helps.select(ratio, gain);
            entering = helps.select(zero.constant(j as f64), entering);
        }
        let leaves = zero.le(leaving);
        for j in 0..n {
            let moved =
                leaves.select(x[j].plus(fraction, tableau.values[j] - x[j]), tableau.values[j]);
            x[j] = tableau.free[j].keep(moved.max(zero));
        }
        let chosen = wanted.select(leaves.select(leaving, entering), -one);
        if !zero.le(chosen).any() {
            break;
        }
        group.iterations = group.iterations + (zero.le(chosen) & !leaves).indicator();
        tableau.sweep(chosen, leaves);
    }
}

impl<S: Simd, const N: usize> Tableau<'_, S, N> {
    /// Sweeps column `chosen` of each lane, unless that is negative. The column leaves the free set
    /// in the lanes `leaves`, and enters it in the others.
    #[inline(always)]
    fn sweep(&mut self, chosen: Lanes<S>, leaves: Mask<S>) {
        let zero = chosen.constant(0.0);
        let n = self.n;
        let mut picked = [zero; N];
        let mut pivot = zero;
        let mut value = zero;
        for j in 0..n {
            picked[j] = (chosen - zero.constant(j as f64)).abs().le(zero).indicator();
            pivot = pivot.plus(picked[j], self.diagonal[j]);
            value = value.plus(picked[j], self.values[j]);
        }
        // This is minus the chosen column. With its own entry at pivot ∓ 1, the rank-one update
        // covers its row too.
        let mut column = [zero; N];
        Gram::subtract_product_of(self.entries, &picked[..n], &mut column);
        let own = leaves.select(-pivot, zero.constant(2.0) - pivot);
        let inverse = zero.le(chosen).keep(pivot.recip());
        for i in 0..n {
            column[i] = column[i].plus(picked[i], own);
            let scaled = column[i] * inverse;
            for (entry, &other) in self.entries[row_start(i)..][..i].iter_mut().zip(&column) {
                *entry = entry.minus(scaled, other);
            }
            let is_chosen = picked[i].gt(zero);
            self.diagonal[i] =
                is_chosen.select(-inverse, self.diagonal[i].minus(scaled, column[i]));
            self.values[i] = self.values[i].plus(scaled, value);
            self.free[i] = self.free[i] ^ is_chosen;
        }
    }
}
