//! The nonnegative combinations of some vectors.

use crate::linalg::null_space::NullSpace;
use crate::linalg::{scaling, vector};
use crate::nnls::{Generators, Projector};
use crate::numerics::tolerances::TOLERANCE;
use crate::runtime::memory;
use crate::sets::set::until_settled;
use crate::sets::{ConvexSet, Projected, Scratch, Space};
use crate::{Input, Result, Status};

/// The nonnegative combinations of the columns of a matrix.
pub struct Cone(Generators);

impl Cone {
    /// The columns of `generators` may be dependent.
    ///
    /// # Errors
    ///
    /// Generators that are not a finite matrix.
    pub fn new<'a>(generators: impl Into<Input<'a>>) -> Result<Self> {
        Generators::new(generators.into()).map(Self)
    }
}

impl ConvexSet for Cone {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|projector: &mut Projector, _| {
            until_settled(x, |x| projector.onto_cone(&self.0, x))
        })
    }

    /// The projection onto the span of the generators that are orthogonal to the residual.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let slack = TOLERANCE * scaling::norm(at.x);
        scratch.with(|(face, across): &mut (NullSpace, Vec<f64>), _| {
            memory::copy(at.x, across)?;
            vector::axpy(-1.0, at.nearest, across);
            face.clear(v.len())?;
            for column in self.0.columns() {
                if vector::dot(column, across) >= -slack * scaling::norm(column) {
                    face.add(column.iter().copied().enumerate())?;
                }
            }
            across.copy_from_slice(v);
            let status = face.project(across)?;
            vector::axpy(-1.0, across, v);
            Ok(status)
        })
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.dimension()))
    }
}

impl std::fmt::Debug for Cone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cone").field("dimension", &self.0.dimension()).finish_non_exhaustive()
    }
}
