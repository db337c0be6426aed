//! ‖x[1..]‖ ≤ x\[0].

use super::{ConvexSet, Scratch};
use crate::linalg::{scaling, vector};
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
}
