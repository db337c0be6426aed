//! The nonnegative combinations of some vectors.

use super::set::until_settled;
use super::{ConvexSet, Scratch, Space};
use crate::nnls::{Generators, Projector};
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

    fn space(&self) -> Space {
        Space::Vectors(Some(self.0.dimension()))
    }
}

impl std::fmt::Debug for Cone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cone").field("dimension", &self.0.dimension()).finish_non_exhaustive()
    }
}
