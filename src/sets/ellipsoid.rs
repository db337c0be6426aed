//! An ellipsoid as a convex set.

use ndarray::aview1;

use super::set::Form;
use super::{ConvexSet, Scratch, Space};
use crate::ellipsoid::Nearest;
use crate::linalg::{scaling, vector};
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
            scratch.with(|(nearest, values): &mut (Nearest, Vec<f64>), _| {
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
