//! An intersection of polyhedral sets that all fit vectors of any length, such as a simplex and a
//! monotone cone.
//!
//! Their rows can be written down only when a point gives the length n. They then form one
//! polyhedron, lower ≤ Ax ≤ upper, and the projection is that polyhedron's.

use std::sync::{Arc, Mutex, PoisonError};

use crate::sets::{ConvexSet, LinearRows, Polyhedron, Projected, Scratch};
use crate::{Result, Status};

/// The intersection of `sets`, each of which has linear rows, and of the planes in `sums`.
pub(crate) struct AnyLength {
    sets: Vec<Arc<dyn ConvexSet>>,
    /// Values that Σx must have.
    sums: Vec<f64>,
    /// The most recent length, and its polyhedron.
    last: Mutex<Option<(usize, Arc<Polyhedron>)>>,
}

impl AnyLength {
    pub fn new(sets: Vec<Arc<dyn ConvexSet>>, sums: Vec<f64>) -> Self {
        Self { sets, sums, last: Mutex::default() }
    }

    /// The polyhedron for vectors of length n, which is built unless it is the most recent one.
    fn of_length(&self, n: usize) -> Result<Arc<Polyhedron>> {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, polyhedron)) = last().as_ref().filter(|(len, _)| *len == n) {
            return Ok(polyhedron.clone());
        }
        let mut rows = LinearRows::new(n);
        self.sets.iter().for_each(|set| _ = set.linear_rows(&mut rows));
        self.sums.iter().for_each(|&total| rows.add_sum(total));
        let (matrix, bounds) = rows.finish()?;
        let polyhedron = Arc::new(Polyhedron::of_rows(matrix, bounds)?);
        *last() = Some((n, polyhedron.clone()));
        Ok(polyhedron)
    }
}

impl ConvexSet for AnyLength {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.of_length(x.len())?.project_in_place(x, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.of_length(v.len())?.differentiate(at, v, scratch)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.of_length(x.len())?.project_weighted(x, weights, shape, scratch)
    }
}
