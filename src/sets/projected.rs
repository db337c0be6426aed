//! Where a projection is differentiated, and the face that it lies on.

use crate::linalg::null_space::NullSpace;
use crate::linalg::scaling;
use crate::numerics::tolerances::EPS;
use crate::{Result, SparseMatrix, Status};

/// A point and its projection, where a set is differentiated.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Projected<'a> {
    /// The point, which is finite.
    pub x: &'a [f64],
    /// The nearest point of the set.
    pub nearest: &'a [f64],
    /// The shape of both.
    pub shape: &'a [usize],
}

impl<'a> Projected<'a> {
    /// The point of this shape that starts at entry `first`.
    pub(crate) fn part(self, first: usize, shape: &'a [usize]) -> Self {
        let len = shape.iter().product();
        Self { x: &self.x[first..][..len], nearest: &self.nearest[first..][..len], shape }
    }

    /// Whether the nearest point lies on a bound of this row.
    pub(crate) fn is_on(
        self,
        row: impl Iterator<Item = (usize, f64)>,
        bounds: [f64; 2],
        noise: f64,
    ) -> bool {
        const TIGHT: f64 = 1e-11;
        let mut height = 0.0;
        let mut slack = 0.0;
        for (j, value) in row {
            height += value * self.nearest[j];
            slack +=
                value.abs() * (TIGHT * self.nearest[j].abs() + 4.0 * EPS * self.x[j].abs() + noise);
        }
        height <= bounds[0] + slack || height >= bounds[1] - slack || bounds[0] == bounds[1]
    }

    /// What rounding may leave in an entry of the nearest point that should be zero.
    pub(crate) fn noise(self) -> f64 {
        64.0 * EPS * scaling::largest(self.nearest).unwrap_or(0.0)
    }

    /// The rows whose bounds the nearest point lies on.
    pub(crate) fn binding(
        self,
        rows: &SparseMatrix,
        bounds: &[[f64; 2]],
    ) -> impl Iterator<Item = usize> {
        let noise = self.noise();
        (0..bounds.len()).filter(move |&i| self.is_on(rows.row_entries(i), bounds[i], noise))
    }

    /// The derivative for a polyhedron: the projection onto the smallest face that holds the answer.
    pub(crate) fn along_face(
        self,
        rows: &SparseMatrix,
        bounds: &[[f64; 2]],
        v: &mut [f64],
        face: &mut NullSpace,
    ) -> Result<Status> {
        face.clear(v.len())?;
        for i in self.binding(rows, bounds) {
            face.add(rows.row_entries(i))?;
        }
        face.project(v)
    }
}
