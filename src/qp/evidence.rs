//! The test that every answer passes, and the one that an empty set does.

use crate::linalg::EPS;

/// The most `optimality` that counts as converged.
pub(super) const TOLERANCE: f64 = 1e-12;
/// The violation of a row that counts as rounding, as a share of its terms. Where multipliers are
/// huge, anything more could leave x far too near.
pub(super) const FEASIBLE: f64 = 64.0 * EPS;
/// The share by which rows that depend on each other may disagree.
pub(super) const CONSISTENT: f64 = 1e-10;

/// Feasibility, stationarity and the duality gap, each as a share of its terms.
#[derive(Clone, Copy, Default)]
pub(super) struct Test {
    pub violation: f64,
    pub stationarity: f64,
    gap: f64,
    gap_terms: f64,
}

impl Test {
    /// Takes a constraint's value, the size of its terms, its bounds and its multiplier.
    #[inline]
    pub fn constraint(
        &mut self,
        value: f64,
        terms: f64,
        [lower, upper]: [f64; 2],
        multiplier: f64,
    ) {
        self.violation = worse(self.violation, (lower - value).max(value - upper), terms);
        if multiplier != 0.0 {
            let slack = if multiplier > 0.0 { upper - value } else { value - lower };
            self.gap += (multiplier * slack).abs();
            self.gap_terms += multiplier.abs() * terms;
        }
    }

    /// Takes an entry of the Lagrangian's gradient, and the size of its terms.
    #[inline]
    pub fn gradient(&mut self, entry: f64, terms: f64) {
        self.stationarity = worse(self.stationarity, entry.abs(), terms);
    }

    fn gap_share(self) -> f64 {
        worse(0.0, self.gap, self.gap_terms)
    }

    pub fn optimality(self) -> f64 {
        worse(worse(self.violation, self.stationarity, 1.0), self.gap_share(), 1.0)
    }

    /// `lenience` multiplies what rows may be off by.
    pub fn passes(self, lenience: f64) -> bool {
        let allowed = lenience * FEASIBLE;
        self.violation <= allowed && self.gap_share() <= allowed && self.stationarity <= TOLERANCE
    }
}

/// NaN counts as the worst.
#[inline]
fn worse(so_far: f64, error: f64, terms: f64) -> f64 {
    if error <= so_far * terms || error <= 0.0 {
        so_far
    } else if error.is_nan() || terms.is_nan() {
        f64::INFINITY
    } else {
        error / terms
    }
}

/// Farkas's certificate: a combination of constraints whose rows cancel, and whose bounds do not.
#[derive(Default)]
pub(super) struct Certificate {
    support: f64,
    terms: f64,
}

impl Certificate {
    pub fn add(&mut self, multiplier: f64, [lower, upper]: [f64; 2]) {
        if multiplier != 0.0 {
            let term = multiplier * if multiplier > 0.0 { upper } else { lower };
            self.support += term;
            self.terms += term.abs();
        }
    }

    /// Whether it holds, where the part of the rows that did not cancel can account for `doubt`.
    pub fn holds(&self, doubt: f64) -> bool {
        -self.support > doubt + CONSISTENT * self.terms
    }
}
