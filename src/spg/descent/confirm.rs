//! What to do where a method can go no further, or sees no need to.

use super::Descent;
use crate::Result;
use crate::linalg::{EPS, scaling};
use crate::spg::evidence::{Claim, Verdict};
use crate::spg::watch::Watch;

/// Values within this many times their rounding count as equal.
const TIED: f64 = 1e4;

impl Descent<'_> {
    pub(super) fn confirm(&mut self, watch: &Watch, strict: f64, lenient: f64) -> Result<Verdict> {
        let tol = self.options.tol;
        let floor = if strict <= tol { EPS } else { 1e-3 };
        let size = scaling::norm(&self.current.x).max(floor * self.largest);
        let size = if size > 0.0 { size } else { self.region.set.extent().max(1.0) };
        let claim = Claim { at: &self.current, size, tol };
        Ok(if !self.evidence.confirms(&claim, &mut self.objective, &mut self.region)? {
            if self.follow_lead(size)? { Verdict::Further } else { Verdict::Doubtful }
        } else if lenient > tol {
            Verdict::Doubtful
        } else if self.current.f <= watch.best.f + TIED * self.noise() {
            Verdict::Converged
        } else {
            Verdict::Surpassed
        })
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
