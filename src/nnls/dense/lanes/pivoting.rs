//! Block principal pivoting, as in [`crate::nnls::pivoting`], with masks in place of branches.

use pulp::Simd;

use super::group::Group;
use crate::linalg::lanes::Mask;
use crate::nnls::kkt::{self, NOISE};
use crate::nnls::pivoting::CHANCES;

const MOST_ROUNDS: usize = 16;

/// Pivots from the face of a `warm` x, or else from all columns. Leaves the last face factorised.
#[inline(always)]
pub(super) fn run<S: Simd>(simd: S, group: &mut Group<S>, warm: bool) {
    let n = group.gram.n;
    let noise = group.size * (2.0 * NOISE);
    start(simd, group, warm);
    group.iterations = noise.constant(1.0);
    for round in 1..=MOST_ROUNDS {
        minimise(group);
        if round == MOST_ROUNDS {
            break;
        }
        if round > 1 || warm || group.is_bounded {
            group.gram.subtract_product(&group.x, &mut group.pull);
        }
        let mut changed = !group.usable();
        for j in (0..n).rev() {
            let x = group.x[j];
            let [lower, upper] = group.bounds[j];
            let beyond = (lower - x).max(x - upper);
            let drawn = kkt::violations(x, group.pull[j], group.bounds[j]);
            let mut infeasible = group.free[j].select(beyond, drawn).gt(noise) & group.usable();
            // Later rounds use Murty's rule, which cannot cycle.
            if round > CHANCES {
                infeasible = infeasible & !changed;
            }
            group.free[j] = group.free[j] ^ infeasible;
            changed = changed | infeasible;
        }
        changed = changed & group.usable();
        if !changed.any() {
            break;
        }
        group.iterations = group.iterations + changed.indicator();
    }
}

#[inline(always)]
fn start<S: Simd>(simd: S, group: &mut Group<S>, warm: bool) {
    let mut any_inside = Mask::splat(simd, false);
    for j in 0..group.gram.n {
        let [lower, upper] = group.bounds[j];
        group.free[j] =
            if warm { group.x[j].gt(lower) & upper.gt(group.x[j]) } else { upper.gt(lower) };
        any_inside = any_inside | group.free[j];
        if !warm {
            group.x[j] = group.zero();
        }
    }
    // A total needs some column to be free.
    if group.total.is_some() {
        for free in &mut group.free[..group.gram.n] {
            *free = *free | !any_inside;
        }
    }
}

/// Puts the fixed columns on their nearest bounds and the free ones at their minimiser. The pull is
/// left at that of zero, less any multiplier of a total.
#[inline(always)]
fn minimise<S: Simd>(group: &mut Group<S>) {
    let n = group.gram.n;
    group.factorise();
    group.pull[..n].copy_from_slice(&group.correlations[..n]);
    let mut step = group.correlations;
    if group.is_bounded {
        for j in 0..n {
            let [lower, upper] = group.bounds[j];
            group.x[j] = (!group.free[j]).keep(group.x[j].max(lower).min(upper));
        }
        group.gram.subtract_product(&group.x, &mut step);
    }
    let total = group.total.unwrap_or(group.zero());
    group.solve(&mut step, total);
    for j in 0..n {
        group.x[j] = if group.is_bounded { group.x[j] + step[j] } else { step[j] };
    }
}
