//! A few feasible directions, probed near a point that the gap could not clear.
//!
//! Where the function is stiff along a combination of unknowns, its rise that way excuses any gap.
//! A sum of probes can cancel the stiff part and show the flat one. This is simplicial decomposition
//! (von Hohenbalken, Math. Program. 13, 1977) on the quadratic that the probes measure.

use ndarray::{Array1, Array2};

use super::evidence::{Claim, LEEWAY, VISIBLE, reach};
use super::objective::{Counted, Sample};
use super::region::{Region, difference};
use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::{Error, NnlsOptions, Result};

/// The probes that are made anyway; and while they show no way on, within a limit on their entries.
const FEW_PROBES: usize = 6;
const MOST_PROBES: usize = 40;
const MOST_ENTRIES: usize = 1 << 18;
/// A value this many times less than the gradient's terms is a minimum of zero, and hides nothing.
const VANISHED: f64 = 1e6;

/// A feasible step, and the change of the gradient along it.
struct Probe {
    way: Vec<f64>,
    change: Vec<f64>,
    /// How many times it may be taken: once, where it ends on the set's boundary.
    most: f64,
}

/// The best sum of the probes.
pub(super) struct Proposal {
    pub step: Vec<f64>,
    /// What the quadratic falls by.
    pub fall: f64,
    /// The share of the step that is sure to be feasible.
    pub safe_share: f64,
}

pub(super) fn propose(
    Claim { at, size, tol }: &Claim<'_>,
    objective: &mut Counted<'_>,
    region: &mut Region<'_>,
) -> Result<Proposal> {
    let mut best = Proposal { step: memory::zeros(at.x.len())?, fall: 0.0, safe_share: 1.0 };
    // x, with the gradient that the best step would leave.
    let mut left = at.copy()?;
    let mut probed = at.copy()?;
    let mut probes = Vec::new();
    let n = at.x.len();
    let has_vanished = scaling::norm(&at.g) * size > VANISHED * at.f.abs();
    let most = if has_vanished {
        FEW_PROBES
    } else {
        (MOST_ENTRIES / n.max(1)).clamp(FEW_PROBES, MOST_PROBES)
    };
    while probes.len() < most.min(2 * n) {
        let mut way = Vec::new();
        if reach(&left, (VISIBLE * size, *size), None, region, &mut way)?.is_none() {
            break;
        }
        probed.x.copy_from_slice(&at.x);
        vector::axpy(1.0, &way, &mut probed.x);
        if !(region.project(&mut probed.x)? && objective.both(&mut probed)?) {
            break;
        }
        let mut change = Vec::new();
        difference(&probed.g, &at.g, &mut change);
        let is_cut_short = scaling::norm(&way) < 0.5 * VISIBLE * size;
        probes.push(Probe { way, change, most: if is_cut_short { 1.0 } else { f64::INFINITY } });
        let Some(shares) = best_shares(at, &probes)? else { break };
        best.step.fill(0.0);
        left.g.copy_from_slice(&at.g);
        for (probe, &share) in probes.iter().zip(&shares) {
            vector::axpy(share, &probe.way, &mut best.step);
            vector::axpy(share, &probe.change, &mut left.g);
        }
        best.fall = -0.5 * vector::dot(&at.g, &best.step);
        best.safe_share = shares.sum().max(1.0).recip();
        let leads_on =
            probes.len() >= FEW_PROBES && scaling::norm(&best.step) > LEEWAY * tol * size;
        if leads_on || shares.last() == Some(&0.0) {
            break;
        }
    }
    Ok(best)
}

/// `None` if the probes show no convex quadratic.
fn best_shares(at: &Sample, probes: &[Probe]) -> Result<Option<Array1<f64>>> {
    /// Keeps rounding from making dependent probes indefinite.
    const RAISED: f64 = 1.0 + 1e-14;
    let product = |i: usize, j: usize| vector::dot(&probes[i].way, &probes[j].change);
    let curvatures = Array2::from_shape_fn([probes.len(); 2], |(i, j)| {
        if i == j { RAISED * product(i, i) } else { product(i, j).midpoint(product(j, i)) }
    });
    let slopes: Array1<f64> = probes.iter().map(|probe| -vector::dot(&at.g, &probe.way)).collect();
    let most: Array1<f64> = probes.iter().map(|probe| probe.most).collect();
    match crate::bvls_gram(&curvatures, &slopes, 0.0, &most, &NnlsOptions::default()) {
        Ok(fit) => Ok(fit.x.iter().all(|share| share.is_finite()).then_some(fit.x)),
        Err(error @ (Error::Interrupted | Error::OutOfMemory { .. })) => Err(error),
        Err(_) => Ok(None),
    }
}
