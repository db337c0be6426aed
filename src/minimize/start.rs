//! A feasible start at which the function and its gradient are finite.
//!
//! It is the projection of x0 if that will do. Otherwise points at many distances around it are
//! projected and tried, since the domain of a logarithm or a barrier often excludes the boundary.

use super::objective::{CountedObjective, Sample};
use super::region::Region;
use super::spg::inexact::InexactProjection;
use crate::linalg::{random, scaling, vector};
use crate::runtime::{interrupt, memory};
use crate::{Error, Result};

/// The distances at which points are tried, as powers of ten of the problem's size.
const DECADES: [i32; 15] = [0, -1, 1, -2, 2, -3, 3, -5, 5, -8, 8, -12, 12, -30, 30];
/// For each round, the random directions at each distance, and a factor on the distances.
const ROUNDS: [(u64, f64); 4] = [(2, 1.0), (2, 3.2), (8, 1.8), (32, 5.6)];

/// Moves x0 into the set, inside it if the method or the objective's domain needs that.
pub(crate) fn find(
    objective: &mut CountedObjective<'_>,
    region: &mut Region<'_>,
    inexact: Option<&mut InexactProjection<'_>>,
    start: &mut Sample,
) -> Result<()> {
    if !region.project(&mut start.x)? {
        return Err(Error::invalid(
            "x0",
            "could not be projected onto the set, which may be empty",
        ));
    }
    if let Some(inexact) = inexact {
        inexact.move_inside(region, &mut start.x)?;
    }
    if objective.both(start)? || explore(objective, region, start)? {
        return Ok(());
    }
    Err(Error::invalid(
        "x0",
        "gives a value or gradient that is not finite, as do the feasible points tried around it",
    ))
}

/// Projects points from all sides of x, and leaves in `sample` the first that is in the domain.
/// Their mean is tried first: it lies on a face of the set only if all of them do. The points
/// themselves, and points a tenth of the way to the mean, can find a domain that is smaller.
fn explore(
    objective: &mut CountedObjective<'_>,
    region: &mut Region<'_>,
    sample: &mut Sample,
) -> Result<bool> {
    let origin = sample.copy()?.x;
    let n = origin.len();
    let sizes = [scaling::norm(&origin), region.set.extent()];
    let size = sizes.into_iter().find(|size| size.is_normal()).unwrap_or((n as f64).sqrt());
    let mut direction = memory::zeros(n)?;
    let mut point = memory::zeros(n)?;
    let mut mean = sample.copy()?.x;
    let mut seed = 0;
    for ((count, factor), decade) in
        ROUNDS.into_iter().flat_map(|round| DECADES.map(|decade| (round, decade)))
    {
        if region.is_iterative && decade > 1 {
            continue;
        }
        let radius = factor * size * 10f64.powi(decade);
        let mut points = Vec::new();
        mean.copy_from_slice(&origin);
        for k in 0..2 * count + 4 {
            if k % 2 == 0 {
                seed += 1;
                set_direction(k / 2, seed, region.shape, &mut direction);
            }
            let sign = if k % 2 == 0 { -1.0 } else { 1.0 };
            if region.step(&origin, sign * radius, &direction, &mut point)? {
                points.push(memory::collect(point.iter().copied())?);
                let share = ((points.len() + 1) as f64).recip();
                mean.iter_mut()
                    .zip(&point)
                    .for_each(|(mean, point)| *mean += share * (point - *mean));
            }
        }
        for point in [&mean].into_iter().chain(&points) {
            sample.x.copy_from_slice(point);
            if objective.both(sample)? {
                return Ok(true);
            }
            if point != &mean {
                vector::scale(0.9, &mut sample.x);
                vector::axpy(0.1, &mean, &mut sample.x);
                if objective.both(sample)? {
                    return Ok(true);
                }
            }
            interrupt::poll(8 * n + 1024)?;
        }
    }
    Ok(false)
}

/// The k-th unit direction. Most domains are of positive entries or of definite matrices, so all
/// ones and the identity come first, and the rest are random.
fn set_direction(k: u64, seed: u64, shape: &[usize], direction: &mut [f64]) {
    match (k, shape) {
        (0, _) => direction.fill(1.0),
        (1, &[.., rows, n]) if rows == n => direction
            .iter_mut()
            .enumerate()
            .for_each(|(k, entry)| *entry = f64::from(k / n % n == k % n)),
        _ => random::direction(seed, direction),
    }
    scaling::normalise(direction);
}
