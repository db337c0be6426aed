//! A few feasible directions, probed near a point that the gap could not clear.
//!
//! Where the function is stiff along an unknown or a combination of them, its rise that way excuses
//! any gap. A sum of probes can cancel the stiff part and show the flat one. This is simplicial
//! decomposition (von Hohenbalken, Math. Program. 13, 1977) on the quadratic that the probes measure.

use ndarray::{Array1, Array2, aview1};

use super::evidence::{Claim, LEEWAY, VISIBLE, reach};
use crate::linalg::{scaling, vector};
use crate::minimize::objective::Counted;
use crate::minimize::region::{Region, difference};
use crate::runtime::{memory, progress};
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
pub(crate) struct Proposal {
    pub step: Vec<f64>,
    /// What the quadratic falls by.
    pub fall: f64,
    /// The share of the step that is sure to be feasible.
    pub safe_share: f64,
}

/// A fall counts if it is more than `clearly`.
pub(crate) fn propose(
    Claim { at, size, tol }: &Claim<'_>,
    clearly: f64,
    objective: &mut Counted<'_>,
    region: &mut Region<'_>,
) -> Result<Proposal> {
    let mut best = Proposal { step: memory::zeros(at.x.len())?, fall: 0.0, safe_share: 1.0 };
    // x, with the gradient that the best step would leave.
    let mut left = at.copy()?;
    let mut probed = at.copy()?;
    let mut model = Model::default();
    let n = at.x.len();
    let has_vanished = scaling::norm(&at.g) * size > VANISHED * at.f.abs();
    let most = if has_vanished {
        FEW_PROBES
    } else {
        (MOST_ENTRIES / n.max(1)).clamp(FEW_PROBES, MOST_PROBES)
    };
    while model.probes.len() < most.min(2 * n) {
        let mut way = Vec::new();
        let Some(reached) = reach(&left, (VISIBLE * size, *size), region, &mut way)? else {
            break;
        };
        probed.x = reached.point;
        if !objective.both(&mut probed)? {
            break;
        }
        let mut change = Vec::new();
        difference(&probed.g, &at.g, &mut change);
        let is_cut_short = scaling::norm(&way) < 0.5 * VISIBLE * size;
        let most = if is_cut_short { 1.0 } else { f64::INFINITY };
        model.add(Probe { way, change, most }, &at.g);
        let Some(shares) = model.best_shares()? else { break };
        best.step.fill(0.0);
        left.g.copy_from_slice(&at.g);
        for (probe, &share) in model.probes.iter().zip(&shares) {
            vector::axpy(share, &probe.way, &mut best.step);
            vector::axpy(share, &probe.change, &mut left.g);
        }
        best.fall = -0.5 * vector::dot(&at.g, &best.step);
        best.safe_share = shares.sum().max(1.0).recip();
        let is_visible = best.fall > clearly && scaling::norm(&best.step) > LEEWAY * tol * size;
        let leads_on = is_visible && model.probes.len() >= FEW_PROBES;
        if leads_on || shares.last() == Some(&0.0) {
            break;
        }
    }
    Ok(best)
}

/// The quadratic that the probes measure, as a function of their shares.
#[derive(Default)]
struct Model {
    probes: Vec<Probe>,
    /// The lower triangle, by rows.
    curvatures: Vec<Vec<f64>>,
    slopes: Vec<f64>,
}

impl Model {
    fn add(&mut self, probe: Probe, gradient: &[f64]) {
        self.slopes.push(-vector::dot(gradient, &probe.way));
        let with = |other: &Probe| {
            vector::dot(&probe.way, &other.change).midpoint(vector::dot(&other.way, &probe.change))
        };
        self.curvatures.push(self.probes.iter().chain([&probe]).map(with).collect());
        self.probes.push(probe);
    }

    /// `None` if the probes show no convex quadratic.
    fn best_shares(&self) -> Result<Option<Array1<f64>>> {
        /// Shares of the diagonal to add to it: the gradients' rounding makes dependent probes
        /// indefinite.
        const RAISES: [f64; 3] = [1e-14, 1e-12, 1e-10];
        let most: Array1<f64> = self.probes.iter().map(|probe| probe.most).collect();
        let options = NnlsOptions::default();
        for raise in RAISES {
            let curvatures = Array2::from_shape_fn([most.len(); 2], |(i, j)| {
                self.curvatures[i.max(j)][i.min(j)] * if i == j { 1.0 + raise } else { 1.0 }
            });
            let slopes = aview1(&self.slopes);
            match progress::unreported(|| {
                crate::bvls_gram(&curvatures, slopes, 0.0, &most, &options)
            }) {
                Ok(fit) if fit.x.iter().all(|share| share.is_finite()) => return Ok(Some(fit.x)),
                Err(error @ (Error::Interrupted | Error::OutOfMemory { .. })) => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }
}
