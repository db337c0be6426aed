//! The dual of the projection of C onto the semidefinite matrices with L ≤ X ≤ U.
//!
//! Let Y be the multipliers of the bounds, positive at a lower bound and negative at an upper one,
//! and let M = C + Y. The dual is to minimise
//!
//! φ(M) = ½‖M₊‖² − Σ (Lᵢⱼ·max(Yᵢⱼ, 0) + Uᵢⱼ·min(Yᵢⱼ, 0)),
//!
//! where M₊ is the projection of M onto the semidefinite cone. The first term has the gradient
//! X = M₊, which at the minimiser is the answer. The second has a *kink* where Mᵢⱼ = Cᵢⱼ. The
//! unknown is M and not Y, so that a huge entry of C that a bound takes away leaves no rounding.
//!
//! A symmetric matrix is *packed* as its lower triangle, by rows. Norms and inner products are
//! those of the whole matrix.

use crate::Result;
use crate::correlation::jacobian::Entry;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::spectral::rebuild;
use crate::linalg::symmetric::lower_triangle;
use crate::linalg::vector::clip;
use crate::linalg::{Panel, scaling};
use crate::numerics::tolerances::{FURTHEST_POINT, ROUNDING};
use crate::runtime::memory;

/// The position of entry (i, j) in a packed matrix. For (n, 0) it is the length of one of order n.
pub(super) fn packed(i: usize, j: usize) -> usize {
    i.max(j) * (i.max(j) + 1) / 2 + i.min(j)
}

/// A packed point M, and what was evaluated there.
#[derive(Default)]
pub(super) struct BoundedIterate {
    pub m: Vec<f64>,
    /// The eigendecomposition of M, with the eigenvalues in increasing order.
    pub eigen: Eigen,
    /// X = M₊.
    pub x: Vec<f64>,
}

impl BoundedIterate {
    /// ‖M‖₂.
    pub fn spectral_norm(&self) -> f64 {
        scaling::largest(&self.eigen.values).unwrap_or(f64::INFINITY)
    }
}

/// The packed data of φ, and the workspace to evaluate it.
#[derive(Default)]
pub(super) struct BoundedDual {
    pub order: usize,
    /// The position of each packed entry. Its scale is the number of entries that it stands for.
    pub entries: Vec<Entry>,
    /// The point to project.
    pub given: Vec<f64>,
    /// C, which is `given` times the factor of the current stage of the continuation.
    pub c: Vec<f64>,
    pub bounds: Vec<[f64; 2]>,
    /// √Uᵢᵢ. Every matrix of the set has |Xᵢⱼ| ≤ √Uᵢᵢ·√Uⱼⱼ.
    radii: Vec<f64>,
    /// M, and then its projection.
    square: Panel,
    /// Workspace for forming the projection.
    factor: Panel,
}

impl BoundedDual {
    /// Completes the problem of this order, once `given` and `bounds` are set. Bounds that follow
    /// from semidefiniteness are dropped, since they could only make the multipliers ambiguous.
    pub fn prepare(&mut self, order: usize) -> Result<()> {
        let Self { entries, given, bounds, radii, .. } = self;
        self.order = order;
        entries.clear();
        let entry = |(i, j)| Entry { i, j, scale: if i == j { 1.0 } else { 2.0 } };
        memory::extend(entries, lower_triangle(order).map(entry))?;
        radii.clear();
        memory::extend(radii, (0..order).map(|i| bounds[packed(i, i)][1].max(0.0).sqrt()))?;
        for ((&Entry { i, j, .. }, [lower, upper]), c) in entries.iter().zip(bounds).zip(given) {
            if lower == upper {
                *c = *lower;
                continue;
            }
            if *lower <= if i == j { 0.0 } else { -radii[i] * radii[j] } {
                *lower = f64::NEG_INFINITY;
            }
            if i != j && *upper >= radii[i] * radii[j] {
                *upper = f64::INFINITY;
            }
        }
        Ok(())
    }

    /// The largest entry that a matrix of the set can have, which may be infinite.
    pub fn largest_entry(&self) -> f64 {
        self.radii.iter().fold(0.0, |most, radius| most.max(radius * radius))
    }

    /// Whether entry k has equal bounds. It then has no kink.
    pub fn is_fixed(&self, k: usize) -> bool {
        self.bounds[k][0] == self.bounds[k][1]
    }

    /// Computes X = M₊ at the iterate's M. A semidefinite M is its own projection exactly.
    pub fn evaluate(&mut self, iterate: &mut BoundedIterate) -> Result<()> {
        self.square.reshape(self.order, self.order)?;
        unpack(&iterate.m, &mut self.square);
        iterate.eigen.decompose_graded(&self.square)?;
        memory::copy(&iterate.m, &mut iterate.x)?;
        if iterate.eigen.values.first().is_some_and(|&least| least < 0.0) {
            rebuild(&iterate.eigen, |value| value, &mut self.factor, &mut self.square)?;
            pack(&self.square, &mut iterate.x);
        }
        Ok(())
    }

    /// The value that entry k of X should have, if it is `x` and that of M is `m`. That is the
    /// bound whose multiplier is not zero, or else the nearest value within the bounds.
    #[inline]
    pub fn target(&self, k: usize, m: f64, x: f64) -> f64 {
        let [lower, upper] = self.bounds[k];
        if m > self.c[k] {
            lower
        } else if m < self.c[k] {
            upper
        } else {
            clip(x, [lower, upper])
        }
    }

    /// The norm of X less its targets, which is the least subgradient of φ. X is the exact
    /// projection for bounds that are moved by this much.
    pub fn residual(&self, m: &[f64], x: &[f64]) -> f64 {
        self.sum(|k| (x[k] - self.target(k, m[k], x[k])).powi(2)).sqrt()
    }

    /// The sum over the whole matrix of a term that is given for each packed entry.
    #[inline]
    pub fn sum(&self, term: impl Fn(usize) -> f64) -> f64 {
        self.entries.iter().enumerate().map(|(k, entry)| entry.scale * term(k)).sum()
    }

    /// The Frobenius norm of a packed matrix.
    pub fn norm(&self, a: &[f64]) -> f64 {
        self.sum(|k| a[k] * a[k]).sqrt()
    }

    /// The change of φ between two points, if its smooth term had this constant gradient. Each
    /// entry is compared with its bound first, so that nothing cancels near the minimiser.
    pub fn linear_change(&self, from: &[f64], to: &[f64], gradient: &[f64]) -> f64 {
        self.sum(|k| {
            let (c, [lower, upper]) = (self.c[k], self.bounds[k]);
            let part = |step: f64, bound: f64| {
                if step == 0.0 { 0.0 } else { step * (gradient[k] - bound) }
            };
            part(to[k].max(c) - from[k].max(c), lower) + part(to[k].min(c) - from[k].min(c), upper)
        })
    }

    /// Whether the iterate proves that the set has no point within [`FURTHEST_POINT`].
    ///
    /// N = M₊ − M is semidefinite, so ⟨N, X⟩ ≥ 0 for every semidefinite X. This tests whether
    /// ⟨N, X⟩ is negative, by more than the rounding of N explains, on the whole box.
    pub fn proves_empty(&self, iterate: &BoundedIterate) -> bool {
        let rounding = ROUNDING * iterate.spectral_norm();
        let most = self.sum(|k| {
            let Entry { i, j, .. } = self.entries[k];
            let reach = (self.radii[i] * self.radii[j]).min(FURTHEST_POINT);
            let lower = self.bounds[k][0].max(if i == j { 0.0 } else { -reach });
            let upper = self.bounds[k][1].min(reach);
            let normal = iterate.x[k] - iterate.m[k] + if i == j { rounding } else { 0.0 };
            normal * if normal > 0.0 { upper } else { lower }
        });
        most < 0.0
    }
}

/// Writes a packed matrix to both triangles of `square`.
pub(super) fn unpack(values: &[f64], square: &mut Panel) {
    let stride = square.stride();
    for i in 0..square.columns() {
        let row = &values[packed(i, 0)..=packed(i, i)];
        square[i][..=i].copy_from_slice(row);
        let column = square.values_mut()[i..].iter_mut().step_by(stride);
        column.zip(row).for_each(|(out, value)| *out = *value);
    }
}

/// Packs the symmetric matrix `square`.
pub(super) fn pack(square: &Panel, values: &mut [f64]) {
    for i in 0..square.columns() {
        values[packed(i, 0)..=packed(i, i)].copy_from_slice(&square[i][..=i]);
    }
}
