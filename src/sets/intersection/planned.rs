//! The set C₁ ∩ … ∩ Cₘ.
//!
//! On construction, members whose intersection has an exact projection are merged. The list of sets
//! that remains is the *plan*. If it holds one set, the projection is that set's. Otherwise
//! Dykstra's method cycles over the plan.

use std::sync::Arc;

use super::cycles::Members;
use super::merge::merge;
use super::sensitivity::Sensitivity;
use super::solver::{DykstraSolver, default_cycle_limit};
use crate::batch::broadcast_shapes;
use crate::error::Tuple;
use crate::linalg::scaling;
use crate::numerics::tolerances::{HARMLESS_CANCELLATION, TOLERANCE};
use crate::runtime::memory;
use crate::sets::applied::{AppliedSet, point_axes};
use crate::sets::set::{Form, repeat_while_cancelling, takes_no_weights};
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::status::Budget;
use crate::{Error, Result, Status};

type Set = Arc<dyn ConvexSet>;

/// The points common to several sets.
pub struct Intersection {
    /// The sets as given, with nested intersections flattened.
    members: Vec<Set>,
    space: Space,
    /// The sets after merging, each with the number of trailing axes that make one of its points.
    plan: Vec<(Set, usize)>,
}

impl Intersection {
    /// Nested intersections are flattened. Sets of different dimensions are an error; emptiness
    /// shows when a point is projected.
    ///
    /// # Errors
    ///
    /// No sets, or sets of different dimensions.
    pub fn new(sets: Vec<Arc<dyn ConvexSet>>) -> Result<Self> {
        let mut all = Self::unmerged(&sets)?;
        all.plan = with_axes(merge(all.members.clone(), &all.space)?);
        Ok(all)
    }

    /// The intersection with nothing merged: its plan is the members, in their order.
    pub(crate) fn unmerged(sets: &[Set]) -> Result<Self> {
        let members: Vec<Set> = sets
            .iter()
            .flat_map(|set| match set.form() {
                Form::Intersection { members, .. } => members,
                _ => std::slice::from_ref(set),
            })
            .cloned()
            .collect();
        if members.is_empty() {
            return Err(Error::invalid("sets", "must hold at least one set"));
        }
        Ok(Self { space: common_space(&members)?, plan: with_axes(members.clone()), members })
    }

    /// The sets, as given.
    pub fn members(&self) -> &[Arc<dyn ConvexSet>] {
        &self.members
    }

    /// The plan, in the order in which Dykstra's method visits it.
    pub(crate) fn in_order(&self) -> &[(Set, usize)] {
        &self.plan
    }

    /// Clips x to every box among the members, and to x ≥ 0 if there is a simplex. Bounds that
    /// became rows of a polyhedron hold only to rounding, but users test them exactly.
    fn restore_bounds(&self, x: &mut [f64], shape: &[usize], scratch: &mut Scratch) -> Result<()> {
        for member in &self.members {
            match member.form() {
                Form::Box(_) => _ = member.project_in_place(x, shape, scratch)?,
                Form::Simplex { .. } => x.iter_mut().for_each(|x| *x = x.max(0.0)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether projections avoid Dykstra's method.
    pub fn is_exact(&self) -> bool {
        self.plan.len() == 1
    }
}

/// Pairs each set with its [`point_axes`].
fn with_axes(sets: Vec<Set>) -> Vec<(Set, usize)> {
    sets.into_iter().map(|set| (point_axes(&*set), set)).map(|(ndim, set)| (set, ndim)).collect()
}

/// The space of the intersection: vectors if all members can hold vectors, square matrices if some
/// member needs them, and otherwise whole arrays with as many axes as needed. It is an error if the
/// members' shapes do not broadcast.
fn common_space(members: &[Set]) -> Result<Space> {
    let mut shape = Vec::new();
    let mut length = None;
    let mut all_take_arrays = true;
    for (position, member) in members.iter().enumerate() {
        let space = member.space();
        let own = match &space {
            Space::Vectors(n) => vec![n.unwrap_or(1)],
            Space::Matrices => vec![1, 1],
            Space::Arrays(shape) => shape.clone(),
        };
        all_take_arrays &= matches!(space, Space::Arrays(_));
        let different = || {
            Error::shape(
                "sets",
                format!(
                    "have different dimensions: set {position} has {}, and those before it {}",
                    Tuple(&own),
                    Tuple(&shape)
                ),
            )
        };
        shape = broadcast_shapes(&shape, &own, "sets").map_err(|_| different())?;
        if let Space::Vectors(Some(n)) = space {
            length.get_or_insert(n);
        }
        if length.is_some_and(|n| Some(&n) != shape.last())
            || matches!(space, Space::Vectors(Some(n)) if Some(n) != length)
        {
            return Err(Error::shape(
                "sets",
                format!("have different dimensions: set {position} does not fit those before it"),
            ));
        }
    }
    Ok(match shape[..] {
        [n] if !all_take_arrays => Space::Vectors(length.or((n != 1).then_some(n))),
        [_, _]
            if !all_take_arrays
                && members.iter().any(|member| member.space() == Space::Matrices) =>
        {
            Space::Matrices
        }
        _ => Space::Arrays(shape),
    })
}

impl ConvexSet for Intersection {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let members = Members { sets: &self.plan, shape };
        let status = match members.applied().next() {
            Some(only) if self.is_exact() => only.project(x, scratch)?,
            _ => scratch.with(|(run, sorted): &mut (DykstraSolver, Vec<f64>), scratch| {
                let limit = default_cycle_limit(x.len() * self.plan.len());
                // If an entry is far above the median, boxes go first. A bound removes such an
                // entry exactly, but only before another set has spread it over the others.
                let mut order: Vec<(&dyn ConvexSet, usize)> =
                    self.plan.iter().map(|(set, ndim)| (&**set, *ndim)).collect();
                memory::copy(x, sorted)?;
                if scaling::largest(x).unwrap_or(0.0)
                    > HARMLESS_CANCELLATION * scaling::quantile(sorted, 0.5)
                {
                    order.sort_by_key(|(set, _)| !set.is_separable());
                }
                let members = Members { sets: &order, shape };
                repeat_while_cancelling(x, |x| {
                    Ok(run.project(members, x, TOLERANCE, &mut Budget::new(limit), scratch)?.status)
                })
            })?,
        };
        self.restore_bounds(x, shape, scratch).map(|()| status)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let members = Members { sets: &self.plan, shape: at.shape };
        match members.applied().next() {
            Some(only) if self.is_exact() => only.differentiate(at, v, scratch),
            _ => scratch.with(|sensitivity: &mut Sensitivity, scratch| {
                sensitivity.apply(members, at.x, v, scratch)
            }),
        }
    }

    fn takes_weights(&self) -> bool {
        self.is_exact() && self.plan[0].0.takes_weights()
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if !self.takes_weights() {
            return Err(takes_no_weights());
        }
        let (only, ndim) = &self.plan[0];
        let status =
            AppliedSet::new(&**only, *ndim, shape).project_weighted(x, weights, scratch)?;
        self.restore_bounds(x, shape, scratch).map(|()| status)
    }

    fn space(&self) -> Space {
        self.space.clone()
    }

    fn extent(&self) -> f64 {
        self.members.iter().map(|member| member.extent()).fold(0.0, f64::max)
    }

    fn is_parallel(&self) -> bool {
        self.members.iter().all(|member| member.is_parallel())
    }

    /// Whether x is within tol·(‖x‖ + extent) of each member. The intersection itself is not
    /// projected onto.
    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, scratch: &mut Scratch) -> Result<bool> {
        let allowance = tol * (scaling::norm(x) + self.extent());
        for member in &self.members {
            // A projection meets its bounds exactly, so boxes can take their stricter test, entry
            // by entry.
            if member.is_separable() && !member.holds(x, shape, tol, scratch)? {
                return Ok(false);
            }
            let (distance, status) =
                AppliedSet::new(&**member, point_axes(&**member), shape).distance(x, scratch)?;
            if status == Status::Infeasible || distance > allowance {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_interior(&self) -> bool {
        self.members.iter().all(|member| member.has_interior())
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        self.members.iter().all(|member| member.linear_rows(rows))
    }

    fn parts(&self, merged: bool) -> Option<Vec<&dyn ConvexSet>> {
        Some(match merged {
            true => self.plan.iter().map(|(set, _)| &**set).collect(),
            false => self.members.iter().map(|set| &**set).collect(),
        })
    }

    fn form(&self) -> Form<'_> {
        Form::Intersection { members: &self.members, merged: &self.plan }
    }
}

impl std::fmt::Debug for Intersection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Intersection")
            .field("members", &self.members.len())
            .field("space", &self.space)
            .finish_non_exhaustive()
    }
}
