//! The exact projection onto a dense polyhedron: equalities by an orthonormal basis, and the
//! inequalities within them by nonnegative least squares on the dual.

use super::dual::CONSISTENT;
use crate::linalg::{EPS, Panel, ThinQr, scaling, vector};
use crate::nnls::Projector;
use crate::runtime::{interrupt, memory};
use crate::sets::Scratch;
use crate::{Result, SparseMatrix, Status};

pub(super) struct Exact {
    /// An orthonormal basis of the equalities, then the unit normals of the inequalities, which are
    /// orthogonal to it.
    normals: Panel,
    /// normal·x is equal to, or at most, its offset.
    offsets: Vec<f64>,
    equalities: usize,
}

impl Exact {
    /// `None` if a row seems to contradict the equalities.
    pub fn new(rows: &SparseMatrix, bounds: &[[f64; 2]]) -> Result<Option<Self>> {
        let n = rows.shape().1;
        let mut qr = ThinQr::default();
        let mut offsets = Vec::new();
        let mut scratch = Vec::new();
        qr.reset(n)?;
        // A row's distance from the equalities so far, if that is more than rounding, and its value on them.
        let mut stage = |qr: &mut ThinQr, offsets: &[f64], i: usize| {
            interrupt::poll(4 * n * (qr.rank() + 1))?;
            let distance = qr.stage(|column| {
                column.fill(0.0);
                rows.row_entries(i).for_each(|(j, value)| column[j] = value);
            })?;
            let independent = qr.rank() < n && qr.staged_is_independent(64.0 * EPS, &mut scratch);
            let known = &offsets[..qr.rank()];
            Ok::<_, crate::Error>((
                independent.then_some(distance),
                vector::dot(known, qr.staged_coordinates()),
                CONSISTENT * scaling::norm(known),
            ))
        };
        // Short rows go first, so that the basis does not mix the entries that they keep apart.
        let mut equal =
            memory::collect((0..bounds.len()).filter(|&i| bounds[i][0] == bounds[i][1]))?;
        equal.sort_by_key(|&i| rows.row(i).0.len());
        for i in equal {
            let value = bounds[i][0];
            match stage(&mut qr, &offsets, i)? {
                (Some(distance), implied, _) => {
                    offsets.push((value - implied) / distance);
                    qr.commit();
                }
                (None, implied, slack) if (value - implied).abs() > slack => return Ok(None),
                _ => {}
            }
        }
        let equalities = qr.rank();
        let sides = bounds
            .iter()
            .filter(|[lower, upper]| lower < upper)
            .flatten()
            .filter(|bound| bound.is_finite())
            .count();
        let mut normals = Panel::zeros(n, equalities + sides)?;
        (0..equalities).for_each(|k| normals[k].copy_from_slice(qr.direction(k)));
        for (i, &[lower, upper]) in
            bounds.iter().enumerate().filter(|(_, [lower, upper])| lower < upper)
        {
            let (distance, implied, slack) = stage(&mut qr, &offsets, i)?;
            for (sign, bound) in
                [(-1.0, lower), (1.0, upper)].into_iter().filter(|(_, bound)| bound.is_finite())
            {
                let room = sign * (bound - implied);
                match distance {
                    Some(distance) => {
                        vector::axpy(sign, qr.direction(equalities), &mut normals[offsets.len()]);
                        offsets.push(room / distance);
                    }
                    None if room < -slack => return Ok(None),
                    None => {}
                }
            }
        }
        normals.resize(offsets.len())?;
        Ok(Some(Self { normals, offsets, equalities }))
    }

    pub fn is_affine(&self) -> bool {
        self.offsets.len() == self.equalities
    }

    pub fn project(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        scratch.with(|(point, heights, projector): &mut (Panel, Vec<f64>, Projector), _| {
            let n = x.len();
            let normals = self.normals.vectors();
            point.reshape(n, 1)?;
            let point = &mut point[0];
            point[..n].copy_from_slice(x);
            heights.resize(self.offsets.len(), 0.0);
            interrupt::poll(n * self.offsets.len())?;
            let mut slack = 2.0 * EPS;
            let mut status = Status::Stalled;
            let negligible = 1e-24 * scaling::least_nonzero(point).min(scaling::norm(point));
            // Later rounds start next to the answer, and only mend its rounding.
            for _ in 0..8 {
                // Rounding would shrink a point that belongs at the origin for ever.
                if scaling::norm(point) <= negligible {
                    point.fill(0.0);
                }
                normals.dots(|k| k, point, heights);
                vector::axpy(-1.0, &self.offsets, heights);
                normals.subtract(self.equalities, |k| (k, heights[k]), point);
                let size = scaling::norm(point);
                let violations = &mut heights[self.equalities..];
                // Without this give, rounding could make two opposite inequalities contradict each other.
                violations.iter_mut().for_each(|violation| *violation -= slack * size);
                if violations.iter().all(|&violation| violation <= 32.0 * EPS * size) {
                    status = Status::Converged;
                    break;
                }
                status =
                    projector.least_distance(&self.normals, self.equalities, violations, point)?;
                match status {
                    Status::Infeasible if slack < 0.01 * CONSISTENT => slack *= 16.0,
                    Status::Converged => status = Status::Stalled,
                    _ => break,
                }
            }
            x.copy_from_slice(&point[..n]);
            Ok(status)
        })
    }
}
