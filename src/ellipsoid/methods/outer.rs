//! The method that needs no smoothness, for flat shapes, near contact and penetration.
//!
//! The sum of the two shapes is the intersection of the ellipsoids with covariance
//! (1 + 1/p)·L₁L₁ᵀ + (1 + p)·L₂L₂ᵀ over p > 0, and the signed distance is the greatest signed
//! distance from d to one of these envelopes. Each is diagonalised by one-sided Jacobi rotations,
//! which never square L and so perturb every axis by its own rounding only.

use super::point::Nearest;
use crate::Result;
use crate::ellipsoid::pair::{Bounds, Pair, Question, U, Witness, Z};
use crate::linalg::Panel;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::jacobi::{self, Rotatable};
use crate::linalg::dense::products;
use crate::linalg::vector::{self, Rotation};
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{ATTAINABLE, EPS, UNIT_ROUNDING};
use crate::runtime::{interrupt, memory};
use crate::status::Budget;

/// The least share of the scene that counts as a thickness when bounding p.
const MOST_ENVELOPES: usize = 90;
/// The dimension from which an eigendecomposition saves sweeps.
const WORTH_PRECONDITIONING: usize = 16;

/// The least and greatest p = ‖L₁ᵀu‖/‖L₂ᵀu‖ over all u.
pub(crate) fn range_of_ratios(shortest: [f64; 2], longest: [f64; 2]) -> (f64, f64) {
    let [b1, b2] = shortest.map(|b| b.max(ATTAINABLE));
    let [a1, a2] = longest.map(|a| a.max(ATTAINABLE));
    (b1 / a2, a1 / b2)
}

#[derive(Default)]
pub(crate) struct Envelope {
    /// The envelope's axes, kept from one p to the next as a start.
    axes: Panel,
    /// For each side, the weighted L in those axes, by rows.
    rows: [Panel; 2],
    /// The squared norm of each row, over both sides.
    squares: Vec<f64>,
    semi_axes: Vec<f64>,
    coordinates: Vec<f64>,
    nearest: Nearest,
    covariance: Panel,
    eigen: Eigen,
}

impl Envelope {
    /// Forgets the last pair, so that an answer does not depend on it.
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.axes.reshape(n, n)?;
        self.axes.values_mut().fill(0.0);
        (0..n).for_each(|j| self.axes[j][j] = 1.0);
        self.rows.iter_mut().try_for_each(|rows| rows.reshape(n, n))
    }

    /// The signed distance from d to the envelope with these weights; 0 inside unless `signed`.
    /// The witness gets its normal, and the split of its nearest point between the shapes.
    pub fn probe(
        &mut self,
        pair: &mut Pair,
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

    /// A heavy weight makes long rows, whose small departure from orthogonality shows in z. One
    /// step of iterative refinement along those axes removes it.
    fn refine_long_axes(
        &mut self,
        pair: &Pair,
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

    fn diagonalise(&mut self, pair: &mut Pair, weights: [f64; 2]) -> Result<()> {
        let n = pair.n;
        if n >= WORTH_PRECONDITIONING {
            pair.combine(weights, &mut self.covariance)?;
            products::mirror_lower(&mut self.covariance)?;
            self.eigen.decompose(&self.covariance)?;
            self.axes.copy_from(&self.eigen.vectors)?;
        }
        for (side, rows) in self.rows.iter_mut().enumerate() {
            for k in 0..n {
                pair.pull_back(side, &self.axes[k], &mut rows[k]);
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

    /// Zeroes rows that are only the rounding of a flat shape, which could never be made orthogonal.
    fn drop_rounding(&mut self, pair: &Pair, weights: [f64; 2]) {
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

impl Rotatable for Envelope {
    fn size(&self) -> (usize, usize) {
        (self.squares.len(), 8 * self.squares.len())
    }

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
        // The updated diagonal would lose the digits of a short row.
        (self.squares[p], self.squares[q]) = (self.inner(p, p), self.inner(q, q));
    }
}

#[derive(Default)]
pub(crate) struct Balancer {
    pub envelope: Envelope,
    /// The witnesses at the two ends of the bracket.
    ends: [Witness; 2],
    trial: Witness,
}

impl Balancer {
    /// Seeks the p at which both shapes bear equally, from the ratio in `bounds`, and keeps in
    /// `best` the witness with the least residual. Penetration is looked for only if `signed`, and
    /// then a witness must be as deep as the one it replaces.
    pub fn run(
        &mut self,
        pair: &mut Pair,
        (question, signed): (Question, bool),
        best: &mut Witness,
        mut bounds: Bounds,
        budget: &mut Budget,
    ) -> Result<Bounds> {
        let (least, most) = range_of_ratios(pair.shortest, pair.longest);
        let least = least.ln() - 0.1;
        let most = most.ln() + 0.1;
        let start = (bounds.reaches[0] / bounds.reaches[1]).ln();
        let mut s = if start.is_nan() { 0.0 } else { start }.clamp(least, most);
        let mut stride = 1.0;
        let floor = bounds.lower - 1e-12;
        let enough = (8 + pair.n.isqrt()) as f64 * EPS;
        // The imbalance ln(‖z₁‖/‖z₂‖) falls as s = ln p grows, and is zero at the best p.
        let mut bracket = Bracket::default();
        for _ in 0..MOST_ENVELOPES {
            let decided = question == Question::Intersects && bounds.lower > UNIT_ROUNDING;
            if decided || bounds.residual <= enough || !budget.spend() {
                break;
            }
            self.envelope.probe(
                pair,
                [1.0 + (-s).exp(), 1.0 + s.exp()],
                signed,
                &mut self.trial,
            )?;
            let sizes = Z.map(|z| vector::norm(&self.trial.0[z]).max(1e-18));
            let imbalance = (sizes[0] / sizes[1]).ln();
            self.ends[bracket.record(s, imbalance)].0.copy_from(&self.trial.0)?;
            let mut consider = |trial: &mut Witness| {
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
                // Blending the two ends cancels the noise that very thin shapes leave in each.
                self.trial.0.copy_from(&self.ends[0].0)?;
                vector::scale(1.0 - share, self.trial.0.values_mut());
                vector::axpy(share, self.ends[1].0.values(), self.trial.0.values_mut());
                consider(&mut self.trial);
                bracket.next_point().unwrap_or(s)
            } else {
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
