//! Block principal pivoting for min ‖b − Ux‖² + 2cᵀx within bounds, one problem in each SIMD lane.
//!
//! Each round minimises over the free variables, and then exchanges every free variable that is
//! outside its bounds and every fixed one that violates the KKT conditions. This is
//! [`crate::nnls::pivoting`] with masks in place of branches. `descent` is Uᵀ(b − Ux) − c.

use pulp::Simd;

use super::group::Group;
use crate::nnls::model::kkt;
use crate::nnls::pivoting::CHANCES;
use crate::numerics::lanes::Mask;
use crate::numerics::tolerances::UNIT_ROUNDING;

/// The most factorisations for one group. A lane that needs more fails the final test.
const MOST_ROUNDS: usize = 16;

/// Pivots from the free set of x in the `warm` lanes, and with all variables free in the others.
/// Leaves the last free set factorised.
#[inline(always)]
pub(crate) fn run<S: Simd, const N: usize>(simd: S, group: &mut Group<S, N>, warm: Mask<S>) {
    let n = group.gram.n;
    let noise = group.size * (2.0 * UNIT_ROUNDING);
    start(simd, group, warm);
    group.iterations = group.iterations.max(noise.constant(1.0));
    for round in 1..=MOST_ROUNDS {
        minimise(group);
        if round == MOST_ROUNDS {
            break;
        }
        if round > 1 || warm.any() || group.is_bounded {
            group.gram.subtract_product(&group.x, &mut group.descent);
        }
        let mut changed = !group.usable();
        for j in (0..n).rev() {
            let x = group.x[j];
            let [lower, upper] = group.bounds[j];
            let beyond = (lower - x).max(x - upper);
            let violation = kkt::violations(x, group.descent[j], group.bounds[j]);
            let mut infeasible = group.free[j].select(beyond, violation).gt(noise) & group.usable();
            // Later rounds exchange only the last infeasible variable (Murty's rule), which cannot
            // cycle.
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

/// Sets the first free set, and makes x zero outside the `warm` lanes.
#[inline(always)]
fn start<S: Simd, const N: usize>(simd: S, group: &mut Group<S, N>, warm: Mask<S>) {
    let mut any_inside = Mask::splat(simd, false);
    for j in 0..group.gram.n {
        let [lower, upper] = group.bounds[j];
        let is_inside = group.x[j].gt(lower) & upper.gt(group.x[j]);
        group.free[j] = (warm & is_inside) | (!warm & upper.gt(lower));
        any_inside = any_inside | group.free[j];
        group.x[j] = warm.keep(group.x[j]);
    }
    // A total needs some column to be free.
    if group.total.is_some() {
        for free in &mut group.free[..group.gram.n] {
            *free = *free | !any_inside;
        }
    }
}

/// Puts the fixed variables on their nearest bounds, and minimises over the free ones. `descent` is
/// left at its value for x = 0, less the term of the total's multiplier.
#[inline(always)]
fn minimise<S: Simd, const N: usize>(group: &mut Group<S, N>) {
    let n = group.gram.n;
    group.factorise();
    group.descent[..n].copy_from_slice(&group.correlations[..n]);
    let mut step = group.correlations;
    if group.is_bounded {
        for j in 0..n {
            let [lower, upper] = group.bounds[j];
            group.x[j] = (!group.free[j]).keep(group.x[j].max(lower).min(upper));
        }
        group.gram.subtract_product(&group.x, &mut step);
    }
    let missing =
        if group.is_bounded { group.missing() } else { group.total.unwrap_or(group.zero()) };
    group.solve(&mut step, missing);
    for j in 0..n {
        group.x[j] = if group.is_bounded { group.x[j] + step[j] } else { step[j] };
    }
}
