//! What to do where a method can go no further, or sees no need to.

use super::Descent;
use crate::Result;
use crate::linalg::scaling;
use crate::minimize::stopping::evidence::{Claim, LEEWAY, Verdict};
use crate::minimize::stopping::probe::{self, Proposal};
use crate::minimize::stopping::watch::Watch;
use crate::numerics::tolerances::EPS;

/// Values within this many times their rounding count as equal.
const TIED: f64 = 1e4;
/// Steps within the tolerance that are still taken for a clearly lower value. Toward a minimum of
/// zero, every step has one.
const MOST_POLISHES: usize = 2;

impl Descent<'_> {
    pub(crate) fn confirm(&mut self, watch: &Watch, strict: f64, lenient: f64) -> Result<Verdict> {
        let tol = self.options.tol;
        let floor = if strict <= tol { EPS } else { 1e-3 };
        let size = scaling::norm(&self.current.x).max(floor * self.largest);
        let size = if size > 0.0 { size } else { self.region.set.extent().max(1.0) };
        let claim = Claim { at: &self.current, size, tol };
        Ok(if !self.evidence.confirms(&claim, &mut self.objective, &mut self.region)? {
            if self.follow_lead(size)? { Verdict::Further } else { Verdict::Doubtful }
        } else if lenient > tol {
            Verdict::Doubtful
        } else if self.finds_lower_by_probes(size)? {
            Verdict::Further
        } else if self.current.f <= watch.best.f + TIED * self.noise() {
            Verdict::Converged
        } else {
            Verdict::Surpassed
        })
    }

    /// Looks for a clearly better point where the gap was too wide to rule one out.
    fn finds_lower_by_probes(&mut self, size: f64) -> Result<bool> {
        let Some(doubt) = self.evidence.doubt else { return Ok(false) };
        let clearly = doubt.max(self.noise());
        let tol = self.options.tol;
        let claim = Claim { at: &self.current, size, tol };
        let Proposal { step, fall, safe_share } =
            probe::propose(&claim, clearly, &mut self.objective, &mut self.region)?;
        let shares = [1.0, safe_share.sqrt(), safe_share];
        let tried = &shares[..if safe_share < 1.0 { shares.len() } else { 1 }];
        for &share in tried.iter().filter(|&share| share * fall > clearly) {
            let is_polish = share * scaling::norm(&step) <= LEEWAY * tol * size;
            if is_polish && self.polishes == MOST_POLISHES {
                break;
            }
            self.trial.copy_from(&self.current)?;
            if self.region.step(&self.current.x, -share, &step, &mut self.trial.x)?
                && self.objective.both(&mut self.trial)?
                && self.trial.f < self.current.f - clearly
            {
                self.polishes += usize::from(is_polish);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks for a clearly better point in the unknowns that the evidence did not clear.
    fn follow_lead(&mut self, size: f64) -> Result<bool> {
        let Self { evidence, current, target, .. } = self;
        let sizes = |j: usize| evidence.size_of(j, current.x[j], size);
        let longest = evidence
            .lead
            .iter()
            .enumerate()
            .map(|(j, lead)| lead.abs() / sizes(j))
            .fold(0.0, f64::max);
        if !(longest > 0.0
            && self.region.step(&current.x, -(longest.recip().max(1.0)), &evidence.lead, target)?)
        {
            return Ok(false);
        }
        let found = self.search_both_ways()? && self.trial.f < self.current.f - self.noise();
        if let Some(lbfgs) = self.lbfgs.as_mut().filter(|_| found) {
            for j in (0..self.current.x.len()).filter(|&j| self.evidence.lead[j] != 0.0) {
                lbfgs.soften(
                    j,
                    self.trial.g[j] - self.current.g[j],
                    (self.trial.x[j] - self.current.x[j]).abs(),
                );
            }
        }
        Ok(found)
    }
}
