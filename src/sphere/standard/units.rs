//! From the caller's b and radius to the standard form, and from its answer back.

use super::problem::{Claim, Goal, Settings, Verdict};
use crate::batch::{Entries, Evidence, Items, Rows, split_by_fields};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Result, Status};

/// Beyond 2 to this power times ‖A‖, b alone decides the answer, and is scaled down to it.
const DOMINANT: i32 = 100;
/// Below 2 to minus this power times ‖A‖, the square of b could underflow, so a ball is shrunk until
/// b has the size of the next.
const FAINTEST: i32 = 470;
const FAINT: i32 = 450;

/// How a matrix in standard form relates to the caller's: with M = 2^`metric`·LLᵀ, it is
/// ±L⁻¹AL⁻ᵀ/2^`matrix`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Exponents {
    pub matrix: i32,
    /// Even.
    pub metric: i32,
    pub matrix_is_zero: bool,
}

/// The arguments that differ from item to item under one matrix.
pub(crate) struct Data<'a> {
    pub b: Items<'a>,
    pub radius: Items<'a>,
    pub settings: Settings,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Units {
    /// The radius in the metric LLᵀ is `mantissa`·2^`radius`.
    mantissa: f64,
    radius: i32,
    /// The objective was divided by the squared radius and by 2^`objective`.
    objective: i32,
    metric: i32,
    /// The powers of two taken off a ball's radius, beside which b would have underflowed.
    shrunk: i32,
}

pub(crate) struct Output<'a> {
    pub x: Rows<'a>,
    pub value: &'a mut [f64],
    pub multiplier: &'a mut [f64],
    pub on_boundary: &'a mut [bool],
    pub hard_case: &'a mut [bool],
    pub matvecs: &'a mut [usize],
    pub certified: &'a mut [bool],
    pub evidence: Entries<'a>,
}
split_by_fields!(Output: x, value, multiplier, on_boundary, hard_case, matvecs, certified, evidence);

impl Data<'_> {
    /// Reads b in standard form; `whiten` applies L⁻¹. `None` if that settled the item, which is
    /// then written to `output` at `slot`.
    #[inline]
    pub fn read(
        &self,
        item: usize,
        exponents: Exponents,
        whiten: impl FnOnce(&mut [f64]),
        b: &mut [f64],
        (output, slot): (&mut Output<'_>, usize),
    ) -> Result<Option<Units>> {
        let mut radius = [0.0];
        let policy = self.settings.nan_policy;
        let goal = self.settings.goal;
        if !(self.b.read_finite(item, b, policy)?
            && self.radius.read_finite(item, &mut radius, policy)?)
        {
            output.skip(slot);
            return Ok(None);
        }
        let [radius] = radius;
        if radius < 0.0 {
            return Err(self
                .radius
                .invalid(item, format!("must not be negative, but is {radius:?}")));
        }
        if b.is_empty() && radius > 0.0 && goal != Goal::Ball {
            return Err(self
                .b
                .misshapen("must have entries, as a sphere in no dimensions is empty"));
        }
        if radius == 0.0 || b.is_empty() {
            output.origin(slot, &self.settings, radius, b.iter().any(|&b| b != 0.0));
            return Ok(None);
        }

        let given = scaling::moderate(b).map_or(0, |size| size.exponent);
        whiten(b);
        let mantissa = times_power_of_two(radius, -exponent_of(radius));
        let radius = exponent_of(radius) - exponents.metric / 2;
        let size = scaling::norm(b);
        let relative = given - radius + exponent_of(size);
        let lost = goal == Goal::Ball
            && size > 0.0
            && !exponents.matrix_is_zero
            && relative < exponents.matrix - FAINTEST;
        let shrunk = if lost { exponents.matrix - FAINT - relative } else { 0 };
        let radius = radius - shrunk;
        let relative = relative + shrunk;
        let objective = match exponents {
            _ if size == 0.0 => exponents.matrix,
            Exponents { matrix_is_zero: true, .. } => relative,
            _ => exponents.matrix.max(relative - DOMINANT),
        };
        vector::scale(goal.sign() / mantissa, b);
        scaling::shift(b, given - radius - objective);
        Ok(Some(Units { mantissa, radius, objective, metric: exponents.metric, shrunk }))
    }
}

/// An answer that was written, back in standard form.
pub(crate) struct Earlier {
    pub x: Vec<f64>,
    pub multiplier: f64,
    pub on_boundary: bool,
    pub iterations: usize,
    pub matvecs: usize,
}

impl Output<'_> {
    /// Whether the item's method ended without a proof, though with a point and iterations to spare.
    #[inline]
    pub fn is_unproved(&mut self, slot: usize) -> bool {
        self.evidence.0[slot] == Status::Stalled && scaling::largest(self.x.row(slot)).is_some()
    }

    /// Undoes [`Self::finish`], for unknowns that were divided by `scales`.
    pub fn earlier(
        &mut self,
        slot: usize,
        units: Units,
        settings: &Settings,
        scales: &[f64],
    ) -> Result<Earlier> {
        let on_boundary = self.on_boundary[slot];
        let radius = units.radius + if on_boundary { units.shrunk } else { 0 };
        let x = self.x.row(slot).iter().zip(scales);
        let multiplier = settings.goal.sign() * self.multiplier[slot];
        let multiplier = times_power_of_two(multiplier, units.metric - units.objective);
        Ok(Earlier {
            x: memory::collect(
                x.map(|(&x, scale)| times_power_of_two(x, -radius) / units.mantissa / scale),
            )?,
            multiplier: if multiplier.is_finite() { multiplier } else { 0.0 },
            on_boundary,
            iterations: self.evidence.1[slot],
            matvecs: self.matvecs[slot],
        })
    }

    pub fn skip(&mut self, slot: usize) {
        self.x.row(slot).fill(f64::NAN);
        self.value[slot] = f64::NAN;
        self.multiplier[slot] = f64::NAN;
        self.evidence.record(slot, Evidence::SKIPPED);
    }

    /// The only feasible point is 0, which no finite multiplier holds against a pull.
    fn origin(&mut self, slot: usize, settings: &Settings, radius: f64, pulled: bool) {
        self.multiplier[slot] = if pulled { settings.goal.sign() * f64::INFINITY } else { 0.0 };
        self.on_boundary[slot] = radius == 0.0;
        self.certified[slot] = settings.certify;
        self.evidence
            .record(slot, Evidence { status: Status::Converged, iterations: 0, optimality: 0.0 });
    }

    /// Writes an answer whose x, already multiplied by L⁻ᵀ, is in its row.
    #[inline]
    pub fn finish(
        &mut self,
        slot: usize,
        mut units: Units,
        settings: &Settings,
        verdict: &Verdict,
        (iterations, matvecs): (usize, usize),
    ) {
        let Claim { mut status, on_boundary, certified, .. } = verdict.claim;
        let x = self.x.row(slot);
        let sign = settings.goal.sign();
        if units.shrunk > 0 && on_boundary {
            // Negative curvature leads straight on to the true boundary; a flat direction may not.
            units.radius += units.shrunk;
            status = if verdict.multiplier > 1e-100 { status } else { Status::Stalled };
        }
        x.iter_mut().for_each(|x| *x = times_power_of_two(*x * units.mantissa, units.radius));
        if !x.iter().all(|x| x.is_finite()) {
            status = Status::Stalled;
        }
        let short = exponent_of(verdict.length);
        let length = times_power_of_two(verdict.length, -short) * units.mantissa;
        self.value[slot] = times_power_of_two(
            sign * verdict.curvature * length * length,
            units.objective + 2 * (units.radius + short),
        ) + 0.0;
        self.multiplier[slot] =
            times_power_of_two(sign * verdict.multiplier, units.objective - units.metric) + 0.0;
        self.on_boundary[slot] = on_boundary;
        self.hard_case[slot] = verdict.hard_case;
        self.matvecs[slot] = matvecs;
        self.certified[slot] = certified && settings.certify && status.converged();
        self.evidence.record(slot, Evidence { status, iterations, optimality: verdict.optimality });
    }
}
