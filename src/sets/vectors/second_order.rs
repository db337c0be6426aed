//! ‖x[1..]‖ ≤ x\[0].

use crate::linalg::{scaling, vector};
use crate::sets::{ConvexSet, Projected, Scratch};
use crate::{Result, Status};

/// ‖x[1..]‖ ≤ x\[0].
#[derive(Clone, Copy, Debug, Default)]
pub struct SecondOrderCone;

impl ConvexSet for SecondOrderCone {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        if let Some((height, rest)) = x.split_first_mut() {
            let radius = scaling::norm(rest);
            if radius > *height {
                *height = height.midpoint(radius).max(0.0);
                vector::scale(if *height > 0.0 { *height / radius } else { 0.0 }, rest);
            }
        }
        Ok(Status::Converged)
    }

    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        let (Some((&height, rest)), Some((rise, across))) =
            (at.x.split_first(), v.split_first_mut())
        else {
            return Ok(Status::Converged);
        };
        let radius = scaling::norm(rest);
        if radius <= -height {
            v.fill(0.0);
        } else if radius >= height {
            let outward: f64 = rest.iter().zip(&*across).map(|(x, v)| x / radius * v).sum();
            let shrinkage = 0.5 + 0.5 * height / radius;
            *rise = rise.midpoint(outward);
            for (v, x) in across.iter_mut().zip(rest) {
                *v = shrinkage * *v + (*rise - shrinkage * outward) * (x / radius);
            }
        }
        Ok(Status::Converged)
    }
}
