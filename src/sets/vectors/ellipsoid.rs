//! An ellipsoid as a convex set: Σ(zₖ/aₖ)² ≤ 1.
//!
//! Here aₖ are the semi-axes, and zₖ is the coordinate of x − center along principal axis k. A
//! point outside projects to the coordinates zₖ·aₖ²/(aₖ² + t), where the multiplier t > 0 solves
//! the secular equation Σ(aₖzₖ/(aₖ² + t))² = 1. A semi-axis may be zero, and that coordinate of the
//! projection is then zero. Lengths are divided by ‖x − center‖ + max aₖ, so that their squares
//! cannot overflow.

use ndarray::aview1;

use crate::ellipsoid::EllipsoidProjection;
use crate::linalg::{Panel, scaling, vector};
use crate::sets::set::Form;
use crate::sets::{ConvexSet, Projected, Scratch, Space};
use crate::{DistanceOptions, Ellipsoid, Error, Result, Status};

impl ConvexSet for Ellipsoid {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if !self.shape().is_empty() {
            return Err(Error::shape("the set", "is a batch of ellipsoids, where one is needed"));
        }
        // An ellipsoid that is held as a quadratic form is projected onto without its axes.
        if self.quadric().is_some() {
            let found = crate::distance(self, aview1(x), &DistanceOptions::default())?;
            x.iter_mut().zip(&found.x).for_each(|(x, nearest)| *x = *nearest);
            return Ok(found.status);
        }
        let frame = self.frames()?.get(0);
        let n = x.len();
        if frame.is_missing() {
            return Err(Error::NonFinite {
                argument: "center",
                index: Vec::new(),
                value: f64::NAN,
            });
        }
        let (finished, in_range) =
            scratch.with(|(nearest, values): &mut (EllipsoidProjection, Vec<f64>), _| {
                values.resize(3 * n, 0.0);
                let (offset, rest) = values.split_at_mut(n);
                let (point, semi_axes) = rest.split_at_mut(n);
                (0..n).for_each(|i| offset[i] = x[i] - frame.center[i]);
                let scale = (scaling::norm(offset) + frame.longest()).max(f64::MIN_POSITIVE);
                (0..n).for_each(|k| {
                    (point[k], semi_axes[k]) =
                        (vector::dot(frame.axis(k), offset) / scale, frame.semi_axes[k] / scale)
                });
                let found = nearest.solve(semi_axes, point, false, usize::MAX);
                if found.distance > 0.0 {
                    x.fill(0.0);
                    (0..n).for_each(|k| {
                        vector::axpy(frame.semi_axes[k] * nearest.y(k), frame.axis(k), x)
                    });
                    vector::axpy(1.0, frame.center, x);
                }
                (found.finished, scale.is_finite() && scaling::largest(offset).is_some())
            });
        Ok(match (finished, in_range) {
            (_, false) => Status::Stalled,
            (false, _) => Status::MaxIter,
            (true, _) => Status::Converged,
        })
    }

    /// In principal coordinates the Jacobian is D − DnnᵀD/(nᵀDn), where D = diag(aₖ²/(aₖ² + t)) and
    /// nₖ = zₖ/(aₖ² + t) is the normal at the projection. Where the constraint is inactive, t = 0
    /// and the Jacobian is D.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let frame = self.frames()?.get(0);
        let n = v.len();
        scratch.with(|vectors: &mut Panel, _| {
            vectors.reshape(n, 5)?;
            let [offset, moved, shrinkage, normal, along] =
                vectors.split().map(|vector| &mut vector[..n]);
            (0..n).for_each(|i| offset[i] = at.x[i] - frame.center[i]);
            (0..n).for_each(|i| moved[i] = at.x[i] - at.nearest[i]);
            let scale = (scaling::norm(offset) + frame.longest()).max(f64::MIN_POSITIVE);
            let semi_axis = |k: usize| frame.semi_axes[k] / scale;
            (0..n).for_each(|k| normal[k] = vector::dot(frame.axis(k), offset) / scale);
            let nonzero_axes = (0..n).filter(|&k| semi_axis(k) > 0.0);
            let is_outside =
                nonzero_axes.map(|k| (normal[k] / semi_axis(k)).powi(2)).sum::<f64>() > 1.0;
            (0..n)
                .for_each(|k| along[k] = semi_axis(k) * vector::dot(frame.axis(k), moved) / scale);
            // The coordinates of x − P(x) are zₖ·t/(aₖ² + t). By the secular equation, their
            // products with aₖ have the norm t.
            let multiplier = if is_outside { scaling::norm(along) } else { 0.0 };
            for k in 0..n {
                let square = semi_axis(k).powi(2);
                let is_flat = square == 0.0;
                shrinkage[k] = if is_flat { 0.0 } else { square / (square + multiplier) };
                normal[k] = if is_flat { 0.0 } else { normal[k] / (square + multiplier) };
                along[k] = shrinkage[k] * vector::dot(frame.axis(k), v);
            }
            scaling::normalise(normal);
            // From here on, `moved` holds Dn and `along` holds Dv.
            vector::multiply(shrinkage, normal, moved);
            let normal_d_normal = vector::dot(normal, moved);
            if is_outside && normal_d_normal > 0.0 {
                vector::axpy(-vector::dot(normal, along) / normal_d_normal, moved, along);
            }
            v.fill(0.0);
            (0..n).for_each(|k| vector::axpy(along[k], frame.axis(k), v));
            Ok(Status::Converged)
        })
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.dimension()))
    }

    fn extent(&self) -> f64 {
        match (self.quadric(), self.shape()) {
            (Some(quadric), _) => scaling::norm(&quadric.center) + quadric.longest(),
            (None, []) => self.frames().map_or(0.0, |frames| {
                scaling::norm(frames.get(0).center) + frames.get(0).longest()
            }),
            _ => 0.0,
        }
    }

    fn form(&self) -> Form<'_> {
        Form::Ellipsoid(self)
    }
}
