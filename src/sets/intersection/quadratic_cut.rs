//! A polyhedron within an ellipsoid ‖L(x − center)‖ ≤ 1, exactly.
//!
//! The ellipsoid's multiplier is a ridge on a least-squares problem over the polyhedron, and
//! 1/‖L(x − center)‖ grows with it almost linearly.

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

/// The dimension up to which dense solves beat Dykstra's method.
const LARGEST: usize = 200;
/// The ratio of axes beyond which an ellipsoid is as good as flat.
const THINNEST: f64 = 1e-7;
const MOST_STEPS: usize = 200;

pub(crate) struct QuadraticCut {
    center: Array1<f64>,
    /// The polyhedron, moved by minus the centre.
    rows: LinearRows,
    /// The same, as a matrix and the bounds of its rows.
    finished: (SparseMatrix, Vec<[f64; 2]>),
    identity: Array2<f64>,
    /// L times the longest semi-axis, which is the radius of the ball that it measures.
    stretch: Array2<f64>,
    radius: f64,
}

impl QuadraticCut {
    /// If the sets are one solid ellipsoid and polyhedra. `sums` are values that Σx must have.
    pub fn of(sets: &[Arc<dyn ConvexSet>], sums: &[f64], n: usize) -> Result<Option<Self>> {
        let mut given = LinearRows::new(n);
        let others: Vec<_> = sets
            .iter()
            .filter(|set| n <= LARGEST && !set.linear_rows(&mut given))
            .map(|set| set.form())
            .collect();
        let [Form::Ellipsoid(ellipsoid)] = others[..] else { return Ok(None) };
        if !ellipsoid.shape().is_empty() {
            return Ok(None);
        }
        let frame = ellipsoid.frames()?.get(0);
        let radius = frame.longest();
        if frame.is_missing() || frame.shortest() <= THINNEST * radius {
            return Ok(None);
        }
        sums.iter().for_each(|&total| given.add_sum(total));
        let (matrix, bounds) = given.finish()?;
        let mut rows = LinearRows::new(n);
        for (i, [lower, upper]) in bounds.into_iter().enumerate() {
            let height = matrix.row_dot(i, frame.center);
            rows.add(matrix.row_entries(i), lower - height, upper - height);
        }
        let stretch = Array2::from_shape_fn((n, n), |(k, j)| {
            frame.axis(k)[j] * (radius / frame.semi_axes[k])
        });
        Ok(Some(Self {
            center: aview1(frame.center).to_owned(),
            finished: rows.finish()?,
            rows,
            identity: Array2::eye(n),
            stretch,
            radius,
        }))
    }

    /// The offset from the centre for this multiplier, and how far inside the ellipsoid it is.
    fn trial(&self, offset: &Array1<f64>, ridge: f64) -> Result<(Array1<f64>, f64, Status)> {
        let options =
            NnlsOptions::default().subject_to(&self.rows).ridge(ridge).smoothing(&self.stretch);
        let fit = progress::unreported(|| {
            crate::bvls(&self.identity, offset, f64::NEG_INFINITY, f64::INFINITY, &options)
        })?;
        let reach = scaling::norm(&self.stretch.dot(&fit.x).to_vec());
        Ok((fit.x, self.radius / reach - 1.0, fit.status))
    }

    /// The nearest offset from the centre, and its multiplier.
    fn search(&self, offset: &Array1<f64>) -> Result<(Array1<f64>, f64, Status)> {
        let far = (1.0 + scaling::norm(&offset.to_vec()) / self.radius) / EPS;
        let mut bracket = Bracket::default();
        let mut ridge = 0.0;
        let mut steps = 0;
        loop {
            let (nearest, depth, status) = self.trial(offset, ridge)?;
            let is_inside_anyway = ridge == 0.0 && (depth >= 0.0 || depth.is_nan());
            if is_inside_anyway || depth.abs() <= 8.0 * EPS || !status.converged() {
                return Ok((nearest, ridge, status));
            }
            bracket.record(ridge, depth);
            steps += 1;
            let (next, failure) = if bracket.is_closed() {
                (bracket.next_point(), Status::Stalled)
            } else {
                (Some((64.0 * ridge).max(1.0)).filter(|&next| next <= far), Status::Infeasible)
            };
            match next.filter(|_| steps < MOST_STEPS) {
                Some(next) => ridge = next,
                None if depth.abs() <= CONSISTENT => return Ok((nearest, ridge, status)),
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

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = v.len();
        // Beside a far centre, the given answer is too coarse to tell what binds.
        let given = &aview1(at.x) - &self.center;
        let (offset, ridge, _) = self.search(&given)?;
        let (x, nearest) = (given.to_vec(), offset.to_vec());
        let moved = Projected { x: &x, nearest: &nearest, ..at };
        let (rows, bounds) = &self.finished;
        scratch.with(|face: &mut NullSpace, _| {
            if ridge == 0.0 {
                return moved.along_face(rows, bounds, v, face);
            }
            // With T = (I + ridge·LᵀL)^−½ on the principal axes, the derivative is Tᵀ·projector·T.
            let mut root = self.stretch.clone();
            for mut axis in root.rows_mut() {
                let square = axis.dot(&axis);
                axis /= (square * (1.0 + ridge * square)).sqrt();
            }
            face.clear(n)?;
            for i in moved.binding(rows, bounds) {
                let entry =
                    |k: usize| rows.row_entries(i).map(|(j, value)| value * root[[k, j]]).sum();
                face.add((0..n).map(|k| (k, entry(k))))?;
            }
            let normal = self.stretch.t().dot(&self.stretch.dot(&offset));
            face.add(root.dot(&normal).into_iter().enumerate())?;
            let mut turned = root.dot(&aview1(v)).to_vec();
            let status = face.project(&mut turned)?;
            v.iter_mut().zip(root.t().dot(&aview1(&turned))).for_each(|(v, value)| *v = value);
            Ok(status)
        })
    }
}
