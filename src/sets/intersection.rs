//! The intersection of sets, and the choice of an exact method for it where one exists.

use std::sync::Arc;

use super::correlation::Correlations;
use super::cut::{Constraint, Cut};
use super::cycles::{Cycles, Members, SPIKE, TOLERANCE, default_limit};
use super::dominant::BoundedDominant;
use super::matrices::BoundedSymmetric;
use super::set::{Applied, downcast, point_axes, until_settled};
use super::{
    Affine, Ball, BoxSet, ConvexSet, DiagonallyDominant, Halfspace, Hyperplane, Monotone,
    Polyhedron, Psd, Scratch, Simplex, Space, Symmetric, UnitDiagonal,
};
use crate::batch::broadcast_shapes;
use crate::error::Tuple;
use crate::linalg::scaling;
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Error, Result, SparseMatrix, Status};

type Set = Arc<dyn ConvexSet>;

/// The dimension up to which bounds are worth turning into rows of a polyhedron.
const LARGEST_AS_ROWS: usize = 500;

/// The points common to several sets.
pub struct Intersection {
    members: Vec<Set>,
    space: Space,
    /// Fewer sets with the same intersection, each with the axes that it takes at a time.
    plan: Vec<(Set, usize)>,
}

impl Intersection {
    /// Nested intersections are flattened. Sets of different dimensions are an error; emptiness
    /// shows when a point is projected.
    pub fn new(sets: Vec<Arc<dyn ConvexSet>>) -> Result<Self> {
        let mut all = Self::unplanned(&sets)?;
        all.plan = with_axes(simplify(all.members.clone(), &all.space)?);
        Ok(all)
    }

    pub(super) fn unplanned(sets: &[Set]) -> Result<Self> {
        let members: Vec<Set> = sets
            .iter()
            .flat_map(|set| {
                downcast::<Self>(&**set).map_or(std::slice::from_ref(set), |inner| &inner.members)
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

    pub(crate) fn in_order(&self) -> &[(Set, usize)] {
        &self.plan
    }

    /// Whether projections avoid Dykstra's method.
    pub fn is_exact(&self) -> bool {
        self.plan.len() == 1
    }
}

fn with_axes(sets: Vec<Set>) -> Vec<(Set, usize)> {
    sets.into_iter().map(|set| (point_axes(&*set), set)).map(|(ndim, set)| (set, ndim)).collect()
}

/// Vectors if all members can hold vectors, and otherwise whole arrays with as many axes as needed.
fn common_space(members: &[Set]) -> Result<Space> {
    let (mut shape, mut length, mut whole) = (Vec::new(), None, true);
    for (position, member) in members.iter().enumerate() {
        let space = member.space();
        let own = match &space {
            Space::Vectors(n) => vec![n.unwrap_or(1)],
            Space::Matrices => vec![1, 1],
            Space::Arrays(shape) => shape.clone(),
        };
        whole &= matches!(space, Space::Arrays(_));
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
        [n] if !whole => Space::Vectors(length.or((n != 1).then_some(n))),
        [_, _] if !whole && members.iter().any(|member| member.space() == Space::Matrices) => {
            Space::Matrices
        }
        _ => Space::Arrays(shape),
    })
}

/// Removes and returns the sets for which `convert` gives something.
fn take<T>(sets: &mut Vec<Set>, mut convert: impl FnMut(&dyn ConvexSet) -> Option<T>) -> Vec<T> {
    let mut taken = Vec::new();
    sets.retain(|set| convert(&**set).map(|value| taken.push(value)).is_none());
    taken
}

fn has<T: ConvexSet>(sets: &[Set]) -> bool {
    sets.iter().any(|set| downcast::<T>(&**set).is_some())
}

fn simplify(mut sets: Vec<Set>, space: &Space) -> Result<Vec<Set>> {
    let mut boxes = take(&mut sets, |set| downcast::<BoxSet>(set).cloned());
    let mut sums = Vec::new();
    if let (Space::Vectors(_), false) = (space, boxes.is_empty()) {
        sums = take(&mut sets, |set| {
            downcast::<Simplex>(set).map(|simplex| Constraint::Sum(simplex.total))
        });
        boxes.extend(sums.first().map(|_| BoxSet::orthant()));
    }
    let mut bounds = boxes.pop();
    for other in &boxes {
        let Some(both) = bounds.map_or(Ok(None), |bounds| bounds.meet(other))? else {
            return Ok(vec![Arc::new(Empty)]);
        };
        bounds = Some(both);
    }
    if *space == Space::Matrices {
        if has::<Psd>(&sets) || has::<DiagonallyDominant>(&sets) {
            take(&mut sets, |set| downcast::<Symmetric>(set).copied());
        }
        if has::<Psd>(&sets) && has::<UnitDiagonal>(&sets) {
            take(&mut sets, |set| downcast::<UnitDiagonal>(set).copied());
            let floor = take(&mut sets, |set| downcast::<Psd>(set).map(|psd| psd.floor))
                .into_iter()
                .fold(f64::MIN, f64::max);
            sets.push(Arc::new(Correlations { floor }));
        }
        if let Some(bounds) =
            bounds.take_if(|_| sets.len() == 1 && has::<DiagonallyDominant>(&sets))
        {
            return Ok(vec![Arc::new(BoundedDominant(bounds))]);
        }
        if let Some(bounds) = bounds.take_if(|_| sets.len() == 1 && has::<Symmetric>(&sets)) {
            return Ok(vec![Arc::new(BoundedSymmetric(bounds))]);
        }
    }
    // Last, so that the bounds hold exactly when Dykstra's method ends.
    sets.extend(bounds.map(|bounds| Arc::new(bounds) as Set));
    let Space::Vectors(dimension) = *space else { return Ok(sets) };
    if let Some(exact) = as_cuts(&sets, &sums, 1) {
        return Ok(vec![exact]);
    }
    if let Some(n) = dimension {
        merge_linear(&mut sets, &mut sums, n)?;
    }
    if let Some(exact) = as_cuts(&sets, &sums, 2) {
        return Ok(vec![exact]);
    }
    if let Some(last) = sets.pop() {
        sets.push(sums.into_iter().fold(last, |set, constraint| Arc::new(Cut { set, constraint })));
    }
    Ok(sets)
}

/// The sets as one of them with at most `most` cuts, each of which multiplies the work by about ten.
fn as_cuts(sets: &[Set], sums: &[Constraint], most: usize) -> Option<Set> {
    let as_constraint = |set: &dyn ConvexSet| {
        let below = downcast::<Halfspace>(set).map(|set| Constraint::Below(set.0.clone()));
        let on = || downcast::<Hyperplane>(set).map(|set| Constraint::On(set.0.clone()));
        below.or_else(on).or_else(|| downcast::<Ball>(set).cloned().map(Constraint::Within))
    };
    if sets.len() + sums.len() > most + 1 {
        return None;
    }
    let base = sets.iter().position(|set| as_constraint(&**set).is_none()).unwrap_or(0);
    let others = sets
        .iter()
        .enumerate()
        .filter(|&(position, _)| position != base)
        .map(|(_, set)| as_constraint(&**set));
    let cuts: Vec<Constraint> =
        sums.iter().cloned().map(Some).chain(others).collect::<Option<_>>()?;
    Some(
        cuts.into_iter()
            .fold(Arc::clone(&sets[base]), |set, constraint| Arc::new(Cut { set, constraint })),
    )
}

/// Replaces the sets that are given by linear rows with one polyhedron.
fn merge_linear(sets: &mut Vec<Set>, sums: &mut Vec<Constraint>, n: usize) -> Result<()> {
    let (mut entries, mut bounds, mut rest) = (Vec::new(), Vec::new(), sets.clone());
    let mut add = |row: &mut dyn Iterator<Item = (usize, f64)>, limits: [f64; 2]| {
        entries
            .extend(row.filter(|entry| entry.1 != 0.0).map(|(j, value)| (bounds.len(), j, value)));
        bounds.push(limits);
    };
    let small = n <= LARGEST_AS_ROWS;
    let merged = take(&mut rest, |set| {
        if let Some(Halfspace(plane)) = downcast(set) {
            add(&mut plane.normal.iter().copied().enumerate(), [f64::NEG_INFINITY, plane.offset]);
        } else if let Some(Hyperplane(plane)) = downcast(set) {
            add(&mut plane.normal.iter().copied().enumerate(), [plane.offset; 2]);
        } else if let Some(polyhedron) = downcast::<Polyhedron>(set)
            .or(downcast::<Affine>(set).map(|affine| &affine.0))
            .filter(|polyhedron| !polyhedron.contradictory)
        {
            polyhedron
                .bounds
                .iter()
                .enumerate()
                .for_each(|(i, &limits)| add(&mut polyhedron.rows.row_entries(i), limits));
        } else if let Some(bounds) = downcast::<BoxSet>(set).filter(|_| small) {
            bounds.zip(&[n], 0..n, |j, limits| add(&mut [(j, 1.0)].into_iter(), limits));
        } else if let Some(simplex) = downcast::<Simplex>(set).filter(|_| small) {
            (0..n).for_each(|j| add(&mut [(j, 1.0)].into_iter(), [0.0, f64::INFINITY]));
            add(&mut (0..n).map(|j| (j, 1.0)), [simplex.total; 2]);
        } else {
            downcast::<Monotone>(set).filter(|_| small)?;
            (1..n).for_each(|j| {
                add(&mut [(j - 1, -1.0), (j, 1.0)].into_iter(), [0.0, f64::INFINITY])
            });
        }
        Some(())
    });
    if merged.len() < 2 {
        return Ok(());
    }
    for sum in sums.extract_if(.., |_| small) {
        if let Constraint::Sum(total) = sum {
            add(&mut (0..n).map(|j| (j, 1.0)), [total; 2]);
        }
    }
    rest.insert(
        0,
        Arc::new(Polyhedron::of_rows(
            SparseMatrix::from_triplets((bounds.len(), n), &entries)?,
            bounds,
        )?),
    );
    *sets = rest;
    Ok(())
}

struct Empty;

impl ConvexSet for Empty {
    fn project_in_place(&self, _: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        Ok(Status::Infeasible)
    }

    fn space(&self) -> Space {
        Space::Arrays(Vec::new())
    }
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
            _ => scratch.with(|(cycles, sorted): &mut (Cycles, Vec<f64>), scratch| {
                let limit = default_limit(x.len() * self.plan.len());
                // Bounds take a huge entry away at once, but only if no other set has spread it.
                let mut order: Vec<(&dyn ConvexSet, usize)> =
                    self.plan.iter().map(|(set, ndim)| (&**set, *ndim)).collect();
                memory::copy(x, sorted)?;
                if scaling::largest(x).unwrap_or(0.0) > SPIKE * scaling::quantile(sorted, 0.5) {
                    order.sort_by_key(|(set, _)| downcast::<BoxSet>(*set).is_none());
                }
                let members = Members { sets: &order, shape };
                until_settled(x, |x| {
                    Ok(cycles.run(members, x, TOLERANCE, &mut Budget::new(limit), scratch)?.status)
                })
            })?,
        };
        // Bounds that became rows of a polyhedron hold only to rounding, and users test them exactly.
        for bounds in self.members.iter().filter_map(|set| downcast::<BoxSet>(&**set)) {
            bounds.project_in_place(x, shape, scratch)?;
        }
        Ok(status)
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

    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, scratch: &mut Scratch) -> Result<bool> {
        let slack = tol * (scaling::norm(x) + self.extent());
        for member in &self.members {
            let (distance, status) =
                Applied::new(&**member, point_axes(&**member), shape).distance(x, scratch)?;
            if status == Status::Infeasible || distance > slack {
                return Ok(false);
            }
        }
        Ok(true)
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
