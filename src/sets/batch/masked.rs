//! Projection onto a simplex, or a subset of one, of a point with entries of −∞.
//!
//! Such an entry is *masked*, and must be zero in the answer. It is replaced by a finite stand-in,
//! xⱼ = −f·maxₖ wₖ(|xₖ| + total)/wⱼ, where k runs over the finite entries, w are the weights of the
//! norm, and f is a factor. On a simplex the answer is max(xⱼ − τ/wⱼ, 0), and that maximum bounds
//! |τ|, so f > 1 makes the entry zero. Other constraints may need a larger factor.

use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::sets::set::{Form, project_in_norm};
use crate::sets::{ConvexSet, Scratch};
use crate::{Error, Result, Status};

/// The factors f, which are tried in turn. The first suffices for a simplex, with or without upper
/// bounds. The second is for other constraints that couple the entries.
const STAND_IN_FACTORS: [f64; 2] = [4.0, 1e10];

/// The total of the simplex that the set is, or that is one of its members.
pub(crate) fn total_of(set: &dyn ConvexSet) -> Option<f64> {
    match set.form() {
        Form::Simplex { total } => Some(total),
        Form::Intersection { members, .. } => members.iter().find_map(|member| total_of(&**member)),
        _ => None,
    }
}

/// Replaces the masked entries of `x` by stand-ins, and sets `nearest` to the projection of that.
/// It is an error if a masked entry of the projection stays positive for every factor.
pub(crate) fn project(
    set: &dyn ConvexSet,
    [x, nearest]: [&mut [f64]; 2],
    weights: Option<&[f64]>,
    shape: &[usize],
    scratch: &mut Scratch,
) -> Result<Status> {
    let total = total_of(set).unwrap_or(0.0);
    let weight = |j: usize| weights.map_or(1.0, |weights| weights[j]);
    let gradient_bounds =
        (0..x.len()).filter(|&j| x[j].is_finite()).map(|j| weight(j) * (x[j].abs() + total));
    let largest_gradient = gradient_bounds.fold(f64::MIN_POSITIVE, f64::max);
    scratch.with(|masked: &mut Vec<usize>, scratch| {
        masked.clear();
        memory::extend(masked, (0..x.len()).filter(|&j| !x[j].is_finite()))?;
        for factor in STAND_IN_FACTORS {
            masked
                .iter()
                .for_each(|&j| x[j] = (-factor * largest_gradient / weight(j)).max(-1e300));
            nearest.copy_from_slice(x);
            let status = project_in_norm(set, nearest, weights, shape, scratch)?;
            if !status.converged() || masked.iter().all(|&j| nearest[j] <= 64.0 * EPS * total) {
                masked.iter().for_each(|&j| nearest[j] = 0.0);
                return Ok(status);
            }
        }
        Err(Error::invalid("x", "has −inf in too many entries for the others to make up the total"))
    })
}
