//! An ℓ1 ball ∩ a polyhedron, with or without an ellipsoid, by splitting y = p − q.
//!
//! The *lifted* set holds the pairs p, q ≥ 0 with Σ(pⱼ + qⱼ) ≤ radius for which p − q is in the other
//! sets. The squared distance of (p, q) from (x, −x) is, up to a constant,
//!
//! Σwⱼ(pⱼ − qⱼ − xⱼ)² + 2Σwⱼpⱼqⱼ.
//!
//! Lowering pⱼ and qⱼ together stays in the lifted set, so the nearest pair has pⱼqⱼ = 0. Then p − q
//! is the projection of x. Bounds on y become bounds on p and q, and so add no rows.

use std::sync::{Arc, OnceLock};

use super::quadratic_cut::QuadraticCut;
use crate::linalg::vector;
use crate::numerics::tolerances::CONSISTENT;
use crate::qp::Bounds;
use crate::runtime::memory;
use crate::sets::set::{project_in_norm, repeat_while_cancelling};
use crate::sets::{ConvexSet, LinearRows, Polyhedron, Projected, Scratch};
use crate::status::worse;
use crate::{Ellipsoid, Result, Status};

type Set = Arc<dyn ConvexSet>;
/// Merges the other sets, into one if their intersection has an exact projection.
type MergeOthers = Box<dyn Fn() -> Result<Vec<Set>> + Send + Sync>;

/// The intersection of an ℓ1 ball with other sets.
pub(crate) struct Lifted {
    radius: f64,
    /// The lifted set.
    pairs: Set,
    /// The intersection of the other sets is built when a derivative first needs it.
    others: MergeOthers,
    without_ball: OnceLock<Vec<Set>>,
}

impl Lifted {
    /// The intersection of the ball with `others`, which amount to `rows` and `ellipsoid`. `None` if
    /// [`QuadraticCut`] does not take the ellipsoid.
    pub fn new(
        radius: f64,
        others: MergeOthers,
        rows: &LinearRows,
        ellipsoid: Option<&Ellipsoid>,
    ) -> Result<Option<Self>> {
        let polyhedron = lift(radius, rows)?;
        let pairs: Option<Set> = match ellipsoid {
            None => Some(Arc::new(polyhedron)),
            Some(ellipsoid) => QuadraticCut::new(polyhedron, ellipsoid, &[1.0, -1.0])?
                .map(|cut| Arc::new(cut) as _),
        };
        Ok(pairs.map(|pairs| Self { radius, pairs, others, without_ball: OnceLock::new() }))
    }

    /// Where the answer is zero, p and q may be equal rounding errors. Their difference then lies in
    /// the set only on their scale, so it is projected again.
    fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|[pair, doubled]: &mut [Vec<f64>; 2], scratch| {
            weights.map_or(Ok(()), |weights| repeat(weights, 1.0, doubled))?;
            let weights = weights.map(|_| &doubled[..]);
            let mut project = |x: &mut [f64], pair: &mut Vec<f64>| {
                repeat(x, -1.0, pair)?;
                let status = project_in_norm(&*self.pairs, pair, weights, &[2 * x.len()], scratch)?;
                subtract_halves(pair, x);
                Ok(status)
            };
            let status = project(x, pair)?;
            if status.converged() && 2.0 * vector::norm_l1(x) < vector::norm_l1(pair) {
                return repeat_while_cancelling(x, |x| project(x, pair));
            }
            Ok(status)
        })
    }
}

/// The lifted polyhedron.
fn lift(radius: f64, given: &LinearRows) -> Result<Polyhedron> {
    let n = given.dimension();
    let (matrix, limits) = given.finish()?;
    let bounds = Bounds::new(&matrix, &limits)?;
    let mut rows = LinearRows::new(2 * n);
    for (j, &[lower, upper]) in bounds.ranges.iter().enumerate() {
        rows.add([(j, 1.0)], lower.max(0.0), upper.max(0.0));
        rows.add([(n + j, 1.0)], (-upper).max(0.0), (-lower).max(0.0));
    }
    for &i in &bounds.general {
        let negated = matrix.row_entries(i).map(|(j, entry)| (n + j, -entry));
        rows.add(matrix.row_entries(i).chain(negated), limits[i][0], limits[i][1]);
    }
    rows.add((0..2 * n).map(|j| (j, 1.0)), f64::NEG_INFINITY, radius);
    if bounds.is_contradictory {
        rows.add([], 1.0, 1.0);
    }
    let (matrix, limits) = rows.finish()?;
    Polyhedron::of_rows(matrix, limits)
}

/// out ← (v, sign·v).
fn repeat(v: &[f64], sign: f64, out: &mut Vec<f64>) -> Result<()> {
    memory::copy(v, out)?;
    memory::extend(out, v.iter().map(|v| sign * v))
}

/// out ← p − q, for `pair` = (p, q).
fn subtract_halves(pair: &[f64], out: &mut [f64]) {
    let (p, q) = pair.split_at(out.len());
    out.iter_mut().zip(p).zip(q).for_each(|((out, p), q)| *out = p - q + 0.0);
}

impl ConvexSet for Lifted {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, None, scratch)
    }

    /// On the boundary of the ball the chain rule gives the Jacobian. Inside it, the split has a kink
    /// at yⱼ = 0 that the projection lacks, so the Jacobian is taken from the other sets.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if vector::norm_l1(at.nearest) < (1.0 - CONSISTENT) * self.radius {
            if self.without_ball.get().is_none() {
                _ = self.without_ball.set((self.others)()?);
            }
            if let Some([others]) = self.without_ball.get().map(Vec::as_slice) {
                // Their derivatives may look for exact ties, which only their own answer has.
                return scratch.with(|nearest: &mut Vec<f64>, scratch| {
                    memory::copy(at.x, nearest)?;
                    let status = others.project_in_place(nearest, at.shape, scratch)?;
                    Ok(worse(
                        status,
                        others.differentiate(Projected { nearest, ..at }, v, scratch)?,
                    ))
                });
            }
        }
        scratch.with(|[x, nearest, pair]: &mut [Vec<f64>; 3], scratch| {
            repeat(at.x, -1.0, x)?;
            repeat(at.nearest, -1.0, nearest)?;
            nearest.iter_mut().for_each(|part| *part = part.max(0.0));
            repeat(v, -1.0, pair)?;
            let lifted = Projected { x, nearest, shape: &[2 * v.len()] };
            let status = self.pairs.differentiate(lifted, pair, scratch)?;
            subtract_halves(pair, v);
            Ok(status)
        })
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, Some(weights), scratch)
    }
}
