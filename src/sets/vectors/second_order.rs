//! The second-order cone ‖z‖ ≤ t, for x = (t, z).
//!
//! The projection is x itself if ‖z‖ ≤ t, and zero if ‖z‖ ≤ −t. Otherwise it is
//! P(x) = ½(t + ‖z‖)·(1, u), where u = z/‖z‖.

use crate::linalg::{scaling, vector};
use crate::sets::{ConvexSet, Projected, Scratch};
use crate::{Result, Status};

/// ‖x[1..]‖ ≤ x\[0].
#[derive(Clone, Copy, Debug, Default)]
pub struct SecondOrderCone;

impl ConvexSet for SecondOrderCone {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        if let Some((t, z)) = x.split_first_mut() {
            let z_norm = scaling::norm(z);
            if z_norm > *t {
                *t = t.midpoint(z_norm).max(0.0);
                vector::scale(if *t > 0.0 { *t / z_norm } else { 0.0 }, z);
            }
        }
        Ok(Status::Converged)
    }

    /// Where x is in neither the cone nor its polar, the Jacobian maps v = (s, w) to (α,
    /// βw + (α − β·uᵀw)u), with α = ½(s + uᵀw) and β = ½(1 + t/‖z‖).
    fn differentiate(&self, at: Projected<'_>, v: &mut [f64], _: &mut Scratch) -> Result<Status> {
        let (Some((&t, z)), Some((s, w))) = (at.x.split_first(), v.split_first_mut()) else {
            return Ok(Status::Converged);
        };
        let z_norm = scaling::norm(z);
        if z_norm <= -t {
            v.fill(0.0);
        } else if z_norm >= t {
            let u_dot_w: f64 = z.iter().zip(&*w).map(|(x, v)| x / z_norm * v).sum();
            let beta = 0.5 + 0.5 * t / z_norm;
            *s = s.midpoint(u_dot_w);
            for (v, x) in w.iter_mut().zip(z) {
                *v = beta * *v + (*s - beta * u_dot_w) * (x / z_norm);
            }
        }
        Ok(Status::Converged)
    }
}
