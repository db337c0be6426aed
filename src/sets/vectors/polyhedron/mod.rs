//! lower ≤ Ax ≤ upper. Groups of variables that share no row are projected separately.

mod group;
mod row_action;

use std::sync::{Arc, Weak};

use self::group::Group;
use super::box_set::{clip, read_bounds};
use super::plane::Slack;
use crate::batch::Items;
use crate::error::Tuple;
use crate::linalg::{Components, scaling};
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory, parallel};
use crate::sets::{ConvexSet, LinearRows, Projected, Scratch, Space};
use crate::status::worse;
use crate::{Error, Input, LinearMap, Result, SparseMatrix, Status};

const GROUPS_PER_TASK: usize = 256;

/// lower ≤ Ax ≤ upper. Redundant rows and equalities are ordinary input.
pub struct Polyhedron {
    /// Of unit norm or zero.
    rows: SparseMatrix,
    bounds: Vec<[f64; 2]>,
    /// The norms that the rows had; NaN for a zero row that cannot hold.
    lengths: Vec<f64>,
    /// The variables, group after group.
    order: Vec<usize>,
    /// Each group with its number of variables.
    groups: Vec<(usize, Group)>,
    /// Whether a row of zeros cannot hold.
    contradictory: bool,
    /// Tells it from any other polyhedron that a scratch has met.
    identity: Arc<()>,
}

/// A polyhedron in the coordinates √w·x, kept while the weights stay.
#[derive(Default)]
struct Weighted {
    of: Weak<()>,
    weights: Vec<f64>,
    roots: Vec<f64>,
    polyhedron: Option<Polyhedron>,
}

impl Weighted {
    fn prepare(&mut self, of: &Polyhedron, weights: &[f64]) -> Result<Polyhedron> {
        let largest = scaling::largest(weights).unwrap_or(1.0);
        self.of = Arc::downgrade(&of.identity);
        memory::copy(weights, &mut self.weights)?;
        self.roots = memory::collect(weights.iter().map(|weight| (weight / largest).sqrt()))?;
        let entries = || of.rows.entries().map(|(i, j, value)| (i, j, value / self.roots[j]));
        Polyhedron::of_rows(
            SparseMatrix::from_entries(of.rows.shape(), entries)?,
            of.bounds.clone(),
        )
    }
}

impl Polyhedron {
    /// `a` is dense or sparse. Each bound is a scalar or has an entry for each row, and may be infinite.
    ///
    /// # Errors
    ///
    /// A matrix that is not finite or is an operator, or bounds that do not fit it or cross.
    pub fn new<'a>(
        a: impl Into<LinearMap<'a>>,
        lower: impl Into<Input<'a>>,
        upper: impl Into<Input<'a>>,
    ) -> Result<Self> {
        let rows = match a.into() {
            LinearMap::Dense(a) => Items::matrices("A", a)?.single()?.to_sparse()?,
            LinearMap::Sparse(a) => a.clone(),
            LinearMap::Operator(_) => {
                return Err(Error::invalid(
                    "A",
                    "must be a dense or sparse matrix, not an operator",
                ));
            }
        };
        rows.require_finite("A")?;
        let given = read_bounds(lower.into(), upper.into())?;
        let m = rows.shape().0;
        let Some(bounds) = given.broadcast(m) else {
            return Err(Error::shape(
                "the bounds",
                format!("have shape {}, but A has {m} rows", Tuple(given.shape())),
            ));
        };
        Self::of_rows(rows, bounds.to_vec())
    }

    pub(crate) fn of_rows(mut rows: SparseMatrix, mut bounds: Vec<[f64; 2]>) -> Result<Self> {
        let (m, n) = rows.shape();
        let mut contradictory = false;
        let mut lengths = memory::zeros(m)?;
        for (i, bounds) in bounds.iter_mut().enumerate() {
            let length = scaling::normalise(rows.row_values_mut(i));
            let is_impossible = length == 0.0 && (bounds[0] > 0.0 || bounds[1] < 0.0);
            contradictory |= is_impossible;
            lengths[i] = if is_impossible { f64::NAN } else { length };
            *bounds = if length == 0.0 {
                [f64::NEG_INFINITY, f64::INFINITY]
            } else {
                bounds.map(|bound| bound / length)
            };
        }
        let mut binding: Vec<usize> =
            (0..m).filter(|&i| bounds[i].iter().any(|bound| bound.is_finite())).collect();
        let labels = components(&rows, &binding)?;
        let label_of_row = |i: usize| labels[rows.row(i).0[0] as usize];
        binding.sort_by_key(|&i| label_of_row(i));
        let mut order: Vec<usize> = (0..n).filter(|&j| labels[j] != usize::MAX).collect();
        order.sort_by_key(|&j| labels[j]);

        let (mut groups, mut local): (_, Vec<usize>) = (Vec::new(), memory::zeros(n)?);
        for (variables, members) in order
            .chunk_by(|&a, &b| labels[a] == labels[b])
            .zip(binding.chunk_by(|&a, &b| label_of_row(a) == label_of_row(b)))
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
            groups.push((variables.len(), Group::new(part, limits)?));
            interrupt::poll(1024)?;
        }
        Ok(Self { rows, bounds, lengths, order, groups, contradictory, identity: Arc::default() })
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

/// For each variable the least variable joined to it by the rows `binding`; `usize::MAX` if it is in none.
fn components(rows: &SparseMatrix, binding: &[usize]) -> Result<Vec<usize>> {
    let mut components = Components::default();
    components.reset(rows.shape().1)?;
    let variables = |i: usize| rows.row_entries(i).map(|entry| entry.0);
    binding.iter().for_each(|&i| components.join(variables(i)));
    let mut labels = memory::filled(rows.shape().1, usize::MAX)?;
    binding.iter().flat_map(|&i| variables(i)).for_each(|j| labels[j] = components.root(j));
    Ok(labels)
}

impl ConvexSet for Polyhedron {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.contradictory {
            return Ok(Status::Infeasible);
        }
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

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|face, _| at.along_face(&self.rows, &self.bounds, v, face))
    }

    fn takes_weights(&self) -> bool {
        true
    }

    /// A plain projection in the coordinates √w·x.
    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.contradictory {
            return Ok(Status::Infeasible);
        }
        scratch.with(|kept: &mut Weighted, scratch| {
            let stretched = match kept.polyhedron.take() {
                Some(stretched)
                    if kept.weights == weights
                        && kept.of.ptr_eq(&Arc::downgrade(&self.identity)) =>
                {
                    stretched
                }
                _ => kept.prepare(self, weights)?,
            };
            x.iter_mut().zip(&kept.roots).for_each(|(x, root)| *x *= root);
            let status = kept.polyhedron.insert(stretched).project_in_place(x, shape, scratch)?;
            x.iter_mut().zip(&kept.roots).for_each(|(x, root)| *x /= root);
            Ok(status)
        })
    }

    fn space(&self) -> Space {
        Space::Vectors(Some(self.rows.shape().1))
    }

    /// Each row answers for itself.
    fn holds(&self, x: &[f64], _: &[usize], tol: f64, _: &mut Scratch) -> Result<bool> {
        let mut slack = Slack::new(x, tol);
        for (i, &bounds) in self.bounds.iter().enumerate() {
            let height = self.rows.row_dot(i, x);
            let bound = clip(height, bounds);
            let terms = self.rows.row_entries(i).map(|(j, value)| (value * x[j]).abs()).sum();
            if !slack.covers((height - bound).abs(), terms, bound)? {
                return Ok(false);
            }
        }
        Ok(!self.contradictory)
    }

    fn longest_step(
        &self,
        x: &[f64],
        direction: &[f64],
        _: &[usize],
        mut most: f64,
        _: &mut Scratch,
    ) -> Result<f64> {
        let rounding = 64.0 * EPS * scaling::norm(x);
        for (i, &[lower, upper]) in self.bounds.iter().enumerate() {
            let rise = self.rows.row_dot(i, direction);
            if rise != 0.0 && (lower < upper || rise.abs() > rounding) {
                most = ((if rise > 0.0 { upper } else { lower } - self.rows.row_dot(i, x)) / rise)
                    .clamp(0.0, most);
            }
        }
        Ok(most)
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        for (i, (&bounds, &length)) in self.bounds.iter().zip(&self.lengths).enumerate() {
            let bounds = if length.is_nan() { [1.0; 2] } else { bounds };
            rows.add_divided(
                self.rows.row_entries(i),
                bounds,
                if length > 0.0 { length } else { 1.0 },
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
            None => crate::sets::set::parameter("b", b)?,
        };
        if b.len() != rows {
            return Err(Error::shape(
                "b",
                format!("has length {}, but A has {rows} rows", b.len()),
            ));
        }
        let equations = Polyhedron::new(a, ndarray::aview1(&b), ndarray::aview1(&b))?;
        // A contradiction shows only in a solve.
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
