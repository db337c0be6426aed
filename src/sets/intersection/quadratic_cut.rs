//! A polyhedron ∩ an ellipsoid ‖M(x − center)‖ ≤ radius, projected onto exactly.
//!
//! In the coordinates z = x − center, let z⁰ be the point and λ ≥ 0 the ellipsoid's multiplier.
//! Then z(λ) minimises ‖z − z⁰‖² + λ‖Mz‖² over the polyhedron, which is constrained least squares
//! with the ridge λ. The projection is z(0) if that lies in the ellipsoid. Otherwise λ is the root
//! of radius/‖Mz(λ)‖ − 1. That function grows almost linearly with λ, as in the secular equation of
//! a trust-region subproblem, so false position finds the root quickly.

use std::sync::Arc;

use ndarray::{Array1, Array2, aview1};

use crate::linalg::null_space::NullSpace;
use crate::linalg::scaling;
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{CONSISTENT, EPS};
use crate::runtime::progress;
use crate::sets::set::Form;
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch};
use crate::{NnlsOptions, Result, SparseMatrix, Status};

/// The dimension up to which dense solves are faster than Dykstra's method.
const LARGEST_DIMENSION: usize = 200;
/// The ratio of the shortest semi-axis to the longest at or below which the ellipsoid counts as
/// degenerate, and this method is not used.
const LEAST_AXIS_RATIO: f64 = 1e-7;
/// The limit on the values of λ that one search tries.
const MOST_STEPS: usize = 200;

/// The intersection of a polyhedron and a nondegenerate ellipsoid.
pub(crate) struct QuadraticCut {
    center: Array1<f64>,
    /// The polyhedron, in the coordinates z.
    rows: LinearRows,
    /// The same, as a matrix and the bounds of its rows.
    sparse_rows: (SparseMatrix, Vec<[f64; 2]>),
    /// The matrix of the least-squares problem.
    identity: Array2<f64>,
    /// M. Its row k is the principal axis k, times `radius` over that semi-axis.
    metric: Array2<f64>,
    /// The longest semi-axis.
    radius: f64,
}

impl QuadraticCut {
    /// The intersection of `sets` in dimension n, if they are one nondegenerate ellipsoid and
    /// polyhedra, and n is small enough. `sums` are values that Σx must have.
    pub fn of(sets: &[Arc<dyn ConvexSet>], sums: &[f64], n: usize) -> Result<Option<Self>> {
        let mut given = LinearRows::new(n);
        let others: Vec<_> = sets
            .iter()
            .filter(|set| n <= LARGEST_DIMENSION && !set.linear_rows(&mut given))
            .map(|set| set.form())
            .collect();
        let [Form::Ellipsoid(ellipsoid)] = others[..] else { return Ok(None) };
        if !ellipsoid.shape().is_empty() {
            return Ok(None);
        }
        let frame = ellipsoid.frames()?.get(0);
        let radius = frame.longest();
        if frame.is_missing() || frame.shortest() <= LEAST_AXIS_RATIO * radius {
            return Ok(None);
        }
        sums.iter().for_each(|&total| given.add_sum(total));
        let (matrix, bounds) = given.finish()?;
        let mut rows = LinearRows::new(n);
        for (i, [lower, upper]) in bounds.into_iter().enumerate() {
            let at_center = matrix.row_dot(i, frame.center);
            rows.add(matrix.row_entries(i), lower - at_center, upper - at_center);
        }
        let metric = Array2::from_shape_fn((n, n), |(k, j)| {
            frame.axis(k)[j] * (radius / frame.semi_axes[k])
        });
        Ok(Some(Self {
            center: aview1(frame.center).to_owned(),
            sparse_rows: rows.finish()?,
            rows,
            identity: Array2::eye(n),
            metric,
            radius,
        }))
    }

    /// For z⁰ = `offset` and λ = `ridge`, returns z(λ), the slack radius/‖Mz(λ)‖ − 1, and the
    /// status of the solve. The slack is positive inside the ellipsoid.
    fn trial(&self, offset: &Array1<f64>, ridge: f64) -> Result<(Array1<f64>, f64, Status)> {
        let options =
            NnlsOptions::default().subject_to(&self.rows).ridge(ridge).smoothing(&self.metric);
        let fit = progress::unreported(|| {
            crate::bvls(&self.identity, offset, f64::NEG_INFINITY, f64::INFINITY, &options)
        })?;
        let metric_norm = scaling::norm(&self.metric.dot(&fit.x).to_vec());
        Ok((fit.x, self.radius / metric_norm - 1.0, fit.status))
    }

    /// Returns the projection z of z⁰ = `offset`, its multiplier λ, and the status.
    ///
    /// λ takes the values 0, 1, 64, 64² and so on until the root is bracketed. If it grows so large
    /// that z⁰ is lost in rounding, the polyhedron misses the ellipsoid. However the search runs
    /// out, a slack within `CONSISTENT` of zero is accepted: the two sets then touch.
    fn search(&self, offset: &Array1<f64>) -> Result<(Array1<f64>, f64, Status)> {
        let largest_ridge = (1.0 + scaling::norm(&offset.to_vec()) / self.radius) / EPS;
        let mut bracket = Bracket::default();
        let mut ridge = 0.0;
        let mut steps = 0;
        loop {
            let (nearest, slack, status) = self.trial(offset, ridge)?;
            let is_inside_anyway = ridge == 0.0 && (slack >= 0.0 || slack.is_nan());
            if is_inside_anyway || slack.abs() <= 8.0 * EPS || !status.converged() {
                return Ok((nearest, ridge, status));
            }
            bracket.record(ridge, slack);
            steps += 1;
            let (next, failure) = if bracket.is_closed() {
                (bracket.next_point(), Status::Stalled)
            } else {
                (
                    Some((64.0 * ridge).max(1.0)).filter(|&next| next <= largest_ridge),
                    Status::Infeasible,
                )
            };
            match next.filter(|_| steps < MOST_STEPS) {
                Some(next) => ridge = next,
                None if slack.abs() <= CONSISTENT => return Ok((nearest, ridge, status)),
                None => return Ok((nearest, ridge, failure)),
            }
        }
    }
}

impl ConvexSet for QuadraticCut {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        let offset = &aview1(x) - &self.center;
        let (nearest, _, status) = self.search(&offset)?;
        x.iter_mut().zip(nearest + &self.center).for_each(|(x, nearest)| *x = nearest);
        Ok(status)
    }

    /// The Jacobian is TᵀΠT, where TᵀT = (I + λMᵀM)⁻¹. Π is the orthogonal projector onto the
    /// complement of the vectors Ta, for each active row a and for the ellipsoid's normal a = MᵀMz.
    /// If λ = 0, it is the Jacobian for the polyhedron alone.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = v.len();
        // If the centre is far from the origin, `at.nearest` − center has too few digits to show
        // which rows are active. So the projection is computed again in the coordinates z.
        let given = &aview1(at.x) - &self.center;
        let (offset, ridge, _) = self.search(&given)?;
        let (x, nearest) = (given.to_vec(), offset.to_vec());
        let moved = Projected { x: &x, nearest: &nearest, ..at };
        let (rows, bounds) = &self.sparse_rows;
        scratch.with(|tangent: &mut NullSpace, _| {
            if ridge == 0.0 {
                return moved.along_face(rows, bounds, v, tangent);
            }
            // The rows of M are orthogonal, so row k of T is mₖ/(‖mₖ‖·√(1 + λ‖mₖ‖²)).
            let mut inverse_root = self.metric.clone();
            for mut axis in inverse_root.rows_mut() {
                let square = axis.dot(&axis);
                axis /= (square * (1.0 + ridge * square)).sqrt();
            }
            tangent.clear(n)?;
            for i in moved.active_rows(rows, bounds) {
                let entry = |k: usize| {
                    rows.row_entries(i).map(|(j, value)| value * inverse_root[[k, j]]).sum()
                };
                tangent.add((0..n).map(|k| (k, entry(k))))?;
            }
            let normal = self.metric.t().dot(&self.metric.dot(&offset));
            tangent.add(inverse_root.dot(&normal).into_iter().enumerate())?;
            let mut transformed = inverse_root.dot(&aview1(v)).to_vec();
            let status = tangent.project(&mut transformed)?;
            v.iter_mut()
                .zip(inverse_root.t().dot(&aview1(&transformed)))
                .for_each(|(v, value)| *v = value);
            Ok(status)
        })
    }
}
