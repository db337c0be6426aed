//! The eigendecomposition of D + ρzzᵀ, for a diagonal D, ρ ≥ 0 and ‖z‖ of about 1.
//!
//! *Deflation* first sets aside each dⱼ whose zⱼ is negligible, or can be made so by a rotation with
//! a nearly equal neighbour. With the weights wⱼ = ρzⱼ², the other eigenvalues are the roots of the
//! secular equation f(λ) = 1 + Σ wⱼ/(dⱼ − λ) = 0, one after each *pole* dⱼ.
//!
//! The eigenvector of λ has the entries ẑⱼ/(dⱼ − λ), where ẑ is the vector for which the computed
//! roots are exact. That keeps the eigenvectors orthogonal however close the roots are (Gu and
//! Eisenstat, SIAM J. Matrix Anal. Appl. 15, 1994).

use pulp::Simd;

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::{EPS, UNIT_ROUNDING};
use crate::runtime::simd::arch;
use crate::runtime::{memory, parallel};

/// The number of roots, or of entries of ẑ, in one parallel task.
const TASK: usize = 128;
/// The number of steps of rational interpolation after which a root is found by bisection.
const MOST_INTERPOLATIONS: usize = 30;

/// A root λ = `pole` + `offset`, for the nearest pole. In this form every dⱼ − λ has a small
/// relative error.
#[derive(Clone, Copy, Default)]
struct Root {
    pole: f64,
    offset: f64,
}

/// Where an eigenvalue comes from.
#[derive(Clone, Copy)]
enum Source {
    /// The entry of D with this index.
    Deflated(usize),
    /// The root with this index.
    Secular(usize),
}

/// The change of the basis vectors (p, q) to (cos·p − sin·q, sin·p + cos·q).
struct BasisRotation {
    indices: [usize; 2],
    cos: f64,
    sin: f64,
}

/// The eigenvalues of D + ρzzᵀ, and what it takes to form any of its eigenvectors.
#[derive(Default)]
pub(super) struct RankOneUpdate {
    /// The matrix was divided by 2 to this power.
    exponent: i32,
    /// The eigenvalues in ascending order.
    spectrum: Vec<(f64, Source)>,
    rotations: Vec<BasisRotation>,
    /// The indices that were not deflated, in ascending order of their poles.
    kept: Vec<usize>,
    poles: Vec<f64>,
    roots: Vec<Root>,
    /// ẑ, up to a factor.
    numerators: Vec<f64>,
}

impl RankOneUpdate {
    pub fn new(mut d: Vec<f64>, rho: f64, mut z: Vec<f64>) -> Result<Self> {
        let norm = scaling::largest(&d).unwrap_or(0.0).max(rho);
        let exponent = scaling::exponent_of(norm);
        let [rho, norm] = [rho, norm].map(|value| scaling::times_power_of_two(value, -exponent));
        scaling::shift(&mut d, -exponent);
        let mut update = Self { exponent, ..Self::default() };
        update.deflate(&mut d, rho, &mut z, UNIT_ROUNDING * norm)?;

        let Self { spectrum, kept, poles, roots, numerators, .. } = &mut update;
        *poles = memory::collect(kept.iter().map(|&j| d[j]))?;
        let weights = memory::collect(kept.iter().map(|&j| rho * z[j] * z[j]))?;
        let total = vector::sum(&weights);
        *roots = memory::filled(kept.len(), Root::default())?;
        parallel::for_each(roots.chunks_mut(TASK).enumerate(), |(task, roots)| {
            for (k, root) in (task * TASK..).zip(roots) {
                *root = find_root(poles, &weights, total, k);
            }
            Ok(())
        })?;
        *numerators = memory::filled(kept.len(), 1.0)?;
        parallel::for_each(numerators.chunks_mut(TASK).enumerate(), |(task, out)| {
            exact_weights(poles, roots, task * TASK, out);
            for (out, &j) in out.iter_mut().zip(&kept[task * TASK..]) {
                *out = out.sqrt().copysign(z[j]);
            }
            Ok(())
        })?;
        let values = roots.iter().map(|root| root.pole + root.offset);
        memory::extend(spectrum, values.zip((0..).map(Source::Secular)))?;
        spectrum.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(update)
    }

    /// Deflates wherever that changes no entry of the matrix by more than `negligible`.
    fn deflate(&mut self, d: &mut [f64], rho: f64, z: &mut [f64], negligible: f64) -> Result<()> {
        let mut order = memory::collect(0..d.len())?;
        order.sort_by(|&i, &j| d[i].total_cmp(&d[j]));
        for j in order {
            if rho * z[j].abs() <= negligible {
                self.spectrum.push((d[j], Source::Deflated(j)));
                continue;
            }
            if let Some(&previous) = self.kept.last() {
                let length = (z[previous].powi(2) + z[j].powi(2)).sqrt();
                let (cos, sin) = (z[j] / length, z[previous] / length);
                let gap = d[j] - d[previous];
                if (gap * cos * sin).abs() <= negligible {
                    self.kept.pop();
                    self.rotations.push(BasisRotation { indices: [previous, j], cos, sin });
                    let change = sin * sin * gap;
                    self.spectrum.push((d[previous] + change, Source::Deflated(previous)));
                    d[j] = (d[j] - change).max(d[previous]);
                    z[j] = length;
                }
            }
            self.kept.push(j);
        }
        Ok(())
    }

    /// The eigenvalues in ascending order.
    pub fn eigenvalues(&self) -> impl Iterator<Item = f64> {
        self.spectrum.iter().map(|&(value, _)| scaling::times_power_of_two(value, self.exponent))
    }

    /// Writes the unit eigenvector of the k-th least eigenvalue to `out`.
    pub fn eigenvector(&self, k: usize, out: &mut [f64], scratch: &mut [f64]) {
        out.fill(0.0);
        match self.spectrum[k].1 {
            Source::Deflated(j) => out[j] = 1.0,
            Source::Secular(root) => {
                let entries = &mut scratch[..self.kept.len()];
                quotients(&self.numerators, &self.poles, self.roots[root], entries);
                let factor = vector::norm(entries).recip();
                self.kept.iter().zip(entries).for_each(|(&j, entry)| out[j] = *entry * factor);
            }
        }
        for &BasisRotation { indices: [p, q], cos, sin } in self.rotations.iter().rev() {
            (out[p], out[q]) = (cos * out[p] + sin * out[q], cos * out[q] - sin * out[p]);
        }
    }
}

/// The root of f after pole k, where `total` is Σwⱼ.
///
/// Each step replaces the terms on either side of the root by a constant and one term with the
/// nearest pole on that side, with the same value and slope, and solves the resulting quadratic
/// equation (Li's "middle way", LAPACK Working Note 89). A step that leaves the bracket is replaced
/// by bisection of the logarithm of the offset.
#[pulp::with_simd(find_root = arch())]
#[inline(always)]
fn find_root_with<'a, S: Simd>(
    simd: S,
    poles: &'a [f64],
    weights: &'a [f64],
    total: f64,
    k: usize,
) -> Root {
    // The last root is within `total` of its pole, as if a pole without weight lay twice as far.
    let gap = poles.get(k + 1).map_or(2.0 * total, |next| next - poles[k]);
    let mut root = Root { pole: poles[k], offset: 0.5 * gap };
    let mut sides = both_sides(simd, poles, weights, k, root);
    // The side of the nearer pole: 0 if it is before the root, and 1 if it is after.
    let near = usize::from(k + 1 < poles.len() && 1.0 + sides[0][0] + sides[1][0] < 0.0);
    let sign = if near == 0 { 1.0 } else { -1.0 };
    root = Root { pole: poles[k + near], offset: sign * root.offset };
    // A bracket of |offset|. At the root the nearer pole's term is at most 1 + 2·total/gap.
    let mut low = 0.5 * weights[k + near] / (1.0 + 2.0 * total / gap);
    let mut high = 0.5 * gap;
    for step in 0.. {
        let distance = root.offset.abs();
        // Multiplied by the sign, f increases with the distance.
        let value = sign * (1.0 + sides[0][0] + sides[1][0]);
        *(if value > 0.0 { &mut high } else { &mut low }) = distance;
        let rounding = 2.0 * EPS * (1.0 - sides[0][0] + sides[1][0]);
        let is_open = value.abs() > rounding && high - low > UNIT_ROUNDING * high;
        if !is_open {
            break;
        }
        // At the distance t·gap, the model times the gap is c − a/t + b/(1 − t).
        let (near_slope, far_slope, rest) = (sides[near][1], sides[1 - near][1], gap - distance);
        let (a, b) = (near_slope * distance * distance, far_slope * rest * rest);
        let c = gap * (value + near_slope * distance - far_slope * rest);
        let (sum, radical) = (c + a + b, ((c - a + b).powi(2) + 4.0 * a * b).sqrt());
        let next =
            gap * if sum > 0.0 { 2.0 * a / (sum + radical) } else { 0.5 * (sum - radical) / c };
        if (next - distance).abs() <= UNIT_ROUNDING * distance {
            root.offset = sign * next;
            break;
        }
        let is_usable = step < MOST_INTERPOLATIONS && low < next && next < high;
        root.offset = sign * if is_usable { next } else { (low * high).sqrt() };
        sides = both_sides(simd, poles, weights, k, root);
    }
    root
}

/// [`sum_and_slope`] for the poles up to k, and for those after it.
#[inline(always)]
fn both_sides<S: Simd>(
    simd: S,
    poles: &[f64],
    weights: &[f64],
    k: usize,
    at: Root,
) -> [[f64; 2]; 2] {
    [
        sum_and_slope(simd, &poles[..=k], &weights[..=k], at),
        sum_and_slope(simd, &poles[k + 1..], &weights[k + 1..], at),
    ]
}

/// Σ wⱼ/(dⱼ − λ) and its derivative.
#[inline(always)]
fn sum_and_slope<S: Simd>(simd: S, poles: &[f64], weights: &[f64], at: Root) -> [f64; 2] {
    #[inline(always)]
    fn in_registers<S: Simd>(
        simd: S,
        poles: &[S::f64s],
        weights: &[S::f64s],
        at: Root,
    ) -> [f64; 2] {
        let mut sum = Lanes::splat(simd, 0.0);
        let mut slope = sum;
        for (&pole, &weight) in poles.iter().zip(weights) {
            let difference =
                Lanes::new(simd, pole) - sum.constant(at.pole) - sum.constant(at.offset);
            let inverse = difference.recip();
            let term = Lanes::new(simd, weight) * inverse;
            sum = sum + term;
            slope = slope.plus(term, inverse);
        }
        [sum.total(), slope.total()]
    }
    let (poles, last_poles) = S::as_simd_f64s(poles);
    let (weights, last_weights) = S::as_simd_f64s(weights);
    let most = in_registers(simd, poles, weights, at);
    let rest = in_registers(pulp::Scalar, last_poles, last_weights, at);
    [most[0] + rest[0], most[1] + rest[1]]
}

/// Multiplies `out` by the weights Πᵢ(λᵢ − dⱼ)/Πᵢ≠ⱼ(dᵢ − dⱼ) for j from `first` on. With these the
/// `roots` solve the secular equation exactly.
#[pulp::with_simd(exact_weights = arch())]
#[inline(always)]
fn exact_weights_with<'a, S: Simd>(
    _simd: S,
    poles: &'a [f64],
    roots: &'a [Root],
    first: usize,
    out: &'a mut [f64],
) {
    for (&other, root) in poles.iter().zip(roots) {
        for (out, &own) in out.iter_mut().zip(&poles[first..]) {
            *out *= (root.pole - own + root.offset) / if other == own { 1.0 } else { other - own };
        }
    }
}

/// outⱼ ← numeratorsⱼ/(dⱼ − λ).
#[pulp::with_simd(quotients = arch())]
#[inline(always)]
fn quotients_with<'a, S: Simd>(
    _simd: S,
    numerators: &'a [f64],
    poles: &'a [f64],
    root: Root,
    out: &'a mut [f64],
) {
    for ((out, numerator), pole) in out.iter_mut().zip(numerators).zip(poles) {
        *out = numerator / (pole - root.pole - root.offset);
    }
}
