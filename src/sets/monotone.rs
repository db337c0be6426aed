//! x₀ ≤ x₁ ≤ …, by pooling adjacent violators in linear time.

use super::{ConvexSet, LinearRows, Scratch};
use crate::runtime::memory;
use crate::{Result, Status};

/// Nondecreasing vectors.
#[derive(Clone, Copy, Debug, Default)]
pub struct Monotone;

impl ConvexSet for Monotone {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|sizes: &mut Vec<usize>, _| {
            memory::resize(sizes, x.len(), 0)?;
            // The mean of pool k is kept in x[k], which has been read by then.
            let mut pools = 0;
            for i in 0..x.len() {
                let mut mean = x[i];
                let mut size = 1;
                while pools > 0 && x[pools - 1] > mean {
                    pools -= 1;
                    let share = sizes[pools] as f64 / (size + sizes[pools]) as f64;
                    mean = share * x[pools] + (1.0 - share) * mean;
                    size += sizes[pools];
                }
                x[pools] = mean;
                sizes[pools] = size;
                pools += 1;
            }
            let mut end = x.len();
            for pool in (0..pools).rev() {
                let mean = x[pool];
                x[end - sizes[pool]..end].fill(mean);
                end -= sizes[pool];
            }
            Ok(Status::Converged)
        })
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        (1..rows.dimension()).for_each(|j| rows.add([(j - 1, -1.0), (j, 1.0)], 0.0, f64::INFINITY));
        true
    }
}
