//! Replaces the members of an intersection by fewer sets, each of which has an exact projection.
//!
//! Boxes merge into one box. Beside a box, a simplex is split into x ≥ 0, which joins the box, and
//! the plane Σx = total. Then these combinations become one set:
//!
//! - Semidefinite ∩ unit diagonal: the correlation matrices.
//! - A box ∩ the symmetric, the semidefinite, the correlation, the diagonally dominant or the
//!   transportation matrices.
//! - Any set of vectors ∩ one or two planes or balls: a [`Cut`] for each.
//! - A monotone cone ∩ a box with scalar bounds.
//! - Sets that are given by linear constraints: one polyhedron.
//! - An ℓ1 ball ∩ a box: a [`BoundedL1`]. With more than one further plane: a [`Lifted`] polyhedron.
//! - Any of the polyhedral sets ∩ a ball or an ellipsoid: a [`Cut`] or a [`QuadraticCut`].

use std::sync::Arc;

use super::any_length::AnyLength;
use super::cut::{Constraint, Cut};
use super::lifted::Lifted;
use super::quadratic_cut::QuadraticCut;
use crate::sets::matrices::correlations::{BoundedSemidefinite, Correlations};
use crate::sets::matrices::dominant::BoundedDominant;
use crate::sets::matrices::symmetric::BoundedSymmetric;
use crate::sets::matrices::transport;
use crate::sets::set::Form;
use crate::sets::vectors::bounded_l1::BoundedL1;
use crate::sets::vectors::monotone::BoundedMonotone;
use crate::sets::vectors::plane::Plane;
use crate::sets::{Ball, BoxSet, ConvexSet, L1Ball, LinearRows, Polyhedron, Scratch, Space};
use crate::{Ellipsoid, Result, Status};

type Set = Arc<dyn ConvexSet>;

/// The dimension up to which a set that fits any dimension, such as a box, always joins a
/// polyhedron as rows. Above it, such a set does so only if cuts do not suffice and every set is
/// polyhedral.
const LARGEST_AS_ROWS: usize = 500;

/// Returns sets with the same intersection, whose points lie in `space`. If only one is returned,
/// its projection is exact.
pub(crate) fn merge(mut sets: Vec<Set>, space: &Space) -> Result<Vec<Set>> {
    let mut boxes = take(&mut sets, |form| match form {
        Form::Box(bounds) => Some(BoxSet { bounds: bounds.clone() }),
        _ => None,
    });
    let mut sums = Vec::new();
    if matches!(space, Space::Vectors(_)) && !boxes.is_empty() {
        sums = take(&mut sets, |form| match form {
            Form::Simplex { total } => Some(total),
            _ => None,
        });
        boxes.extend(sums.first().map(|_| BoxSet::orthant()));
    }
    let mut bounds = boxes.pop();
    for other in &boxes {
        bounds = bounds.map_or(Ok(None), |bounds| bounds.intersect(other))?;
        if bounds.is_none() {
            return Ok(vec![Arc::new(Empty)]);
        }
    }
    if *space == Space::Matrices {
        merge_matrices(&mut sets, &mut bounds);
    }
    if let ([only], Some(bounds)) = (&sets[..], &bounds)
        && let Form::Transport(margins) = only.form()
        && let Some(both) = transport::BoundedTransport::new(margins, bounds)?
    {
        return Ok(vec![Arc::new(both)]);
    }
    // The box goes last, so that its bounds hold exactly at the end of each of Dykstra's cycles.
    sets.extend(bounds.map(|bounds| Arc::new(bounds) as Set));
    match *space {
        Space::Vectors(dimension) => merge_vectors(sets, sums, dimension),
        _ => Ok(sets),
    }
}

/// Removes and returns the sets for which `convert` gives something.
fn take<T>(sets: &mut Vec<Set>, convert: impl Fn(Form<'_>) -> Option<T>) -> Vec<T> {
    let mut taken = Vec::new();
    sets.retain(|set| convert(set.form()).map(|value| taken.push(value)).is_none());
    taken
}

/// Applies the rules for square matrices. `bounds` is taken if the box merges with another set.
fn merge_matrices(sets: &mut Vec<Set>, bounds: &mut Option<BoxSet>) {
    let has = |wanted: fn(Form<'_>) -> bool| sets.iter().any(|set| wanted(set.form()));
    let semidefinite = has(|form| matches!(form, Form::Psd { .. }));
    let dominant = has(|form| matches!(form, Form::Dominant));
    let unit_diagonal = has(|form| matches!(form, Form::UnitDiagonal));
    // Both of these sets hold only symmetric matrices already.
    if semidefinite || dominant {
        sets.retain(|set| !matches!(set.form(), Form::Symmetric));
    }
    let is_alone =
        sets.iter().all(|set| matches!(set.form(), Form::Psd { .. } | Form::UnitDiagonal));
    if semidefinite && (unit_diagonal || is_alone && bounds.is_some()) {
        let floors = take(sets, |form| match form {
            Form::Psd { floor } => Some(floor),
            Form::UnitDiagonal => Some(f64::MIN),
            _ => None,
        });
        let floor = floors.into_iter().fold(f64::MIN, f64::max);
        sets.push(match bounds.take_if(|_| is_alone) {
            Some(bounds) => {
                Arc::new(BoundedSemidefinite { floor, has_unit_diagonal: unit_diagonal, bounds })
            }
            None => Arc::new(Correlations { floor }),
        });
    }
    if let [only] = &mut sets[..] {
        if let Some(bounds) = bounds.take_if(|_| matches!(only.form(), Form::Dominant)) {
            *only = Arc::new(BoundedDominant(bounds));
        } else if let Some(bounds) = bounds.take_if(|_| matches!(only.form(), Form::Symmetric)) {
            *only = Arc::new(BoundedSymmetric(bounds));
        }
    }
}

/// Applies the rules for vectors, the cheapest first. `sums` are values that Σx must have, and
/// `dimension` is the length of the vectors if some set fixes it.
fn merge_vectors(
    mut sets: Vec<Set>,
    mut sums: Vec<f64>,
    dimension: Option<usize>,
) -> Result<Vec<Set>> {
    if let Some(exact) = with_ball(&sets, &sums, dimension)? {
        return Ok(vec![exact]);
    }
    // A search on a multiplier cannot tell nearly parallel planes from parallel ones. So two planes
    // are left to become a polyhedron.
    let are_planes = sets.iter().all(|set| matches!(set.form(), Form::Plane { .. }));
    if let Some(exact) = as_cuts(&sets, &sums, usize::from(!are_planes)) {
        return Ok(vec![exact]);
    }
    if let ([order, bounds], []) = (&sets[..], &sums[..])
        && let (Form::Monotone, Form::Box(limits)) = (order.form(), bounds.form())
        && limits.len() == 1
    {
        return Ok(vec![Arc::new(BoundedMonotone {
            order: order.clone(),
            bounds: bounds.clone(),
        })]);
    }
    if let Some(exact) = with_l1_ball(&sets, &sums, dimension)? {
        return Ok(vec![exact]);
    }
    if let Some(n) = dimension {
        merge_linear(&mut sets, &mut sums, n, n <= LARGEST_AS_ROWS)?;
    }
    if let Some(exact) = as_cuts(&sets, &sums, 2) {
        return Ok(vec![exact]);
    }
    if let Some(n) = dimension {
        if let Some(exact) = with_ellipsoid(&sets, &sums, n)? {
            return Ok(vec![exact]);
        }
        if sets.iter().all(|set| set.linear_rows(&mut LinearRows::new(n))) {
            merge_linear(&mut sets, &mut sums, n, true)?;
        }
    } else if sets.len() > 1 && are_polyhedral(&sets, None) {
        return Ok(vec![Arc::new(AnyLength::new(sets, sums, merge_vectors))]);
    }
    // Dykstra's method takes whatever remains. The sums become cuts of the last set.
    if let Some(last) = sets.pop() {
        sets.push(sums.into_iter().map(Constraint::Sum).fold(last, cut));
    }
    Ok(sets)
}

/// Whether each set has linear rows or is an ℓ1 ball.
fn are_polyhedral(sets: &[Set], dimension: Option<usize>) -> bool {
    sets.iter().all(|set| {
        matches!(set.form(), Form::L1Ball { .. })
            || set.linear_rows(&mut LinearRows::new(dimension.unwrap_or(1)))
    })
}

/// The intersection as one set, if it is of one ball and polyhedral sets.
fn with_ball(sets: &[Set], sums: &[f64], dimension: Option<usize>) -> Result<Option<Set>> {
    let is_ball = |set: &Set| matches!(set.form(), Form::Ball { .. });
    let Some(position) = sets.iter().position(is_ball) else { return Ok(None) };
    let mut others = sets.to_vec();
    let ball = others.remove(position);
    if others.is_empty() || !are_polyhedral(&others, dimension) {
        return Ok(None);
    }
    let [polyhedral] = &merge_vectors(others, sums.to_vec(), dimension)?[..] else {
        return Ok(None);
    };
    Ok(as_constraint(&ball).map(|ball| cut(polyhedral.clone(), ball)))
}

/// The intersection as one set, if it is of ℓ1 balls, polyhedra and at most one ellipsoid. Unless a
/// box and one cut suffice, that needs the dimension.
fn with_l1_ball(sets: &[Set], sums: &[f64], dimension: Option<usize>) -> Result<Option<Set>> {
    let mut others = sets.to_vec();
    let radii = take(&mut others, |form| match form {
        Form::L1Ball { radius } => Some(radius),
        _ => None,
    });
    let Some(radius) = radii.into_iter().reduce(f64::min) else { return Ok(None) };
    let mut rest = others.clone();
    let boxes = take(&mut rest, |form| match form {
        Form::Box(bounds) => Some(BoxSet { bounds: bounds.clone() }),
        _ => None,
    });
    rest.push(match boxes.into_iter().next() {
        Some(bounds) => Arc::new(BoundedL1 { radius, bounds }),
        None => Arc::new(L1Ball { radius }),
    });
    if let Some(exact) = as_cuts(&rest, sums, 1) {
        return Ok(Some(exact));
    }
    let Some((rows, ellipsoid)) = dimension.and_then(|n| as_rows(&others, sums, n)) else {
        return Ok(None);
    };
    let (others, sums) = (others.to_vec(), sums.to_vec());
    let without_ball = Box::new(move || merge_vectors(others.clone(), sums.clone(), dimension));
    Ok(Lifted::new(radius, without_ball, &rows, ellipsoid)?.map(|lifted| Arc::new(lifted) as Set))
}

/// The intersection as one set, if it is of polyhedra and an ellipsoid that [`QuadraticCut`] takes.
fn with_ellipsoid(sets: &[Set], sums: &[f64], n: usize) -> Result<Option<Set>> {
    if !sets.iter().any(|set| matches!(set.form(), Form::Ellipsoid(_))) {
        return Ok(None);
    }
    let Some((rows, Some(ellipsoid))) = as_rows(sets, sums, n) else { return Ok(None) };
    let (matrix, bounds) = rows.finish()?;
    let polyhedron = Polyhedron::of_rows(matrix, bounds)?;
    Ok(QuadraticCut::new(polyhedron, ellipsoid, &[1.0])?.map(|exact| Arc::new(exact) as Set))
}

/// The sets and the sums as linear rows and at most one ellipsoid, if they are no more than that.
fn as_rows<'a>(
    sets: &'a [Set],
    sums: &[f64],
    n: usize,
) -> Option<(LinearRows, Option<&'a Ellipsoid>)> {
    let mut rows = LinearRows::new(n);
    let curved: Vec<_> =
        sets.iter().filter(|set| !set.linear_rows(&mut rows)).map(|set| set.form()).collect();
    sums.iter().for_each(|&total| rows.add_sum(total));
    match curved[..] {
        [] => Some((rows, None)),
        [Form::Ellipsoid(ellipsoid)] => Some((rows, Some(ellipsoid))),
        _ => None,
    }
}

fn cut(set: Set, constraint: Constraint) -> Set {
    Arc::new(Cut { set, constraint })
}

/// The set as the constraint of a [`Cut`], if it is a halfspace, a hyperplane or a ball.
fn as_constraint(set: &Set) -> Option<Constraint> {
    match set.form() {
        Form::Plane { normal, offset, equality } => {
            let plane = Plane { normal: normal.to_vec(), offset, length: 1.0 };
            Some(if equality { Constraint::On(plane) } else { Constraint::Below(plane) })
        }
        Form::Ball { center, radius } => {
            Some(Constraint::Within(Ball::around(center.to_vec(), radius)))
        }
        _ => None,
    }
}

/// The intersection as one of the sets within at most `most` nested cuts, if all the other sets are
/// planes or balls. Each cut multiplies the work of a projection by about ten.
fn as_cuts(sets: &[Set], sums: &[f64], most: usize) -> Option<Set> {
    if sets.len() + sums.len() > most + 1 {
        return None;
    }
    let mut others = sets.to_vec();
    let base = others.remove(sets.iter().position(|set| as_constraint(set).is_none()).unwrap_or(0));
    let cuts: Vec<Constraint> = others.iter().map(as_constraint).collect::<Option<_>>()?;
    Some(sums.iter().copied().map(Constraint::Sum).chain(cuts).fold(base, cut))
}

/// Replaces the sets that are given by linear rows with one polyhedron, if there are at least two.
/// The sums, and the sets that fit any dimension, join it only if `takes_all`.
fn merge_linear(sets: &mut Vec<Set>, sums: &mut Vec<f64>, n: usize, takes_all: bool) -> Result<()> {
    let mut rows = LinearRows::new(n);
    let mut rest = sets.clone();
    rest.retain(|set| {
        let is_worth_it = takes_all || matches!(set.space(), Space::Vectors(Some(_)));
        !(is_worth_it && set.linear_rows(&mut rows))
    });
    if sets.len() - rest.len() < 2 {
        return Ok(());
    }
    sums.extract_if(.., |_| takes_all).for_each(|total| rows.add_sum(total));
    let (matrix, bounds) = rows.finish()?;
    rest.insert(0, Arc::new(Polyhedron::of_rows(matrix, bounds)?));
    *sets = rest;
    Ok(())
}

/// The empty set, which is the intersection of disjoint boxes.
struct Empty;

impl ConvexSet for Empty {
    fn project_in_place(&self, _: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        Ok(Status::Infeasible)
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        _: &mut [f64],
        _: &[f64],
        _: &[usize],
        _: &mut Scratch,
    ) -> Result<Status> {
        Ok(Status::Infeasible)
    }

    fn space(&self) -> Space {
        Space::Arrays(Vec::new())
    }
}
