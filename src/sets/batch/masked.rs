//! Scores of −∞, which get weight zero from a simplex.

use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::sets::set::{Form, project_in_norm};
use crate::sets::{ConvexSet, Scratch};
use crate::{Error, Result, Status};

/// How far below the other scores a stand-in lies, in turn: enough for a simplex, capped or not, and
/// then for whatever else ties the entries together.
const DEPTHS: [f64; 2] = [4.0, 1e10];

/// The total of the simplex that a set is, or lies in.
pub(crate) fn total_of(set: &dyn ConvexSet) -> Option<f64> {
    match set.form() {
        Form::Simplex { total } => Some(total),
        Form::Intersection { members, .. } => members.iter().find_map(|member| total_of(&**member)),
        _ => None,
    }
}

/// x ← a finite point with the same projection, and `nearest` ← that.
pub(crate) fn project(
    set: &dyn ConvexSet,
    [x, nearest]: [&mut [f64]; 2],
    weights: Option<&[f64]>,
    shape: &[usize],
    scratch: &mut Scratch,
) -> Result<Status> {
    let total = total_of(set).unwrap_or(0.0);
    let weight = |j: usize| weights.map_or(1.0, |weights| weights[j]);
    let pulls =
        (0..x.len()).filter(|&j| x[j].is_finite()).map(|j| weight(j) * (x[j].abs() + total));
    let strongest = pulls.fold(f64::MIN_POSITIVE, f64::max);
    scratch.with(|masked: &mut Vec<usize>, scratch| {
        masked.clear();
        memory::extend(masked, (0..x.len()).filter(|&j| !x[j].is_finite()))?;
        for depth in DEPTHS {
            masked.iter().for_each(|&j| x[j] = (-depth * strongest / weight(j)).max(-1e300));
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
