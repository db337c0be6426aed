//! Whether a point counts as inside a polyhedron, for `contains` and for weighted projections.

use crate::Result;
use crate::linalg::scaling;
use crate::runtime::memory;

/// Decides whether a point's violations of linear constraints are within tolerance.
pub(crate) struct FeasibilityTest<'a> {
    x: &'a [f64],
    tol: f64,
    /// ‖x‖.
    norm: f64,
    /// The upper quartile of the nonzero |xⱼ|, computed when it is first needed.
    typical: Option<f64>,
}

impl<'a> FeasibilityTest<'a> {
    pub fn new(x: &'a [f64], tol: f64) -> Self {
        Self { x, tol, norm: scaling::norm(x), typical: None }
    }

    /// Whether x may violate `bound` by this much, on a row a of unit norm with `terms` = Σ|aⱼxⱼ|.
    ///
    /// The violation must be at most tol·‖x‖. A nonzero bound gives the row a scale of its own, and
    /// then a huge entry elsewhere in x must not hide a violation. So it must also be at most
    /// `LENIENCE`·tol·max(terms + |bound|, typical entry of x).
    pub fn allows(&mut self, violation: f64, terms: f64, bound: f64) -> Result<bool> {
        /// The factor by which the test on the row's own scale is looser than `tol`.
        const LENIENCE: f64 = 1e4;
        let lenient = LENIENCE * self.tol;
        if violation > self.tol * self.norm {
            return Ok(false);
        }
        if bound == 0.0 || violation <= lenient * (terms + bound.abs()) {
            return Ok(true);
        }
        if self.typical.is_none() {
            let mut sorted = memory::collect(self.x.iter().copied())?;
            self.typical = Some(scaling::quantile(&mut sorted, 0.75));
        }
        Ok(self.typical.is_some_and(|typical| violation <= lenient * typical))
    }
}
