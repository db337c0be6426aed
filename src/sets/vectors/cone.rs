//! The finitely generated cone {Gc : c ≥ 0}, whose generators are the columns of G.
//!
//! The projection is P(x) = Gc for the c that solves the nonnegative least-squares problem min
//! ‖Gc − x‖ over c ≥ 0.

use crate::linalg::null_space::NullSpace;
use crate::linalg::{scaling, vector};
use crate::nnls::{Generators, Projector};
use crate::numerics::tolerances::TOLERANCE;
use crate::runtime::memory;
use crate::sets::set::repeat_while_cancelling;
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
            repeat_while_cancelling(x, |x| projector.onto_cone(&self.0, x))
        })
    }

    /// The Jacobian is the orthogonal projector onto the span of those generators g that are
    /// orthogonal to the residual r = x − P(x). Every generator has g·r ≤ 0, so the test is
    /// g·r ≥ −`TOLERANCE`·‖g‖‖x‖.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let allowance = TOLERANCE * scaling::norm(at.x);
        scratch.with(|(complement, residual): &mut (NullSpace, Vec<f64>), _| {
            memory::copy(at.x, residual)?;
            vector::axpy(-1.0, at.nearest, residual);
            complement.clear(v.len())?;
            for column in self.0.columns() {
                if vector::dot(column, residual) >= -allowance * scaling::norm(column) {
                    complement.add(column.iter().copied().enumerate())?;
                }
            }
            // Subtract from v its component orthogonal to those generators. It reuses r's storage.
            residual.copy_from_slice(v);
            let status = complement.project(residual)?;
            vector::axpy(-1.0, residual, v);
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
