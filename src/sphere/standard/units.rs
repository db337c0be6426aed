//! Converts b and the radius to the standard form, and its answer back to the caller's units.
//!
//! Let the metric be M = 2^m·LLᵀ, and ρ = radius/2^(m/2). Substituting x = ρL⁻ᵀz turns the
//! constraint into ‖z‖ = 1 or ‖z‖ ≤ 1. Dividing the objective by ±ρ²·2^e gives the matrix
//! ±L⁻¹AL⁻ᵀ/2^e and the linear term ±L⁻¹b/(ρ·2^e), with the minus sign for a maximisation. The
//! exponent e makes the matrix moderate in size. Exponents are carried as integers, so that no
//! intermediate result overflows.
//!
//! An *item* is the index of a problem in the batch, and a *slot* its index in one thread's part of
//! the output.

use super::problem::{Evaluation, Goal, MethodReport, Settings};
use crate::batch::{Items, ReportSlices, Rows, SolveReport, split_by_fields};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Result, Status};

/// If ‖b‖ exceeds ‖A‖ by more than 2 to this power in standard form, A has no effect on the answer.
/// Then b is scaled down to that ratio, which keeps it in range.
const LARGEST_B_EXPONENT: i32 = 100;
/// If ‖b‖ is below ‖A‖ by more than 2 to this power in standard form, its square could underflow.
/// The radius of a ball is then reduced, which makes b larger in standard form.
const UNDERFLOW_EXPONENT: i32 = 470;
/// After that reduction, ‖b‖ is below ‖A‖ by 2 to this power.
const RESCALED_EXPONENT: i32 = 450;

/// The powers of two that relate a matrix in standard form to the caller's A and M.
#[derive(Clone, Copy, Default)]
pub(crate) struct Exponents {
    /// The matrix in standard form is ±L⁻¹AL⁻ᵀ divided by 2 to this power.
    pub matrix: i32,
    /// The even m in M = 2^m·LLᵀ.
    pub metric: i32,
    /// Whether A = 0, in which case b alone sets the scale.
    pub matrix_is_zero: bool,
}

/// The arguments of a batch other than its matrices.
pub(crate) struct SphereArguments<'a> {
    pub b: Items<'a>,
    pub radius: Items<'a>,
    pub settings: Settings,
}

/// The scale factors of one item, which convert its answer back.
#[derive(Clone, Copy, Default)]
pub(crate) struct Units {
    /// ρ is `mantissa`·2^`radius`, with the mantissa in [1, 2).
    mantissa: f64,
    radius: i32,
    /// The exponent e: the objective was divided by ρ²·2^e.
    objective: i32,
    /// The exponent m of the metric.
    metric: i32,
    /// The radius of a ball was divided by 2 to this power, to keep b from underflowing.
    shrunk: i32,
}

/// The part of the arrays of a [`SphereBatch`](crate::SphereBatch) that one thread fills.
pub(crate) struct SphereOutput<'a> {
    pub x: Rows<'a>,
    pub value: &'a mut [f64],
    pub multiplier: &'a mut [f64],
    pub on_boundary: &'a mut [bool],
    pub hard_case: &'a mut [bool],
    pub matvecs: &'a mut [usize],
    pub certified: &'a mut [bool],
    /// The status, the iterations and the optimality.
    pub evidence: ReportSlices<'a>,
}
split_by_fields!(
    SphereOutput: x, value, multiplier, on_boundary, hard_case, matvecs, certified, evidence
);

impl SphereArguments<'_> {
    /// Reads an item's b in standard form, and returns its scale factors. `whiten` must apply L⁻¹.
    /// Returns `None` if nothing is left to solve, because the item is skipped for a NaN, or its
    /// radius or dimension is zero. Its result has then been written to `output` at `slot`.
    #[inline]
    pub fn read(
        &self,
        item: usize,
        exponents: Exponents,
        whiten: impl FnOnce(&mut [f64]),
        b: &mut [f64],
        (output, slot): (&mut SphereOutput<'_>, usize),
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
        // The binary exponent of ‖L⁻¹b‖/ρ, to be compared with that of the matrix.
        let relative = given - radius + exponent_of(size);
        let would_underflow = goal == Goal::Ball
            && size > 0.0
            && !exponents.matrix_is_zero
            && relative < exponents.matrix - UNDERFLOW_EXPONENT;
        let shrunk =
            if would_underflow { exponents.matrix - RESCALED_EXPONENT - relative } else { 0 };
        let radius = radius - shrunk;
        let relative = relative + shrunk;
        let objective = match exponents {
            _ if size == 0.0 => exponents.matrix,
            Exponents { matrix_is_zero: true, .. } => relative,
            _ => exponents.matrix.max(relative - LARGEST_B_EXPONENT),
        };
        vector::scale(goal.sign() / mantissa, b);
        scaling::shift(b, given - radius - objective);
        Ok(Some(Units { mantissa, radius, objective, metric: exponents.metric, shrunk }))
    }
}

/// An answer that was written to the output, converted to standard form again for another method.
pub(crate) struct EarlierAnswer {
    pub x: Vec<f64>,
    pub multiplier: f64,
    pub on_boundary: bool,
    pub iterations: usize,
    pub matvecs: usize,
}

impl SphereOutput<'_> {
    /// Whether the item ended as `Stalled` with a finite x, so that a more accurate method can go
    /// on from it.
    #[inline]
    pub fn is_unproved(&mut self, slot: usize) -> bool {
        self.evidence.0[slot] == Status::Stalled && scaling::largest(self.x.row(slot)).is_some()
    }

    /// Reads back the answer that [`Self::finish`] wrote, in the standard form given by `units`,
    /// and with each unknown divided by its entry of `scales`.
    pub fn earlier(
        &mut self,
        slot: usize,
        units: Units,
        settings: &Settings,
        scales: &[f64],
    ) -> Result<EarlierAnswer> {
        let on_boundary = self.on_boundary[slot];
        let radius = units.radius + if on_boundary { units.shrunk } else { 0 };
        let x = self.x.row(slot).iter().zip(scales);
        let multiplier = settings.goal.sign() * self.multiplier[slot];
        let multiplier = times_power_of_two(multiplier, units.metric - units.objective);
        Ok(EarlierAnswer {
            x: memory::collect(
                x.map(|(&x, scale)| times_power_of_two(x, -radius) / units.mantissa / scale),
            )?,
            multiplier: if multiplier.is_finite() { multiplier } else { 0.0 },
            on_boundary,
            iterations: self.evidence.1[slot],
            matvecs: self.matvecs[slot],
        })
    }

    /// Writes NaN for an item that is skipped.
    pub fn skip(&mut self, slot: usize) {
        self.x.row(slot).fill(f64::NAN);
        self.value[slot] = f64::NAN;
        self.multiplier[slot] = f64::NAN;
        self.evidence.record(slot, SolveReport::SKIPPED);
    }

    /// Writes the result where x = 0 is the only feasible point. If b ≠ 0, no finite λ satisfies
    /// (A + λM)x = −b, so the multiplier is infinite.
    fn origin(&mut self, slot: usize, settings: &Settings, radius: f64, b_is_nonzero: bool) {
        self.multiplier[slot] =
            if b_is_nonzero { settings.goal.sign() * f64::INFINITY } else { 0.0 };
        self.on_boundary[slot] = radius == 0.0;
        self.certified[slot] = settings.certify;
        self.evidence.record(
            slot,
            SolveReport { status: Status::Converged, iterations: 0, optimality: 0.0 },
        );
    }

    /// Converts an answer to the caller's units, and writes it. The slot's row of x must hold L⁻ᵀz.
    #[inline]
    pub fn finish(
        &mut self,
        slot: usize,
        mut units: Units,
        settings: &Settings,
        evaluation: &Evaluation,
        (iterations, matvecs): (usize, usize),
    ) {
        let MethodReport { mut status, on_boundary, certified, .. } = evaluation.report;
        let x = self.x.row(slot);
        let sign = settings.goal.sign();
        if units.shrunk > 0 && on_boundary {
            // The reduced ball's boundary was reached. If λ > 0, that is along negative curvature,
            // and the solution scales up to the true radius. Along zero curvature it may not.
            units.radius += units.shrunk;
            status = if evaluation.multiplier > 1e-100 { status } else { Status::Stalled };
        }
        x.iter_mut().for_each(|x| *x = times_power_of_two(*x * units.mantissa, units.radius));
        if !x.iter().all(|x| x.is_finite()) {
            status = Status::Stalled;
        }
        let length_exponent = exponent_of(evaluation.length);
        let length = times_power_of_two(evaluation.length, -length_exponent) * units.mantissa;
        // Adding 0.0 turns −0 into +0.
        self.value[slot] = times_power_of_two(
            sign * evaluation.scaled_value * length * length,
            units.objective + 2 * (units.radius + length_exponent),
        ) + 0.0;
        self.multiplier[slot] =
            times_power_of_two(sign * evaluation.multiplier, units.objective - units.metric) + 0.0;
        self.on_boundary[slot] = on_boundary;
        self.hard_case[slot] = evaluation.hard_case;
        self.matvecs[slot] = matvecs;
        self.certified[slot] = certified && settings.certify && status.converged();
        self.evidence
            .record(slot, SolveReport { status, iterations, optimality: evaluation.optimality });
    }
}
