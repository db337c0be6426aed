//! An intersection of polyhedral sets that all fit vectors of any length, such as a simplex and a
//! monotone cone.
//!
//! Their rows can be written down only when a point gives the length n. They are then merged as sets
//! of that dimension are.

use std::sync::{Arc, Mutex, PoisonError};

use crate::sets::{ConvexSet, Projected, Scratch};
use crate::{Error, Result, Status};

type Set = Arc<dyn ConvexSet>;
/// Merges sets and values of Σx, for vectors of a given length.
type Merge = fn(Vec<Set>, Vec<f64>, Option<usize>) -> Result<Vec<Set>>;

/// The intersection of `sets`, each of which has linear rows or is an ℓ1 ball, and of the planes in
/// `sums`.
pub(crate) struct AnyLength {
    sets: Vec<Set>,
    /// Values that Σx must have.
    sums: Vec<f64>,
    merge: Merge,
    /// The most recent length, and the merged set for it.
    last: Mutex<Option<(usize, Set)>>,
}

impl AnyLength {
    pub fn new(sets: Vec<Set>, sums: Vec<f64>, merge: Merge) -> Self {
        Self { sets, sums, merge, last: Mutex::default() }
    }

    /// The merged set for vectors of length n, which is built unless it is the most recent one.
    fn of_length(&self, n: usize) -> Result<Set> {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, merged)) = last().as_ref().filter(|(len, _)| *len == n) {
            return Ok(merged.clone());
        }
        let plan = (self.merge)(self.sets.clone(), self.sums.clone(), Some(n))?;
        let Ok([merged]) = <[Set; 1]>::try_from(plan) else {
            return Err(Error::invalid("the set", "has linear rows for only some lengths"));
        };
        *last() = Some((n, merged.clone()));
        Ok(merged)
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
