//! The polyhedron lower ≤ Ax ≤ upper, and the affine set Ax = b.
//!
//! The projection of x solves the quadratic program min ‖y − x‖² subject to lower ≤ Ay ≤ upper.
//! Rows are scaled to unit norm. Two variables are in the same *group* if a chain of rows connects
//! them, and the program separates into one for each group. A variable that is in no row stays as
//! it is.
//!
//! - `rows` stores A, dense or sparse.
//! - `methods` chooses between the solvers of the groups and the primal method.
//! - `group` chooses and runs the solver for one group.
//! - `row_action` is Hildreth's method, for groups whose sparse factorisation would be too large.

mod group;
pub(crate) mod methods;
mod row_action;
mod rows;

use std::sync::{Arc, OnceLock};

use self::group::Group;
use self::rows::Rows;
use super::box_set::read_bounds;
use crate::batch::Items;
use crate::error::Tuple;
use crate::linalg::vector::clip;
use crate::linalg::{Components, scaling};
use crate::numerics::tolerances::EPS;
use crate::qp::FREE;
use crate::qp::feasibility::FeasibilityTest;
use crate::qp::weighted::Constraints;
use crate::runtime::{interrupt, memory, parallel};
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::status::worse;
use crate::{Error, Input, LinearMap, NanPolicy, Result, SparseMatrix, Status};

/// The number of groups that a thread takes at a time.
const GROUPS_PER_TASK: usize = 256;

/// lower ≤ Ax ≤ upper. Redundant rows and equalities are ordinary input.
pub struct Polyhedron {
    /// A, with each nonzero row scaled to unit norm.
    rows: Rows,
    /// The lower and upper bound of each scaled row. Those of a zero row are infinite.
    bounds: Vec<[f64; 2]>,
    /// The norms of the rows as given; NaN for a zero row whose bounds exclude zero.
    row_norms: Vec<f64>,
    /// The indices of the constrained variables, group after group.
    order: Vec<usize>,
    /// Each group with its number of variables.
    groups: Vec<(usize, Group)>,
    /// Whether the bounds of some zero row exclude zero, so that the set is empty.
    contradictory: bool,
    /// The number of variables of the largest group.
    largest_group: usize,
    /// Among the rows with a finite bound, the number that have one entry, and the number of others.
    bound_rows: usize,
    general_rows: usize,
    /// The rows as the primal method takes them, and its start. Each is computed on first use.
    constraints: OnceLock<Constraints>,
    anchor: OnceLock<(Vec<f64>, Status)>,
    /// Each group as a polyhedron of its own, likewise.
    parts: OnceLock<Vec<Polyhedron>>,
    /// Its address identifies this polyhedron in what a [`Scratch`] keeps.
    pub(crate) identity: Arc<()>,
}

impl Polyhedron {
    /// `a` is dense or sparse. Each bound is a scalar or has an entry for each row, and may be
    /// infinite.
    ///
    /// # Errors
    ///
    /// A matrix that is not finite or is an operator, or bounds that do not fit it or cross.
    pub fn new<'a>(
        a: impl Into<LinearMap<'a>>,
        lower: impl Into<Input<'a>>,
        upper: impl Into<Input<'a>>,
    ) -> Result<Self> {
        let (rows, norms) = match a.into() {
            LinearMap::Dense(a) => {
                let a = Items::matrices("A", a)?.single()?;
                let (rows, norms) = Rows::read_dense(&a)?;
                if norms.iter().any(|norm| norm.is_nan()) {
                    a.skip_or_refuse(0, NanPolicy::Raise)?;
                }
                (rows, norms)
            }
            LinearMap::Sparse(a) => {
                a.require_finite("A")?;
                Rows::of_sparse(a.clone())?
            }
            LinearMap::Operator(_) => {
                return Err(Error::invalid(
                    "A",
                    "must be a dense or sparse matrix, not an operator",
                ));
            }
        };
        let given = read_bounds(lower.into(), upper.into())?;
        let m = rows.shape().0;
        let Some(bounds) = given.broadcast(m) else {
            return Err(Error::shape(
                "the bounds",
                format!("have shape {}, but A has {m} rows", Tuple(given.shape())),
            ));
        };
        Self::of_unit_rows(rows, norms, bounds.to_vec())
    }

    /// The polyhedron of arguments that are checked already.
    pub(crate) fn of_rows(rows: SparseMatrix, bounds: Vec<[f64; 2]>) -> Result<Self> {
        let (rows, norms) = Rows::of_sparse(rows)?;
        Self::of_unit_rows(rows, norms, bounds)
    }

    /// Divides the bounds by the norms that their rows had, splits the variables into groups and
    /// prepares a solver for each.
    fn of_unit_rows(
        rows: Rows,
        mut row_norms: Vec<f64>,
        mut bounds: Vec<[f64; 2]>,
    ) -> Result<Self> {
        let (m, n) = rows.shape();
        let mut contradictory = false;
        for (i, bounds) in bounds.iter_mut().enumerate() {
            let row_norm = row_norms[i];
            let is_impossible = row_norm == 0.0 && (bounds[0] > 0.0 || bounds[1] < 0.0);
            contradictory |= is_impossible;
            row_norms[i] = if is_impossible { f64::NAN } else { row_norm };
            *bounds = if row_norm == 0.0 {
                [f64::NEG_INFINITY, f64::INFINITY]
            } else {
                bounds.map(|bound| bound / row_norm)
            };
        }
        let mut groups = Vec::new();
        let whole = Group::of_dense(&rows, &bounds)?;
        let rows = if whole.is_some() { rows } else { rows.into_sparse()? };
        let order = if let Some(group) = whole {
            groups.push((n, group));
            memory::collect(0..n)?
        } else {
            split(rows.sparse()?, &bounds, |part, limits| {
                groups.push((part.shape().1, Group::new(part, limits)?));
                Ok(())
            })?
        };
        let bounded_rows = || (0..m).filter(|&i| bounds[i] != FREE);
        let bound_rows = bounded_rows().filter(|&i| rows.count(i) == 1).count();
        Ok(Self {
            largest_group: groups.iter().map(|group| group.0).max().unwrap_or(0),
            general_rows: bounded_rows().count() - bound_rows,
            bound_rows,
            rows,
            bounds,
            row_norms,
            order,
            groups,
            contradictory,
            constraints: OnceLock::new(),
            anchor: OnceLock::new(),
            parts: OnceLock::new(),
            identity: Arc::default(),
        })
    }

    /// Projects x by the solver of each group.
    fn project_by_groups(&self, x: &mut [f64], scratch: &mut Scratch) -> Result<Status> {
        scratch.with(|values: &mut Vec<f64>, scratch| {
            values.clear();
            values.extend(self.order.iter().map(|&j| x[j]));
            let status = if self.groups.len() <= GROUPS_PER_TASK {
                Self::project_groups(&self.groups, values, scratch)?
            } else {
                let mut statuses =
                    vec![Status::Converged; self.groups.len().div_ceil(GROUPS_PER_TASK)];
                let mut rest = values.as_mut_slice();
                let tasks = self.groups.chunks(GROUPS_PER_TASK).map(|groups| {
                    (
                        groups,
                        rest.split_off_mut(..groups.iter().map(|group| group.0).sum())
                            .unwrap_or_default(),
                    )
                });
                parallel::for_each_with(
                    tasks.zip(&mut statuses),
                    |scratch, ((groups, values), status)| {
                        Self::project_groups(groups, values, scratch).map(|ended| *status = ended)
                    },
                )?;
                statuses.into_iter().fold(Status::Converged, worse)
            };
            self.order.iter().zip(values).for_each(|(&j, value)| x[j] = *value);
            Ok(status)
        })
    }

    /// Projects the variables of consecutive groups, gathered in `values`.
    fn project_groups(
        groups: &[(usize, Group)],
        mut values: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        groups.iter().try_fold(Status::Converged, |status, (len, group)| {
            let x = values.split_off_mut(..*len).expect("the groups cover the variables");
            let ended = group.project(x, scratch)?;
            Ok(worse(status, ended))
        })
    }
}

/// Calls `visit` with the rows and the bounds of each group, in that group's own variables. Returns
/// the indices of those variables, group after group.
fn split(
    rows: &SparseMatrix,
    bounds: &[[f64; 2]],
    mut visit: impl FnMut(SparseMatrix, Vec<[f64; 2]>) -> Result<()>,
) -> Result<Vec<usize>> {
    let (m, n) = rows.shape();
    let mut bounded_rows: Vec<usize> =
        (0..m).filter(|&i| bounds[i].iter().any(|bound| bound.is_finite())).collect();
    let labels = components(rows, &bounded_rows)?;
    let label_of_row = |i: usize| labels[rows.row(i).0[0] as usize];
    bounded_rows.sort_by_key(|&i| label_of_row(i));
    let mut order: Vec<usize> = (0..n).filter(|&j| labels[j] != usize::MAX).collect();
    order.sort_by_key(|&j| labels[j]);

    let mut local: Vec<usize> = memory::zeros(n)?;
    for (variables, members) in order
        .chunk_by(|&a, &b| labels[a] == labels[b])
        .zip(bounded_rows.chunk_by(|&a, &b| label_of_row(a) == label_of_row(b)))
    {
        variables.iter().enumerate().for_each(|(position, &j)| local[j] = position);
        let entries = || {
            members
                .iter()
                .enumerate()
                .flat_map(|(k, &i)| rows.row_entries(i).map(move |(j, value)| (k, j, value)))
        };
        let part = SparseMatrix::from_entries((members.len(), variables.len()), || {
            entries().map(|(k, j, value)| (k, local[j], value))
        })?;
        let limits: Vec<[f64; 2]> = members.iter().map(|&i| bounds[i]).collect();
        visit(part, limits)?;
        interrupt::poll(1024)?;
    }
    Ok(order)
}

/// Labels each variable with the least variable that the rows `bounded_rows` connect it to, or with
/// `usize::MAX` if it is in none of them.
fn components(rows: &SparseMatrix, bounded_rows: &[usize]) -> Result<Vec<usize>> {
    let mut components = Components::default();
    components.reset(rows.shape().1)?;
    let variables = |i: usize| rows.row_entries(i).map(|entry| entry.0);
    bounded_rows.iter().for_each(|&i| components.join(variables(i)));
    let mut labels = memory::filled(rows.shape().1, usize::MAX)?;
    bounded_rows.iter().flat_map(|&i| variables(i)).for_each(|j| labels[j] = components.root(j));
    Ok(labels)
}

impl ConvexSet for Polyhedron {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, None, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|tangent, _| at.along_face(self.rows.sparse()?, &self.bounds, v, tangent))
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, Some(weights), scratch)
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.rows.shape().1))
    }

    /// Tests the violation of each row separately, without a projection.
    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        let mut test = FeasibilityTest::new(x, tol);
        for (i, &bounds) in self.bounds.iter().enumerate() {
            let row_value = self.rows.row_dot(i, x);
            let bound = clip(row_value, bounds);
            let terms = self.rows.row_terms(i, x);
            if !test.allows((row_value - bound).abs(), terms, bound)? {
                return Ok(false);
            }
        }
        Ok(!self.contradictory)
    }

    /// The ratio test over the rows. An equality does not block a direction that changes its value
    /// by no more than the rounding error of x.
    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        _: &[usize],
        mut max_step: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        let rounding = 64.0 * EPS * scaling::norm(x);
        for (i, &[lower, upper]) in self.bounds.iter().enumerate() {
            let slope = self.rows.row_dot(i, direction);
            if slope != 0.0 && (lower < upper || slope.abs() > rounding) {
                max_step = ((if slope > 0.0 { upper } else { lower } - self.rows.row_dot(i, x))
                    / slope)
                    .clamp(0.0, max_step);
            }
        }
        Ok(max_step)
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        for (i, (&bounds, &row_norm)) in self.bounds.iter().zip(&self.row_norms).enumerate() {
            // A contradictory zero row is passed on as 0 = 1.
            let bounds = if row_norm.is_nan() { [1.0; 2] } else { bounds };
            rows.add_divided(
                self.rows.row_entries(i),
                bounds,
                if row_norm > 0.0 { row_norm } else { 1.0 },
            );
        }
        true
    }
}

impl std::fmt::Debug for Polyhedron {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Polyhedron").field("shape", &self.rows.shape()).finish_non_exhaustive()
    }
}

/// Ax = b. Redundant rows are ordinary input.
#[derive(Debug)]
pub struct Affine(Polyhedron);

impl Affine {
    /// `a` is dense or sparse.
    ///
    /// # Errors
    ///
    /// Arguments that are misshapen or not finite, or rows that are inconsistent.
    pub fn new<'a>(a: impl Into<LinearMap<'a>>, b: impl Into<Input<'a>>) -> Result<Self> {
        let (a, b): (LinearMap<'a>, Input<'a>) = (a.into(), b.into());
        let rows = a.shape("A")?.0;
        let b = match b.scalar() {
            Some(b) => memory::filled(rows, crate::error::require_finite("b", b)?)?,
            None => crate::sets::set::read_finite_vector("b", b)?,
        };
        if b.len() != rows {
            return Err(Error::shape(
                "b",
                format!("has length {}, but A has {rows} rows", b.len()),
            ));
        }
        let equations = Polyhedron::new(a, ndarray::aview1(&b), ndarray::aview1(&b))?;
        // Inconsistent rows show only in a solve. So the origin is projected, unless that is slow.
        let is_quick = !equations.groups.iter().any(|(_, group)| group.is_iterative());
        let n = equations.rows.shape().1;
        if equations.contradictory
            || (is_quick
                && equations.project_in_place(
                    &mut memory::zeros(n)?,
                    &[n],
                    &mut Scratch::default(),
                )? == Status::Infeasible)
        {
            Err(Error::invalid("b", "makes the equations inconsistent, so the set is empty"))
        } else {
            Ok(Self(equations))
        }
    }
}

impl ConvexSet for Affine {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.0.project_in_place(x, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.0.differentiate(at, v, scratch)
    }

    fn space(&self) -> Space {
        self.0.space()
    }

    fn holds(&self, x: &[f64], shape: &[usize], tol: f64, scratch: &mut Scratch) -> Result<bool> {
        self.0.holds(x, shape, tol, scratch)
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
        self.0.project_weighted(x, weights, shape, scratch)
    }

    fn has_interior(&self) -> bool {
        false
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        self.0.linear_rows(rows)
    }
}
