//! The distance of two ellipsoids by Algorithm 1 of A. Lin and S.-P. Han, "On the distance between
//! two ellipsoids" (SIAM J. Optim. 13, 2002).
//!
//! Each shape is {c + v : vᵀPv ≤ 1}. An iteration replaces it by a ball inside it that is tangent
//! at the current boundary point. The segment between the centres of the two balls crosses the
//! boundaries at the next points. They are optimal when the segment is normal to both boundaries.
//! An iteration needs only products with each P.
//!
//! Two things differ from the paper. An angle is measured by the chord ‖a − b‖ between unit
//! vectors, which resolves small angles that arccos(aᵀb) cannot. And the centre of
//! ½xᵀAx + bᵀx + α ≤ 0 is −A⁻¹b, where section 5 drops the sign.

use crate::ellipsoid::pair::{PairAnswer, PairSettings, Question};
use crate::ellipsoid::shape::quadric::Quadric;
use crate::ellipsoid::shape::record::PrincipalAxes;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::tolerances::{EPS, UNIT_ROUNDING};
use crate::runtime::interrupt;
use crate::status::Budget;
use crate::{Operator, Result};

/// The set vᵀPv ≤ 1 around a centre, or that centre alone, given by its principal axes or by a
/// sparse matrix.
#[derive(Clone, Copy)]
pub(crate) enum Body<'a> {
    PrincipalAxes(PrincipalAxes<'a>),
    Quadric(&'a Quadric),
}

impl Body<'_> {
    /// Whether the shape is so thin that P is singular or out of range. A point is not flat.
    pub fn is_flat(&self) -> bool {
        matches!(self, Self::PrincipalAxes(frame) if frame.shortest() < 1e-100 * frame.longest())
    }

    fn center(&self) -> &[f64] {
        match self {
            Self::PrincipalAxes(frame) => frame.center,
            Self::Quadric(quadric) => &quadric.center,
        }
    }

    /// The longest semi-axis, or a lower bound on it for a sparse matrix.
    fn longest(&self) -> f64 {
        match self {
            Self::PrincipalAxes(frame) => frame.longest(),
            Self::Quadric(quadric) => quadric.longest(),
        }
    }

    /// γ of the paper's (2.1), in units of `scale`. It is at most 1/λ_max(P), so the ball around
    /// v − γPv that passes through the boundary point v lies inside the shape.
    fn gamma(&self, scale: f64) -> f64 {
        match self {
            Self::PrincipalAxes(frame) => (frame.shortest() / scale).powi(2),
            Self::Quadric(quadric) => (quadric.radius / scale).powi(2) / quadric.norm,
        }
    }

    /// out ← Pv, in units of `scale`.
    fn apply(&self, scale: f64, v: &[f64], out: &mut [f64]) -> Result<()> {
        let n = self.center().len();
        match self {
            Self::PrincipalAxes(frame) => {
                out.fill(0.0);
                for (k, a) in frame.semi_axes.iter().enumerate() {
                    vector::axpy(
                        vector::dot(frame.axis(k), v) * (scale / a).powi(2),
                        frame.axis(k),
                        out,
                    );
                }
                interrupt::poll(2 * n * n + 256)
            }
            Self::Quadric(quadric) => {
                quadric.matrix.apply(&v[..n], &mut out[..n])?;
                vector::scale((scale / quadric.radius).powi(2), out);
                Ok(())
            }
        }
    }

    /// The support function √(uᵀP⁻¹u), in units of `scale`: how far the shape extends from its
    /// centre along the unit vector u.
    fn support_value(&self, scale: f64, u: &[f64]) -> Result<f64> {
        let u = &u[..self.center().len()];
        Ok(match self {
            _ if self.longest() == 0.0 => 0.0,
            Self::PrincipalAxes(frame) => frame
                .semi_axes
                .iter()
                .enumerate()
                .map(|(k, a)| (a / scale * vector::dot(frame.axis(k), u)).powi(2))
                .sum::<f64>()
                .sqrt(),
            Self::Quadric(quadric) => {
                quadric.radius / scale * vector::dot(u, &quadric.solve(u)?).sqrt()
            }
        })
    }
}

/// The workspace of the method.
#[derive(Default)]
pub(crate) struct BallMethod {
    vectors: Panel,
}

impl BallMethod {
    /// Computes the distance of two shapes that are not flat. The upper bound is the distance of
    /// the boundary points. The lower bound is the width of the empty slab normal to the segment,
    /// which takes a linear solve for a sparse P, so it is computed only when both angles are
    /// within `angle_tol`, which then shrinks.
    ///
    /// Lengths are divided by `scale`, the distance of the centres plus the longest semi-axis of
    /// each shape. The iteration ends when the upper bound is at most 4ε, the bounds agree to
    /// `tol`/2, both angles are at most 16ε, or the budget is spent. If only intersection is asked,
    /// a lower bound above 4ε ends it too.
    pub fn solve(
        &mut self,
        bodies: [Body<'_>; 2],
        settings: &PairSettings,
    ) -> Result<PairAnswer<'_>> {
        let n = bodies[0].center().len();
        self.vectors.reshape(n, 9)?;
        self.vectors.values_mut().fill(0.0);
        // The balls' centres and the boundary points are offsets from each body's own centre.
        let [x, y, line, c1, c2, g1, g2, d, p_times_line] = self.vectors.split();
        (0..n).for_each(|i| d[i] = bodies[1].center()[i] - bodies[0].center()[i]);
        let scale =
            (scaling::norm(d) + bodies[0].longest() + bodies[1].longest()).max(f64::MIN_POSITIVE);
        d.iter_mut().for_each(|d| *d /= scale);
        let mut points = [x, y];
        let mut centres = [c1, c2];
        let gradients = [g1, g2];
        let is_point = bodies.map(|body| body.longest() <= 1e-40 * scale);
        let mut budget = Budget::outermost(settings.limit);
        let mut angle_tol = if settings.question == Question::Intersects { 2.0 } else { 1e-8 };

        let (lower, upper) = loop {
            // Step 1: where the segment between the centres leaves each body.
            (0..n).for_each(|i| line[i] = d[i] + centres[1][i] - centres[0][i]);
            let length = scaling::normalise(line);
            let mut exits = [0.0; 2];
            if length == 0.0 {
                line[0] = 1.0;
            }
            for side in (0..2).filter(|&side| !is_point[side]) {
                let sign = [1.0, -1.0][side];
                let gradient = &mut *gradients[side];
                bodies[side].apply(scale, centres[side], gradient)?;
                bodies[side].apply(scale, line, p_times_line)?;
                // The exit is the root t ≥ 0 of at² + 2bt = c, in the form that does not cancel.
                let a = vector::dot(line, p_times_line);
                let b = sign * vector::dot(line, gradient);
                let c = (1.0 - vector::dot(centres[side], gradient)).max(0.0);
                let root = (b * b + a * c).sqrt();
                exits[side] = if b > 0.0 { c / (root + b) } else { (root - b) / a };
                // The gradient becomes Pv at the exit point v, which is the outward normal there.
                vector::axpy(sign * exits[side], p_times_line, gradient);
            }

            // Step 2: a common point, or the new boundary points.
            let gap = length - exits[0] - exits[1];
            if gap <= 0.0 {
                let along = (length - exits[1]).max(0.0).midpoint(exits[0].min(length));
                exits = [along, length - along];
            }
            for (side, point) in points.iter_mut().enumerate() {
                point.copy_from_slice(centres[side]);
                vector::axpy([1.0, -1.0][side] * exits[side], line, point);
            }
            if gap <= UNIT_ROUNDING || gap.is_nan() {
                break (0.0, if gap <= 0.0 { 0.0 } else { gap });
            }

            // Step 3: the angles between the segment and the normals.
            let chord = |side: usize| {
                let factor = [1.0, -1.0][side] / vector::norm(gradients[side]);
                gradients[side]
                    .iter()
                    .zip(line.iter())
                    .map(|(g, u)| (factor * g - u).powi(2))
                    .sum::<f64>()
                    .sqrt()
            };
            let angle = (0..2).filter(|&side| !is_point[side]).map(chord).fold(0.0, f64::max);
            let spent = !budget.spend();
            if angle <= angle_tol || spent {
                let lower = vector::dot(line, d)
                    - bodies[0].support_value(scale, line)?
                    - bodies[1].support_value(scale, line)?;
                let decided = lower > UNIT_ROUNDING && settings.question == Question::Intersects;
                if decided
                    || spent
                    || gap - lower.max(0.0) <= 0.5 * settings.tol
                    || angle <= 16.0 * EPS
                {
                    break (lower, gap);
                }
                angle_tol = 0.25 * angle;
            }

            // Step 4: the centres v − γPv of the new balls.
            for (side, centre) in centres.iter_mut().enumerate() {
                centre.copy_from_slice(points[side]);
                vector::axpy(-bodies[side].gamma(scale), gradients[side], centre);
            }
        };

        let summary = settings.summarise((lower, upper), scale, false, budget.used);
        for (point, body) in points.iter_mut().zip(&bodies) {
            vector::scale(scale, point);
            vector::axpy(1.0, body.center(), point);
        }
        let [x, y] = if summary.intersecting { [usize::from(is_point[1]); 2] } else { [0, 1] };
        Ok(PairAnswer { summary, vectors: [x, y, 2].map(|k| &self.vectors[k][..n]) })
    }
}
