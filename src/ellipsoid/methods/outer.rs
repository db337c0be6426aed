//! The signed distance of two ellipsoids from the outer ellipsoids of their Minkowski sum. It needs
//! no smoothness, so it serves for flat shapes, near contact and penetration.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}, and d = c₂ − c₁. Their signed distance is that from d to
//! the sum {L₁z₁ + L₂z₂ : ‖z₁‖, ‖z₂‖ ≤ 1}. The sum is the intersection, over p > 0, of the *outer
//! ellipsoids* centred at 0 with shape matrix
//!
//! ```text
//! S(p) = w₁·L₁L₁ᵀ + w₂·L₂L₂ᵀ,    w₁ = 1 + 1/p,    w₂ = 1 + p.
//! ```
//!
//! So the signed distance is the greatest signed distance from d to one of them. At the best p,
//! p = ‖L₁ᵀu‖/‖L₂ᵀu‖ for the normal u, and a bracketing search in ln p finds it. Each S(p) is
//! diagonalised by one-sided Jacobi rotations, which never square L and so perturb every axis by
//! its own rounding error only.
//!
//! A *witness* is a normal u with points z₁, z₂ of the unit ball. Its lower bound on the distance
//! is g(u) = uᵀd − ‖L₁ᵀu‖ − ‖L₂ᵀu‖, and its residual is ‖d − L₁z₁ − L₂z₂ − g(u)·u‖, with
//! max(g(u), 0) for g(u) unless the distance is signed.
//!
//! All lengths are *scaled*: divided by ‖d‖ plus the longest semi-axis of each shape. Where one
//! semi-axis is far longer than the region in which the shapes come nearest, the divisor may be the
//! size of that region, 10·(‖d‖∞ plus the shortest semi-axis of each shape).

use super::point::EllipsoidProjection;
use crate::Result;
use crate::ellipsoid::pair::{DistanceBounds, Question, ScaledPair, U, Witness, Z};
use crate::linalg::Panel;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::jacobi::{self, Rotatable};
use crate::linalg::dense::products;
use crate::linalg::vector::{self, Rotation};
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{ATTAINABLE, EPS, UNIT_ROUNDING};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;

/// The most values of p that one search tries.
const MOST_RATIOS: usize = 90;
/// The dimension from which it pays to start Jacobi's method from the eigenvectors of the
/// explicitly formed S(p), which saves sweeps.
const WORTH_PRECONDITIONING: usize = 16;

/// Lower and upper bounds on p = ‖L₁ᵀu‖/‖L₂ᵀu‖ over all u, from the scaled semi-axes. Each counts
/// as at least [`ATTAINABLE`], so that the range is finite for flat shapes.
pub(crate) fn range_of_ratios(shortest: [f64; 2], longest: [f64; 2]) -> (f64, f64) {
    let [b1, b2] = shortest.map(|b| b.max(ATTAINABLE));
    let [a1, a2] = longest.map(|a| a.max(ATTAINABLE));
    (b1 / a2, a1 / b2)
}

/// One outer ellipsoid in its principal axes, with the workspace to find them.
#[derive(Default)]
pub(crate) struct OuterEllipsoid {
    /// The unit axes vₖ. They are kept from one p to the next, as the start of Jacobi's method.
    axes: Panel,
    /// Vector k of side i is √wᵢ·Lᵢᵀvₖ. Both sides together make row k of a factor of S(p).
    rows: [Panel; 2],
    /// The squared norm of each such row, vₖᵀS(p)vₖ.
    squares: Vec<f64>,
    semi_axes: Vec<f64>,
    /// The coordinates vₖᵀd, and afterwards scratch.
    coordinates: Vec<f64>,
    nearest: EllipsoidProjection,
    /// S(p), formed only to find starting axes.
    shape_matrix: Panel,
    eigen: Eigen,
}

impl OuterEllipsoid {
    /// Resets the axes to the identity, so that an answer does not depend on the previous pair.
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.axes.reshape(n, n)?;
        self.axes.values_mut().fill(0.0);
        (0..n).for_each(|j| self.axes[j][j] = 1.0);
        self.rows.iter_mut().try_for_each(|rows| rows.reshape(n, n))
    }

    /// The signed distance from d to the ellipsoid with these weights; 0 inside unless `signed`.
    ///
    /// Its nearest point is Sν, for an outward normal ν. The witness becomes u = ν and zᵢ = wᵢLᵢᵀν,
    /// so that L₁z₁ + L₂z₂ is that point. u is not normalised, and the z may lie outside the ball.
    pub fn distance(
        &mut self,
        pair: &mut ScaledPair,
        weights: [f64; 2],
        signed: bool,
        witness: &mut Witness,
    ) -> Result<f64> {
        let n = pair.n;
        self.diagonalise(pair, weights)?;
        self.coordinates.resize(n, 0.0);
        self.axes.vectors().dots(|k| k, pair.d(), &mut self.coordinates);
        let distance =
            self.nearest.solve(&self.semi_axes, &self.coordinates, signed, usize::MAX).distance;
        witness.0.reshape(n, 3)?;
        witness.0.values_mut().fill(0.0);
        // u = Σₖ νₖvₖ and zᵢ = Σₖ √wᵢ·νₖ·(row k of side i), where νₖ = vₖᵀν. `subtract` takes such
        // a sum away from zero, so its coefficients are negated.
        self.axes.vectors().subtract(n, |k| (k, -self.nearest.normal(k)), &mut witness.0[U]);
        for (side, rows) in self.rows.iter().enumerate() {
            rows.vectors().subtract(
                n,
                |k| (k, -weights[side].sqrt() * self.nearest.normal(k)),
                &mut witness.0[Z[side]],
            );
        }
        self.refine_long_axes(pair, weights, distance, witness);
        Ok(distance)
    }

    /// One step of iterative refinement of z along the *long* axes, those whose scaled semi-axis aₖ
    /// exceeds 4. A large weight makes long rows, whose small departure from orthogonality shows in
    /// z. With the residual e = d − L₁z₁ − L₂z₂ − distance·u/‖u‖, each long axis adds
    /// wᵢLᵢᵀvₖ·(vₖᵀe)/aₖ² to zᵢ.
    fn refine_long_axes(
        &mut self,
        pair: &ScaledPair,
        weights: [f64; 2],
        distance: f64,
        witness: &mut Witness,
    ) {
        let [u, z1, z2] = witness.0.split();
        let error = &mut self.coordinates;
        error.clear();
        error.extend_from_slice(pair.d());
        pair.subtract(0, 1.0, z1, error);
        pair.subtract(1, 1.0, z2, error);
        vector::axpy(-distance / vector::norm(u).max(f64::MIN_POSITIVE), u, error);
        for (k, length) in self.semi_axes.iter().enumerate().filter(|(_, length)| **length > 4.0) {
            let change = vector::dot(&self.axes[k], error) / (length * length);
            vector::axpy(change * weights[0].sqrt(), &self.rows[0][k], z1);
            vector::axpy(change * weights[1].sqrt(), &self.rows[1][k], z2);
        }
    }

    /// Computes the axes and semi-axes for these weights, by rotating the rows until orthogonal.
    fn diagonalise(&mut self, pair: &mut ScaledPair, weights: [f64; 2]) -> Result<()> {
        let n = pair.n;
        if n >= WORTH_PRECONDITIONING {
            pair.weighted_sum(weights, &mut self.shape_matrix)?;
            products::mirror_lower(&mut self.shape_matrix)?;
            self.eigen.decompose(&self.shape_matrix)?;
            self.axes.copy_from(&self.eigen.vectors)?;
        }
        for (side, rows) in self.rows.iter_mut().enumerate() {
            for k in 0..n {
                pair.transposed_product(side, &self.axes[k], &mut rows[k]);
                vector::scale(weights[side].sqrt(), &mut rows[k]);
                interrupt::poll(n * n)?;
            }
        }
        for _ in 0..jacobi::MOST_SWEEPS {
            self.drop_rounding(pair, weights);
            memory::resize(&mut self.squares, n, 0.0)?;
            (0..n).for_each(|k| self.squares[k] = self.inner(k, k));
            if !jacobi::sweep(self)? {
                break;
            }
        }
        self.semi_axes.clear();
        self.semi_axes.extend(self.squares.iter().map(|square| square.sqrt()));
        Ok(())
    }

    /// Sets row k to zero if ‖Lᵢᵀvₖ‖ ≤ (2 + ⌊√n⌋)·ε‖Lᵢ‖ on both sides. It then holds only rounding
    /// error, as a row across a flat shape does, and rotations could never make it orthogonal to
    /// the others.
    fn drop_rounding(&mut self, pair: &ScaledPair, weights: [f64; 2]) {
        for k in 0..pair.n {
            let noise = |side: usize| {
                (2 + pair.n.isqrt()) as f64 * EPS * pair.longest[side] * weights[side].sqrt()
            };
            if (0..2).all(|side| vector::norm(&self.rows[side][k]) <= noise(side)) {
                self.rows.iter_mut().for_each(|rows| rows[k].fill(0.0));
            }
        }
    }

    /// The inner product of rows p and q, over both sides.
    fn inner(&self, p: usize, q: usize) -> f64 {
        self.rows.iter().map(|rows| vector::dot(&rows[p], &rows[q])).sum()
    }
}

impl Rotatable for OuterEllipsoid {
    /// The order n, and the multiplications that one rotation takes, counted as 8n.
    fn size(&self) -> (usize, usize) {
        (self.squares.len(), 8 * self.squares.len())
    }

    /// The inner products of rows (p, p), (q, q) and (p, q), or `None` if the cosine of the angle
    /// between the two rows is at most (1 + ⌊√n⌋)·ε in magnitude.
    fn block(&self, p: usize, q: usize) -> Option<[f64; 3]> {
        let (squares, off) = (&self.squares, self.inner(p, q));
        let rounding = (1 + squares.len().isqrt()) as f64 * EPS * (squares[p] * squares[q]).sqrt();
        (off.abs() > rounding).then_some([squares[p], squares[q], off])
    }

    fn rotate(&mut self, p: usize, q: usize, rotation: Rotation, _: [f64; 2]) {
        for panel in self.rows.iter_mut().chain([&mut self.axes]) {
            let [first, second] = panel.pick([p, q]);
            vector::rotate(rotation, first, second);
        }
        // Recompute the norms, since the usual update formula would lose the digits of a short row.
        (self.squares[p], self.squares[q]) = (self.inner(p, p), self.inner(q, q));
    }
}

/// The workspace of the search for the best p.
#[derive(Default)]
pub(crate) struct RatioSearch {
    pub outer: OuterEllipsoid,
    /// The witnesses at the two ends of the bracket: the latest with ‖z₁‖ < ‖z₂‖, and the latest
    /// with ‖z₁‖ ≥ ‖z₂‖.
    ends: [Witness; 2],
    /// The witness of the current p.
    trial: Witness,
}

impl RatioSearch {
    /// Seeks the p at which ‖z₁‖ = ‖z₂‖, starting from the ratio ‖L₁ᵀu‖/‖L₂ᵀu‖ in `bounds`.
    ///
    /// `best` and `bounds` come in as the start. A witness replaces `best` if its residual is
    /// smaller, and the bounds of the final `best` are returned. Penetration is looked for only if
    /// `signed`. A witness must then also have a g(u) no more than 1e-12 below that of the start,
    /// so that the search cannot move to a worse local solution. If only intersection is asked, a
    /// witness with g(u) > 4ε proves the shapes apart: it is taken whatever its residual, and ends
    /// the search.
    ///
    /// The search also ends when the residual is at most (8 + ⌊√n⌋)·ε, when ln p stops changing, or
    /// at the limit on steps.
    pub fn run(
        &mut self,
        pair: &mut ScaledPair,
        (question, signed): (Question, bool),
        best: &mut Witness,
        mut bounds: DistanceBounds,
        budget: &mut Budget,
    ) -> Result<DistanceBounds> {
        let (least, most) = range_of_ratios(pair.shortest, pair.longest);
        let least = least.ln() - 0.1;
        let most = most.ln() + 0.1;
        let start = (bounds.support_values[0] / bounds.support_values[1]).ln();
        let mut s = if start.is_nan() { 0.0 } else { start }.clamp(least, most);
        let mut stride = 1.0;
        let floor = bounds.lower - 1e-12;
        let enough = (8 + pair.n.isqrt()) as f64 * EPS;
        // The imbalance ln(‖z₁‖/‖z₂‖) falls as s = ln p grows, and is zero at the best p.
        let mut bracket = Bracket::default();
        for _ in 0..MOST_RATIOS {
            let decided = question == Question::Intersects && bounds.lower > UNIT_ROUNDING;
            if decided || bounds.residual <= enough || !budget.spend() {
                break;
            }
            self.outer.distance(
                pair,
                [1.0 + (-s).exp(), 1.0 + s.exp()],
                signed,
                &mut self.trial,
            )?;
            let sizes = Z.map(|z| vector::norm(&self.trial.0[z]).max(1e-18));
            let imbalance = (sizes[0] / sizes[1]).ln();
            // `record` replaces the end whose imbalance has this sign, and returns its index.
            self.ends[bracket.record(s, imbalance)].0.copy_from(&self.trial.0)?;
            let mut consider = |trial: &mut Witness| {
                // This normalises u and projects each z onto the unit ball, in place, and then
                // computes g(u) and the residual.
                let found = pair.assess(trial, signed);
                let decides = question == Question::Intersects && found.lower > UNIT_ROUNDING;
                if decides
                    || (found.residual < bounds.residual && (!signed || found.lower >= floor))
                {
                    std::mem::swap(best, trial);
                    bounds = found;
                }
            };
            consider(&mut self.trial);

            let next = if let Some(share) = bracket.share() {
                // Take (1 − share)·(end 0) + share·(end 1) of the witnesses, with the weight
                // `share` for which that mean of their imbalances is zero. That cancels the
                // rounding error that very thin shapes leave in each.
                self.trial.0.copy_from(&self.ends[0].0)?;
                vector::scale(1.0 - share, self.trial.0.values_mut());
                vector::axpy(share, self.ends[1].0.values(), self.trial.0.values_mut());
                consider(&mut self.trial);
                bracket.next_point().unwrap_or(s)
            } else {
                // There is no bracket yet, so take ever longer steps toward the root.
                stride *= 2.0;
                (s + imbalance * stride * 0.75).clamp(least, most)
            };
            if (next - s).abs() <= 4.0 * EPS * (1.0 + s.abs()) || next.is_nan() {
                break;
            }
            s = next;
        }
        Ok(bounds)
    }
}
