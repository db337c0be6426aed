//! Sets with one scalar that differs from item to item of a batch.
//!
//! The scalar is the total of a simplex, the radius of a ball or an ℓ1 ball, or the b of a·x ≤ b or
//! a·x = b. Each item is projected by the ordinary set with its own scalar. [`PerItem`] is the
//! public set, which as a [`ConvexSet`] takes the rows of one array as its items. [`VaryingSet`]
//! gives the batch functions the set of each item, also where a `PerItem` is a member of an
//! intersection.

use std::any::Any;
use std::sync::Arc;

use ndarray::ArrayD;

use crate::batch::{Batch, Items, read_whole, shaped};
use crate::error::require_not_negative;
use crate::sets::set::{Form, project_in_norm};
use crate::sets::{
    Ball, ConvexSet, Halfspace, Hyperplane, Intersection, L1Ball, Projected, Scratch, Simplex,
    Space,
};
use crate::status::worse;
use crate::{Error, Input, Result, Status};

/// A simplex, ball or plane with a scalar for each item, which broadcasts with the batch of points.
/// In a minimisation, the items are the rows of the unknown array.
///
/// ```
/// use nearpoint::{NanPolicy, sets};
///
/// let simplices = sets::PerItem::simplex(&[1.0, 4.0])?;
/// let nearest = sets::project(&simplices, &[0.0, 0.0], NanPolicy::Raise)?;
/// assert_eq!(nearest.x, ndarray::array![[0.5, 0.5], [2.0, 2.0]].into_dyn());
/// # Ok::<(), nearpoint::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct PerItem {
    /// The set, with a placeholder for its scalar.
    item_set: ItemSet,
    /// The name of the scalar, for error messages.
    name: &'static str,
    /// The scalar of each item.
    values: ArrayD<f64>,
}

/// The set of one item.
#[derive(Clone, Debug)]
enum ItemSet {
    Simplex(Simplex),
    L1Ball(L1Ball),
    Ball(Ball),
    Halfspace(Halfspace),
    Hyperplane(Hyperplane),
}

impl ItemSet {
    /// Replaces the total, the radius or b.
    fn set(&mut self, value: f64) {
        match self {
            Self::Simplex(simplex) => simplex.total = value,
            Self::L1Ball(ball) => ball.radius = value,
            Self::Ball(ball) => ball.set_radius(value),
            Self::Halfspace(Halfspace(plane)) | Self::Hyperplane(Hyperplane(plane)) => {
                plane.offset = value / plane.length
            }
        }
    }

    fn get(&self) -> &dyn ConvexSet {
        match self {
            Self::Simplex(set) => set,
            Self::L1Ball(set) => set,
            Self::Ball(set) => set,
            Self::Halfspace(set) => set,
            Self::Hyperplane(set) => set,
        }
    }

    /// A copy of the set that can be a member of an intersection.
    fn shared(&self) -> Arc<dyn ConvexSet> {
        match self.clone() {
            Self::Simplex(set) => Arc::new(set),
            Self::L1Ball(set) => Arc::new(set),
            Self::Ball(set) => Arc::new(set),
            Self::Halfspace(set) => Arc::new(set),
            Self::Hyperplane(set) => Arc::new(set),
        }
    }
}

impl PerItem {
    /// A [`Simplex`] for each total.
    ///
    /// # Errors
    ///
    /// A total that is negative or not finite.
    pub fn simplex<'a>(total: impl Into<Input<'a>>) -> Result<Self> {
        Self::new(ItemSet::Simplex(Simplex::new(1.0)?), "total", total.into())
    }

    /// An [`L1Ball`] for each radius.
    ///
    /// # Errors
    ///
    /// A radius that is negative or not finite.
    pub fn l1_ball<'a>(radius: impl Into<Input<'a>>) -> Result<Self> {
        Self::new(ItemSet::L1Ball(L1Ball::new(1.0)?), "radius", radius.into())
    }

    /// A [`Ball`] for each radius, around one centre.
    ///
    /// # Errors
    ///
    /// Those of [`Ball::new`].
    pub fn ball<'a>(center: impl Into<Input<'a>>, radius: impl Into<Input<'a>>) -> Result<Self> {
        Self::new(ItemSet::Ball(Ball::new(center, 1.0)?), "radius", radius.into())
    }

    /// A [`Halfspace`] for each b, with one normal.
    ///
    /// # Errors
    ///
    /// Those of [`Halfspace::new`].
    pub fn halfspace<'a>(a: impl Into<Input<'a>>, b: impl Into<Input<'a>>) -> Result<Self> {
        Self::new(ItemSet::Halfspace(Halfspace::new(a, 0.0)?), "b", b.into())
    }

    /// A [`Hyperplane`] for each b, with one normal.
    ///
    /// # Errors
    ///
    /// Those of [`Hyperplane::new`].
    pub fn hyperplane<'a>(a: impl Into<Input<'a>>, b: impl Into<Input<'a>>) -> Result<Self> {
        Self::new(ItemSet::Hyperplane(Hyperplane::new(a, 0.0)?), "b", b.into())
    }

    /// Reads the scalars, and checks that totals and radii are not negative.
    fn new(item_set: ItemSet, name: &'static str, given: Input<'_>) -> Result<Self> {
        let batch = Batch::of_shape(given.shape().to_vec());
        let values = read_whole(name, given)?;
        if !matches!(item_set, ItemSet::Halfspace(_) | ItemSet::Hyperplane(_)) {
            for (item, &value) in values.iter().enumerate() {
                require_not_negative(name, value).map_err(|error| error.at(batch.index(item)))?;
            }
        }
        Ok(Self { item_set, name, values: shaped(values, &batch.shape, &[])? })
    }

    /// Calls `work` with the index and the set of each row of an array of this shape. Returns the
    /// worst status.
    pub(crate) fn each_row(
        &self,
        shape: &[usize],
        mut work: impl FnMut(usize, &dyn ConvexSet) -> Result<Status>,
    ) -> Result<Status> {
        let values = shape.split_last().and_then(|(_, batch)| self.values.broadcast(batch));
        let values =
            values.ok_or_else(|| Error::shape(self.name, "does not broadcast to the rows of x"))?;
        self.item_set.get().space().check("x", shape)?;
        let mut item_set = self.item_set.clone();
        values.iter().enumerate().try_fold(Status::Converged, |status, (row, &value)| {
            item_set.set(value);
            Ok(worse(status, work(row, item_set.get())?))
        })
    }

    /// Projects each row of x onto its own set.
    fn project_rows(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let n = shape.last().copied().unwrap_or(1);
        self.each_row(shape, |row, set| {
            let weights = weights.map(|weights| &weights[row * n..][..n]);
            project_in_norm(set, &mut x[row * n..][..n], weights, &[n], scratch)
        })
    }
}

impl ConvexSet for PerItem {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project_rows(x, None, shape, scratch)
    }

    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let point = &at.shape[at.shape.len().saturating_sub(1)..];
        let n = point.iter().product();
        self.each_row(at.shape, |row, set| {
            set.differentiate(at.part(row * n, point), &mut v[row * n..][..n], scratch)
        })
    }

    fn takes_weights(&self) -> bool {
        self.item_set.get().takes_weights()
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project_rows(x, Some(weights), shape, scratch)
    }

    fn space(&self) -> Space {
        let n = if let Space::Vectors(Some(n)) = self.item_set.get().space() { n } else { 1 };
        Space::Arrays([self.values.shape(), &[n]].concat())
    }

    fn extent(&self) -> f64 {
        self.item_set.get().extent()
    }

    fn has_interior(&self) -> bool {
        self.item_set.get().has_interior()
    }
}

fn as_per_item(set: &dyn ConvexSet) -> Option<&PerItem> {
    (set as &dyn Any).downcast_ref()
}

/// Any set, split into the members that differ from item to item of a batch and those that do not.
pub(crate) struct VaryingSet<'a> {
    /// The set as it was given. It is every item's set if `parts` is empty.
    whole: &'a dyn ConvexSet,
    /// The members that differ from item to item.
    parts: Vec<&'a PerItem>,
    /// The scalars of each of `parts`.
    pub scalars: Vec<Items<'a>>,
    /// The members that all items share.
    others: Vec<Arc<dyn ConvexSet>>,
    /// An item's set with placeholders for the scalars, if the set varies.
    typical: Option<Arc<dyn ConvexSet>>,
}

/// One thread's copy of an item's set.
#[derive(Default)]
pub(crate) struct CurrentSet {
    /// The varying members, with the current item's scalars.
    parts: Vec<ItemSet>,
    /// Their intersection with the shared members, which is rebuilt for each item.
    all: Option<Intersection>,
}

impl<'a> VaryingSet<'a> {
    /// The same set for every item.
    pub fn fixed(whole: &'a dyn ConvexSet) -> Self {
        Self { whole, parts: Vec::new(), scalars: Vec::new(), others: Vec::new(), typical: None }
    }

    /// Finds the [`PerItem`] sets in `whole`: itself, or the members of an intersection.
    pub fn new(whole: &'a dyn ConvexSet) -> Result<Self> {
        let mut varying = Self::fixed(whole);
        varying.parts.extend(as_per_item(whole));
        if let Form::Intersection { members, .. } = whole.form() {
            for member in members {
                match as_per_item(&**member) {
                    Some(part) => varying.parts.push(part),
                    None => varying.others.push(member.clone()),
                }
            }
        }
        // If another member holds matrices, a point is a matrix. The scalars then belong to its
        // rows, and the set is the same for every item of the batch.
        if varying.others.iter().any(|other| other.space().ndim() > 1) {
            varying.parts.clear();
        }
        varying.scalars = varying
            .parts
            .iter()
            .map(|part| Items::scalars(part.name, (&part.values).into()))
            .collect();
        varying.typical = match (&varying.parts[..], &varying.others[..]) {
            ([], _) => None,
            ([only], []) => Some(only.item_set.shared()),
            (parts, others) => {
                Some(Arc::new(intersect(parts.iter().map(|part| &part.item_set), others)?))
            }
        };
        Ok(varying)
    }

    /// A set with the same space and the same methods as every item's set.
    pub fn typical(&self) -> &dyn ConvexSet {
        self.typical.as_deref().unwrap_or(self.whole)
    }

    /// The set of this item. If the set varies, it is built in `current`.
    #[inline]
    pub fn at<'b>(&'b self, item: usize, current: &'b mut CurrentSet) -> Result<&'b dyn ConvexSet> {
        if self.parts.is_empty() {
            return Ok(self.whole);
        }
        if current.parts.is_empty() {
            current.parts.extend(self.parts.iter().map(|part| part.item_set.clone()));
        }
        for (item_set, scalars) in current.parts.iter_mut().zip(&self.scalars) {
            let mut value = [0.0];
            scalars.read(item, &mut value);
            item_set.set(value[0]);
        }
        Ok(match (&current.parts[..], &self.others[..]) {
            ([only], []) => only.get(),
            (parts, others) => current.all.insert(intersect(parts.iter(), others)?),
        })
    }
}

/// The intersection of an item's own sets with the shared ones.
fn intersect<'a>(
    parts: impl Iterator<Item = &'a ItemSet>,
    others: &[Arc<dyn ConvexSet>],
) -> Result<Intersection> {
    Intersection::new(parts.map(ItemSet::shared).chain(others.iter().cloned()).collect())
}
