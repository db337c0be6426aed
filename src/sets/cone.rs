//! The nonnegative combinations of some vectors.

use super::set::until_settled;
use super::{ConvexSet, Scratch, Space};
use crate::nnls::Projector;
use crate::{Error, Input, Nnls, Result, Status};

/// The nonnegative combinations of the columns of a matrix.
#[derive(Debug)]
pub struct Cone(Nnls);

impl Cone {
    /// The columns of `generators` may be dependent.
    pub fn new<'a>(generators: impl Into<Input<'a>>) -> Result<Self> {
        Nnls::new(generators.into()).map(Self).map_err(|error| Error::renamed(error, "generators"))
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
        Space::Vectors(Some(self.0.shape().0))
    }
}
