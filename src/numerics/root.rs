//! A root of a continuous function of one variable, within a bracket.
//!
//! The caller evaluates the function and decides when a value is small enough, so it can keep
//! whatever else an evaluation yields. [`Bracket`] only chooses the next point.
//!
//! The method is false position with the Illinois rule (Dowell and Jarratt, BIT 11, 1971): each
//! time an end is kept again, its value counts half as much. If that does not move it, bisection
//! does.

/// The steps in a row that may keep the same end before the bracket is bisected instead.
const MOST_REPEATS: u32 = 4;
/// The ratio of two ends above which bisection halves the exponent rather than the interval.
const WIDE: f64 = 64.0;

/// An argument t and the value f(t).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub t: f64,
    pub value: f64,
}

/// The latest sample with f(t) < 0, at index 0, and the latest with f(t) ≥ 0, at index 1.
#[derive(Clone, Copy, Default)]
pub struct Bracket {
    pub ends: [Option<Sample>; 2],
    /// The end that was replaced last, and how many times in a row before that.
    latest: usize,
    repeats: u32,
}

impl Bracket {
    /// Replaces the end whose value has this sign, and returns its index.
    #[inline]
    pub fn record(&mut self, t: f64, value: f64) -> usize {
        let side = usize::from(value >= 0.0);
        self.repeats = if side == self.latest && self.is_closed() { self.repeats + 1 } else { 0 };
        self.latest = side;
        self.ends[side] = Some(Sample { t, value });
        side
    }

    /// Whether values of both signs are known.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.ends.iter().all(Option::is_some)
    }

    /// The s in [0, 1] for which (1 − s)·f(end 0) + s·f(end 1) = 0.
    pub fn share(&self) -> Option<f64> {
        let [negative, positive] = [self.ends[0]?.value, self.ends[1]?.value];
        Some(negative / (negative - positive))
    }

    /// The next point to evaluate. `None` if the bracket is open, or no number lies between its
    /// ends.
    pub fn next_point(&self) -> Option<f64> {
        let (moved, kept) = (self.ends[self.latest]?, self.ends[1 - self.latest]?);
        let kept = Sample { value: kept.value / f64::from(1 << self.repeats.min(30)), ..kept };
        // Measuring from the end with the smaller value keeps the digits of a short step.
        let [from, to] =
            if moved.value.abs() <= kept.value.abs() { [moved, kept] } else { [kept, moved] };
        let secant = from.t + from.value / (from.value - to.value) * (to.t - from.t);
        let secant = Some(secant).filter(|_| self.repeats <= MOST_REPEATS);
        secant.into_iter().chain([middle(from.t, to.t)]).find(|&t| self.contains(t))
    }

    /// The caller's own proposal, such as a Newton step, if it lies strictly inside the bracket.
    /// Otherwise [`Self::next_point`].
    #[inline]
    pub fn safeguard(&self, proposal: f64) -> Option<f64> {
        if self.contains(proposal) { Some(proposal) } else { self.next_point() }
    }

    #[inline]
    fn contains(&self, t: f64) -> bool {
        matches!(self.ends, [Some(a), Some(b)] if a.t.min(b.t) < t && t < a.t.max(b.t))
    }
}

/// Halfway between two numbers; in the exponent if they have one sign and very different sizes.
fn middle(a: f64, b: f64) -> f64 {
    let has_both_signs = a.min(b) < 0.0 && a.max(b) > 0.0;
    if has_both_signs || a.abs().max(b.abs()) <= WIDE * a.abs().min(b.abs()) {
        return a.midpoint(b);
    }
    f64::from_bits(a.abs().to_bits().midpoint(b.abs().to_bits())).copysign(a + b)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last point, and the number of evaluations after the two ends.
    fn solve(f: impl Fn(f64) -> f64, ends: [f64; 2], tol: f64) -> (f64, usize) {
        let mut bracket = Bracket::default();
        ends.into_iter().for_each(|t| _ = bracket.record(t, f(t)));
        let mut last = (f64::NAN, 0);
        while let Some(t) = bracket.next_point() {
            last = (t, last.1 + 1);
            if f(t).abs() <= tol {
                break;
            }
            bracket.record(t, f(t));
        }
        last
    }

    #[test]
    fn a_straight_line_takes_one_step() {
        assert_eq!(solve(|t| 6.0 - 2.0 * t, [0.0, 4.0], 0.0), (3.0, 1));
    }

    #[test]
    fn a_convex_function_does_not_hold_one_end() {
        let (t, steps) = solve(|t| t.exp() - 2.0, [-3.0, 4.0], 1e-15);
        assert!((t - 2f64.ln()).abs() < 1e-15 && steps <= 16, "{t} after {steps}");
    }

    #[test]
    fn a_jump_is_located_to_rounding_across_the_range_of_exponents() {
        let (t, steps) = solve(|t| if t < 1e-200 { -1.0 } else { 1e-30 }, [0.0, 1e200], 0.0);
        assert!((t / 1e-200 - 1.0).abs() < 1e-15 && steps <= 400, "{t} after {steps}");
    }

    #[test]
    fn an_infinite_value_is_bisected_away() {
        let (t, _) = solve(|t: f64| (t - 1.0).max(0.0).ln(), [-5.0, 9.0], 1e-14);
        assert!((t - 2.0).abs() < 1e-13);
    }

    #[test]
    fn a_proposal_counts_only_inside_a_closed_bracket() {
        let mut bracket = Bracket::default();
        bracket.record(0.0, -1.0);
        assert_eq!(bracket.safeguard(0.5), None);
        bracket.record(4.0, 3.0);
        assert_eq!([0.5, 4.0].map(|t| bracket.safeguard(t)), [Some(0.5), Some(1.0)]);
        assert_eq!(bracket.share(), Some(0.25));
    }
}
