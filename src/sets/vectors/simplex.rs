//! The simplex x ≥ 0 with Σxⱼ = total.
//!
//! The projection onto the simplex is P(x)ⱼ = max(xⱼ − τ, 0), for the threshold τ at which these
//! sum to the total.
//!
//! τ is found by Michelot's method (J. Optim. Theory Appl. 50, 1986). From a lower bound on τ, each
//! pass takes the k entries above τ and sets τ ← (their sum − total)/k, until none drops out. The
//! worst case of that is quadratic, so a search by medians takes over if it is slow, and the time
//! stays linear.
//!
//! The largest entry is first subtracted from all. That keeps the sum of the answer accurate
//! however far away x is. In the code, `threshold` is τ − max xⱼ, which lies between −total and 0.

use pulp::Simd;

use super::knapsack::{Entry, Knapsack};
use crate::error::require_not_negative;
use crate::linalg::lanes::interleave::interleave;
use crate::linalg::vector;
use crate::numerics::lanes::{Lanes, MOST_LANES};
use crate::runtime::simd::arch;
use crate::runtime::{memory, parallel};
use crate::sets::set::Form;
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch};
use crate::{Result, Status};

/// The passes of Michelot's method over a short vector, after which the linear-time search is used.
const MOST_PASSES: usize = 12;
/// The length up to which passes over all entries are faster than gathering the candidates first.
pub(super) const SHORT: usize = 512;

/// The length up to which each point takes one SIMD lane, rather than whole registers.
const TINY: usize = 32;

/// x ≥ 0 with Σx = total.
#[derive(Clone, Copy, Debug)]
pub struct Simplex {
    pub(crate) total: f64,
}

impl Simplex {
    /// `total` must not be negative.
    ///
    /// # Errors
    ///
    /// A total that is negative or not finite.
    pub fn new(total: f64) -> Result<Self> {
        Ok(Self { total: require_not_negative("total", total)? })
    }
}

impl ConvexSet for Simplex {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if x.is_empty() {
            return Ok(if self.total == 0.0 { Status::Converged } else { Status::Infeasible });
        }
        project(x, self.total, scratch).map(|()| Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        project_onto_face(at.nearest, v);
        Ok(Status::Converged)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    /// The answer is max(xⱼ − τ/wⱼ, 0), for the τ that gives the total.
    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if x.is_empty() || self.total == 0.0 {
            return self.project_in_place(x, shape, scratch);
        }
        let least = weights.iter().fold(f64::INFINITY, |least, &weight| least.min(weight));
        scratch.with(|knapsack: &mut Knapsack, _| {
            let range = [0.0, f64::INFINITY];
            let entry = |(&value, weight)| Entry { value, rate: least / weight, range };
            knapsack.entries.clear();
            memory::extend(&mut knapsack.entries, x.iter().zip(weights).map(entry))?;
            let status = knapsack.solve(self.total, f64::NEG_INFINITY)?;
            x.copy_from_slice(&knapsack.values);
            Ok(status)
        })
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        (0..rows.dimension()).for_each(|j| rows.add([(j, 1.0)], 0.0, f64::INFINITY));
        rows.add_sum(self.total);
        true
    }

    fn project_together(&self, points: &mut [f64], len: usize) -> bool {
        project_tiny(points, len, &[self.total])
    }

    fn form(&self) -> Form<'_> {
        Form::Simplex { total: self.total }
    }
}

/// v ← Jv at the projection y. With s = sign(y) and k nonzero entries, J = diag|s| − ssᵀ/k. It
/// projects onto the directions that preserve Σ|yⱼ| and the zeros of y.
#[pulp::with_simd(project_onto_face = arch())]
#[inline(always)]
pub(super) fn project_onto_face_with<'a, S: Simd>(simd: S, y: &'a [f64], v: &'a mut [f64]) {
    #[inline(always)]
    fn sign<S: Simd>(y: Lanes<S>) -> Lanes<S> {
        y.gt(y.constant(0.0)).indicator() - y.constant(0.0).gt(y).indicator()
    }
    /// s·v and k, over these registers.
    #[inline(always)]
    fn sums<S: Simd>(simd: S, y: &[S::f64s], v: &[S::f64s]) -> [f64; 2] {
        let mut signed_sum = Lanes::splat(simd, 0.0);
        let mut count = signed_sum;
        for (&y, &v) in y.iter().zip(v) {
            let sign = sign(Lanes::new(simd, y));
            signed_sum = signed_sum.plus(sign, Lanes::new(simd, v));
            count = count + sign.abs();
        }
        [signed_sum.total(), count.total()]
    }
    /// vⱼ ← |sⱼ|vⱼ − sⱼ·mean.
    #[inline(always)]
    fn subtract_mean<S: Simd>(simd: S, y: &[S::f64s], v: &mut [S::f64s], mean: f64) {
        for (&y, v) in y.iter().zip(v) {
            let sign = sign(Lanes::new(simd, y));
            *v = (sign.abs() * Lanes::new(simd, *v) - sign * mean).register();
        }
    }
    let (y, last_y) = S::as_simd_f64s(y);
    let (v, last_v) = S::as_mut_simd_f64s(v);
    let [most, rest] = [sums(simd, y, v), sums(pulp::Scalar, last_y, last_v)];
    let mean = (most[0] + rest[0]) / (most[1] + rest[1]).max(1.0);
    subtract_mean(simd, y, v, mean);
    subtract_mean(pulp::Scalar, last_y, last_v, mean);
}

/// Projects a nonempty x onto the simplex, by the variant that is fastest for its length.
fn project(x: &mut [f64], total: f64, scratch: &mut Scratch) -> Result<()> {
    if x.len() <= TINY {
        project_in_lanes_with(pulp::Scalar, x, x.len(), &[total]);
        return Ok(());
    }
    if x.len() <= SHORT && project_short(x, total) {
        return Ok(());
    }
    project_long::<false>(x, total, scratch)
}

/// Projects x onto the simplex or, if `SIGNED`, projects |x| and keeps the signs. It reads x twice,
/// and searches for the threshold among the candidates alone.
pub(super) fn project_long<const SIGNED: bool>(
    x: &mut [f64],
    total: f64,
    scratch: &mut Scratch,
) -> Result<()> {
    let (maximum, threshold) = scratch.with(|candidates: &mut Vec<f64>, _| {
        let maximum = gather_candidates::<SIGNED>(x, total, candidates)?;
        let allowed = 6 * candidates.len();
        Ok::<_, crate::Error>((maximum, threshold_of(candidates, total, allowed)))
    })?;
    let apply = if SIGNED { shrink } else { subtract };
    parallel::sum_bands(x, |_, band| {
        apply(band, maximum, threshold);
        0.0
    })?;
    Ok(())
}

/// Projects consecutive points of length n onto simplices and returns true, if 1 ≤ n ≤ [`TINY`].
/// `totals` has one entry for each point, or one for all.
pub(crate) fn project_tiny(points: &mut [f64], n: usize, totals: &[f64]) -> bool {
    let is_tiny = (1..=TINY).contains(&n);
    if is_tiny {
        project_in_lanes(points, n, totals);
    }
    is_tiny
}

/// Michelot's method on several points at once, one in each SIMD lane. Two registers are in use, so
/// that the sums of one hide the latency of the other. An entry that has dropped out never returns,
/// so n passes suffice.
#[pulp::with_simd(project_in_lanes = arch())]
#[inline(always)]
fn project_in_lanes_with<'a, S: Simd>(simd: S, points: &'a mut [f64], n: usize, totals: &'a [f64]) {
    let zero = Lanes::splat(simd, 0.0);
    let width = 2 * S::F64_LANES;
    let mut registers = [[zero.register(); 2]; TINY];
    let registers = &mut registers[..n];
    for (first, group) in (0..).step_by(width).zip(points.chunks_mut(n * width)) {
        let mut vectors = [&group[..n]; 2 * MOST_LANES];
        vectors.iter_mut().zip(group.chunks_exact(n)).for_each(|(vector, point)| *vector = point);
        interleave(&vectors[..width], bytemuck::cast_slice_mut(registers.as_flattened_mut()));
        let mut lowest = [zero.constant(-totals[0]); 2];
        for (lane, total) in totals.iter().skip(first).take(width).enumerate() {
            lowest[lane / S::F64_LANES].as_mut_slice()[lane % S::F64_LANES] = -total;
        }
        let mut maximum = [zero.constant(f64::MIN); 2];
        for pair in registers.iter() {
            maximum = [
                maximum[0].max(Lanes::new(simd, pair[0])),
                maximum[1].max(Lanes::new(simd, pair[1])),
            ];
        }
        for pair in registers.iter_mut() {
            *pair = [
                simd.sub_f64s(pair[0], maximum[0].register()),
                simd.sub_f64s(pair[1], maximum[1].register()),
            ];
        }
        let mut threshold = lowest;
        for _ in 0..n {
            let mut sum = lowest;
            let mut count = [zero; 2];
            for pair in registers.iter() {
                for half in 0..2 {
                    let entry = Lanes::new(simd, pair[half]);
                    let kept = threshold[half].le(entry);
                    sum[half] = sum[half] + kept.keep(entry);
                    count[half] = count[half] + kept.indicator();
                }
            }
            let next = [sum[0] / count[0], sum[1] / count[1]];
            if !(next[0].gt(threshold[0]) | next[1].gt(threshold[1])).any() {
                break;
            }
            threshold = [threshold[0].max(next[0]), threshold[1].max(next[1])];
        }
        for (lane, point) in group.chunks_exact_mut(n).enumerate() {
            let (half, lane) = (lane / S::F64_LANES % 2, lane % S::F64_LANES);
            subtract_with(
                simd,
                point,
                maximum[half].as_slice()[lane],
                threshold[half].as_slice()[lane],
            );
        }
    }
}

/// Michelot's method on one point, with SIMD passes over all its entries. Returns false, with x
/// unchanged, if [`MOST_PASSES`] are not enough.
#[pulp::with_simd(project_short = arch())]
#[inline(always)]
fn project_short_with<'a, S: Simd>(simd: S, x: &'a mut [f64], total: f64) -> bool {
    let maximum = maximum_with(simd, x);
    let mut threshold = -total;
    let mut kept = f64::INFINITY;
    for _ in 0..MOST_PASSES {
        let (sum, count) = sum_above_with(simd, x, maximum, threshold);
        if count >= kept || count <= 1.0 {
            subtract_with(simd, x, maximum, if count == 1.0 { -total } else { threshold });
            return true;
        }
        threshold = (sum - total) / count;
        kept = count;
    }
    false
}

/// The largest entry of a nonempty x.
#[pulp::with_simd(maximum = arch())]
#[inline(always)]
fn maximum_with<'a, S: Simd>(simd: S, x: &'a [f64]) -> f64 {
    let (registers, tail) = S::as_simd_f64s(x);
    let mut maximum = Lanes::splat(simd, f64::NEG_INFINITY);
    for &register in registers {
        maximum = Lanes::new(simd, register).max(maximum);
    }
    tail.iter().fold(maximum.largest(), |maximum, &x| if x > maximum { x } else { maximum })
}

/// max |xⱼ|.
#[pulp::with_simd(largest_magnitude = arch())]
#[inline(always)]
fn largest_magnitude_with<'a, S: Simd>(simd: S, x: &'a [f64]) -> f64 {
    let (registers, tail) = S::as_simd_f64s(x);
    let mut largest = Lanes::splat(simd, 0.0);
    for &register in registers {
        largest = Lanes::new(simd, register).abs().max(largest);
    }
    tail.iter().fold(largest.largest(), |largest, x| x.abs().max(largest))
}

/// The sum and the number of the values xⱼ − `maximum` that exceed `threshold`.
#[inline(always)]
fn sum_above_with<S: Simd>(simd: S, x: &[f64], maximum: f64, threshold: f64) -> (f64, f64) {
    let (registers, tail) = S::as_simd_f64s(x);
    let mut sum = Lanes::splat(simd, 0.0);
    let mut count = Lanes::splat(simd, 0.0);
    for &register in registers {
        let value = Lanes::new(simd, register) - sum.constant(maximum);
        let kept = value.gt(sum.constant(threshold));
        sum = sum + kept.keep(value);
        count = count + kept.indicator();
    }
    let mut sum = sum.total();
    let mut count = count.total();
    for x in tail {
        let kept = x - maximum > threshold;
        sum += if kept { x - maximum } else { 0.0 };
        count += f64::from(u8::from(kept));
    }
    (sum, count)
}

/// xⱼ ← max(xⱼ − `maximum` − `threshold`, 0).
#[pulp::with_simd(subtract = arch())]
#[inline(always)]
fn subtract_with<'a, S: Simd>(simd: S, x: &'a mut [f64], maximum: f64, threshold: f64) {
    #[inline(always)]
    fn in_registers<S: Simd>(simd: S, x: &mut [S::f64s], maximum: f64, threshold: f64) {
        let zero = Lanes::splat(simd, 0.0);
        for x in x {
            let value = Lanes::new(simd, *x) - zero.constant(maximum) - zero.constant(threshold);
            *x = value.max(zero).register();
        }
    }
    let (registers, tail) = S::as_mut_simd_f64s(x);
    in_registers(simd, registers, maximum, threshold);
    in_registers(pulp::Scalar, tail, maximum, threshold);
}

/// xⱼ ← sign(xⱼ)·max(|xⱼ| − `maximum` − `threshold`, 0), where a zero is +0.
#[pulp::with_simd(shrink = arch())]
#[inline(always)]
fn shrink_with<'a, S: Simd>(_simd: S, x: &'a mut [f64], maximum: f64, threshold: f64) {
    for x in x {
        let magnitude = x.abs() - maximum - threshold;
        *x = if magnitude > 0.0 { magnitude.copysign(*x) } else { 0.0 };
    }
}

/// Returns max xⱼ, and lists xⱼ − max xⱼ for the entries that may be positive in the answer. Those
/// lie within `total` of the maximum. One pass suffices, since an entry that is too far below the
/// maximum so far is also too far below the final one. If `SIGNED`, |x| takes the place of x.
fn gather_candidates<const SIGNED: bool>(
    x: &[f64],
    total: f64,
    candidates: &mut Vec<f64>,
) -> Result<f64> {
    let mut best = x[0];
    let mut len = 0;
    for block in x.chunks(128) {
        let local = if SIGNED { largest_magnitude(block) } else { maximum(block) };
        best = best.max(local);
        if local - best >= -total {
            memory::resize(candidates, candidates.len().max(len + block.len()), 0.0)?;
            for &x in block {
                let x = if SIGNED { x.abs() } else { x };
                candidates[len] = x;
                len += usize::from(x - best >= -total);
            }
        }
    }
    candidates.truncate(len);
    candidates.iter_mut().for_each(|candidate| *candidate -= best);
    Ok(best)
}

/// The τ with Σ max(vⱼ − τ, 0) = total, for values v whose maximum is 0. It overwrites them.
///
/// Michelot's passes run until they have read `allowed` values in all. Then each step tests whether
/// the median of the undecided values lies above τ, which decides half of them.
fn threshold_of(mut values: &mut [f64], total: f64, allowed: usize) -> f64 {
    let mut threshold = -total;
    let mut work = 0;
    while work < allowed {
        let mut len = 0;
        for k in 0..values.len() {
            values[len] = values[k];
            len += usize::from(values[k] >= threshold);
        }
        if work > 0 && len == values.len() {
            return threshold;
        }
        work += values.len();
        values = &mut values[..len];
        threshold = (vector::sum(values) - total) / len as f64;
    }
    let mut sum = 0.0;
    let mut count = 0;
    while !values.is_empty() {
        let middle = values.len() / 2;
        let pivot = *values.select_nth_unstable_by(middle, |a, b| b.total_cmp(a)).1;
        let with_sum = sum + vector::sum(&values[..=middle]);
        let with_count = count + middle + 1;
        if with_sum - pivot * with_count as f64 <= total {
            sum = with_sum;
            count = with_count;
            values = &mut values[middle + 1..];
        } else {
            values = &mut values[..middle];
        }
    }
    (sum - total) / count as f64
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_median_search_agrees_with_michelot() {
        let values: Vec<f64> = (0..99).map(|k| -f64::from(k * k % 31) / 40.0).collect();
        let [michelot, medians] =
            [usize::MAX, 0].map(|allowed| super::threshold_of(&mut values.clone(), 1.0, allowed));
        assert!((michelot - medians).abs() < 1e-16);
        assert!(
            (values.iter().map(|value| (value - medians).max(0.0)).sum::<f64>() - 1.0).abs()
                < 1e-14
        );
    }
}
