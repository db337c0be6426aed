//! All pairs (i, j) of a batch of ellipsoids whose distance is at most `within`.
//!
//! Each ellipsoid gets an axis-aligned bounding box, widened by within/2. A bounding volume
//! hierarchy finds the boxes that overlap (the broad phase), and the distance solvers decide those
//! pairs (the narrow phase).
//!
//! The tree splits at the median of the centres, so its depth is logarithmic however they are
//! distributed, and a large shape widens only the boxes on its own path from the root.

use std::ops::Range;

use ndarray::Array2;

use super::dispatch::PairSolvers;
use super::driver::require_decided;
use super::pair::{PairAnswer, PairSettings, Question};
use super::shape::record::Frames;
use super::{DistanceOptions, Ellipsoid};
use crate::error::{Tuple, require_not_negative};
use crate::linalg::scaling;
use crate::numerics::lanes::MOST_LANES;
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, memory, parallel, progress};
use crate::{Error, NanPolicy, Result};

/// The ellipsoids in one leaf of the tree. The last leaf may have fewer.
const LEAF_SIZE: usize = 8;
/// The leaves whose neighbours one parallel task finds.
const LEAVES_PER_TASK: usize = 16;

/// The pairs (i, j) with i < j, in order, whose distance is at most `within`, as a (k, 2) array.
/// Missing items under [`NanPolicy::Propagate`] are in no pair.
///
/// # Errors
///
/// A batch that has not exactly one axis, or a `within` that is out of range.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let centers = array![[0.0, 0.0], [5.0, 0.0], [1.0, 0.0]];
/// let circles = nearpoint::Ellipsoid::from_axes(&centers, &[1.0, 1.0], None)?;
/// assert_eq!(nearpoint::close_pairs(&circles, 0.0, &Default::default())?, array![[0, 2]]);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn close_pairs(
    ellipsoids: &Ellipsoid,
    within: f64,
    options: &DistanceOptions,
) -> Result<Array2<usize>> {
    if ellipsoids.shape().len() != 1 {
        return Err(Error::shape(
            "ellipsoids",
            format!("must be a batch with one axis, but has shape {}", Tuple(ellipsoids.shape())),
        ));
    }
    require_not_negative("within", within)?;
    let frames = ellipsoids.frames()?;
    let n = ellipsoids.dimension();
    let settings = PairSettings::new(
        if within == 0.0 { Question::Intersects } else { Question::Distance },
        options,
        n,
    )?;
    let tree = BoxTree::new(frames, n, within, options.nan_policy)?;
    let mut found: Vec<Vec<[usize; 2]>> =
        memory::filled(tree.leaves().div_ceil(LEAVES_PER_TASK), Vec::new())?;
    parallel::for_each_with(found.iter_mut().enumerate(), |solvers, (task, found)| {
        progress::items(task * LEAVES_PER_TASK * LEAF_SIZE, frames.len());
        let mut narrow_phase = NarrowPhase {
            frames,
            settings: &settings,
            within,
            solvers,
            found,
            waiting: [[0; 2]; MOST_LANES],
            len: 0,
        };
        for leaf in task * LEAVES_PER_TASK..tree.leaves().min((task + 1) * LEAVES_PER_TASK) {
            tree.visit(leaf, 0, 0..tree.leaves(), &mut narrow_phase)?;
        }
        narrow_phase.flush()
    })?;
    progress::items(frames.len(), frames.len());
    sorted(&found, frames.len())
}

/// Merges the pairs that the tasks found, in lexicographic order. It is a counting sort on the
/// first index, which is below `items`, and then a sort of each short run with equal first index.
fn sorted(found: &[Vec<[usize; 2]>], items: usize) -> Result<Array2<usize>> {
    let mut next: Vec<usize> = memory::zeros(items + 1)?;
    found.iter().flatten().for_each(|pair| next[pair[0] + 1] += 1);
    (0..items).for_each(|i| next[i + 1] += next[i]);
    let mut pairs: Vec<[usize; 2]> = memory::zeros(next[items])?;
    for task in found {
        for &pair in task {
            pairs[next[pair[0]]] = pair;
            next[pair[0]] += 1;
        }
        interrupt::poll(16 * task.len())?;
    }
    for run in pairs.chunk_by_mut(|a, b| a[0] == b[0]) {
        run.sort_unstable();
        interrupt::poll(64 * run.len())?;
    }
    Ok(Array2::from(pairs))
}

/// Decides candidate pairs as soon as they fill the SIMD lanes, so that no list of all the
/// candidates is ever stored.
struct NarrowPhase<'a> {
    frames: Frames<'a>,
    settings: &'a PairSettings,
    within: f64,
    solvers: &'a mut PairSolvers,
    /// The pairs that are within the distance.
    found: &'a mut Vec<[usize; 2]>,
    /// The candidates that are not yet decided, of which there are `len`.
    waiting: [[usize; 2]; MOST_LANES],
    len: usize,
}

impl NarrowPhase<'_> {
    fn push(&mut self, i: usize, j: usize) -> Result<()> {
        self.waiting[self.len] = [i.min(j), i.max(j)];
        self.len += 1;
        if self.len == MOST_LANES { self.flush() } else { Ok(()) }
    }

    /// Decides the waiting candidates. A pair that its bounds leave undecided is an error.
    fn flush(&mut self) -> Result<()> {
        let len = std::mem::take(&mut self.len);
        let waiting = self.waiting;
        if len == 0 {
            return Ok(());
        }
        interrupt::poll(4096)?;
        let frames = self.frames;
        let records = |lane: usize| waiting[lane].map(|item| frames.record(item));
        let pair = |lane: usize| Ok(Some(waiting[lane].map(|item| frames.get(item))));
        self.solvers.solve_group(
            (len, frames.get(0).center.len(), self.settings),
            Some(records),
            pair,
            |lane, answer| {
                let Some(&PairAnswer { summary, .. }) = answer else { return Ok(()) };
                // A pair at exactly that distance counts, whichever way it was rounded.
                let threshold = || {
                    let axes = waiting[lane].iter().flat_map(|&item| frames.get(item).semi_axes);
                    self.within + 8.0 * EPS * (self.within + axes.sum::<f64>())
                };
                if summary.intersecting || (self.within > 0.0 && summary.distance <= threshold()) {
                    memory::resize(self.found, self.found.len() + 1, waiting[lane])?;
                } else if summary.lower_bound <= self.within {
                    require_decided(summary.evidence.status)
                        .map_err(|error| error.at(waiting[lane].to_vec()))?;
                }
                Ok(())
            },
        )
    }
}

/// A binary tree of axis-aligned boxes in n dimensions. A box is stored as its n lower bounds and
/// then its n upper bounds.
struct BoxTree {
    n: usize,
    /// The items in the order of the leaves.
    order: Vec<usize>,
    /// Their boxes, in that order.
    boxes: Vec<f64>,
    /// The boxes of the nodes in preorder: a node, its lower subtree, and then its upper subtree.
    nodes: Vec<f64>,
    /// The box around each leaf.
    leaf_boxes: Vec<f64>,
}

/// Whether two boxes intersect. The test for three dimensions has no branches.
#[inline]
fn overlap(first: &[f64], second: &[f64]) -> bool {
    match (first, second) {
        (&[a, b, c, d, e, f], &[g, h, i, j, k, l]) => {
            (a <= j) & (b <= k) & (c <= l) & (g <= d) & (h <= e) & (i <= f)
        }
        _ => (0..first.len() / 2).all(|i| {
            first[i] <= second[i + first.len() / 2] && second[i] <= first[i + first.len() / 2]
        }),
    }
}

/// Sets `out` to the smallest box around `boxes`, of which there is at least one.
fn enclose(boxes: &[f64], out: &mut [f64]) {
    let n = out.len() / 2;
    out.copy_from_slice(&boxes[..2 * n]);
    for inner in boxes.chunks_exact(2 * n) {
        for i in 0..n {
            (out[i], out[n + i]) = (out[i].min(inner[i]), out[n + i].max(inner[n + i]));
        }
    }
}

impl BoxTree {
    /// Builds the tree of all items that are not missing. Along coordinate i, the ellipsoid {c + Lz
    /// : ‖z‖ ≤ 1} extends from cᵢ by the norm of row i of L.
    fn new(frames: Frames<'_>, n: usize, within: f64, policy: NanPolicy) -> Result<Self> {
        let mut keyed: Vec<(f64, usize)> = memory::filled(frames.len(), (0.0, 0))?;
        keyed.iter_mut().enumerate().for_each(|(item, entry)| entry.1 = item);
        if let Some(item) = (0..frames.len())
            .find(|&item| policy == NanPolicy::Raise && frames.get(item).is_missing())
        {
            return Err(Error::NonFinite {
                argument: "ellipsoids",
                index: vec![item],
                value: f64::NAN,
            });
        }
        keyed.retain(|&(_, item)| !frames.get(item).is_missing());
        let mut centers = memory::zeros(frames.len() * n)?;
        centers
            .chunks_mut(n)
            .enumerate()
            .for_each(|(item, center)| center.copy_from_slice(frames.get(item).center));
        arrange(&mut keyed, &centers, n)?;

        let (order, leaves): (Vec<usize>, _) =
            (keyed.iter().map(|entry| entry.1).collect(), keyed.len().div_ceil(LEAF_SIZE));
        let mut boxes = memory::zeros(order.len() * 2 * n)?;
        let mut extents = vec![0.0; n];
        for (bounds, &item) in boxes.chunks_mut(2 * n).zip(&order) {
            let frame = frames.get(item);
            // The second term keeps rounding from hiding a pair that the narrow phase would accept.
            let margin = 0.5 * within + 4e-12 * (frame.longest() + within);
            for i in 0..n {
                (0..n).for_each(|k| extents[k] = frame.semi_axes[k] * frame.axes[k * n + i]);
                let half = scaling::norm(&extents) + margin;
                bounds[i] = (frame.center[i] - half).next_down();
                bounds[n + i] = (frame.center[i] + half).next_up();
            }
            interrupt::poll(16 * n * n)?;
        }
        let mut tree = Self {
            n,
            order,
            boxes,
            nodes: memory::zeros(leaves * 4 * n)?,
            leaf_boxes: memory::zeros(leaves * 2 * n)?,
        };
        tree.boxes
            .chunks(LEAF_SIZE * 2 * n)
            .zip(tree.leaf_boxes.chunks_mut(2 * n))
            .for_each(|(boxes, out)| enclose(boxes, out));
        if leaves > 0 {
            tree.fit(0, 0..leaves);
        }
        Ok(tree)
    }

    fn leaves(&self) -> usize {
        self.order.len().div_ceil(LEAF_SIZE)
    }

    /// The index and the leaves of each child of `node`. A subtree of k leaves has 2k − 1 nodes.
    fn halves(node: usize, leaves: &Range<usize>) -> [(usize, Range<usize>); 2] {
        let middle = leaves.start + leaves.len() / 2;
        [(node + 1, leaves.start..middle), (node + 2 * (middle - leaves.start), middle..leaves.end)]
    }

    /// Computes the boxes of `node`, which spans `leaves`, and of all its descendants.
    fn fit(&mut self, node: usize, leaves: Range<usize>) {
        let width = 2 * self.n;
        enclose(
            &self.leaf_boxes[leaves.start * width..leaves.end * width],
            &mut self.nodes[node * width..][..width],
        );
        if leaves.len() > 1 {
            Self::halves(node, &leaves)
                .into_iter()
                .for_each(|(node, leaves)| self.fit(node, leaves));
        }
    }

    /// Passes to the narrow phase each pair with overlapping boxes that consists of an item of
    /// `leaf` and a later item under `node`, which spans `leaves`.
    fn visit(
        &self,
        leaf: usize,
        node: usize,
        leaves: Range<usize>,
        narrow_phase: &mut NarrowPhase<'_>,
    ) -> Result<()> {
        let width = 2 * self.n;
        let node_box = &self.nodes[node * width..][..width];
        if leaves.end <= leaf || !overlap(&self.leaf_boxes[leaf * width..][..width], node_box) {
            return Ok(());
        }
        if leaves.len() > 1 {
            return Self::halves(node, &leaves)
                .into_iter()
                .try_for_each(|(node, leaves)| self.visit(leaf, node, leaves, narrow_phase));
        }
        let members = |leaf: usize| leaf * LEAF_SIZE..self.order.len().min((leaf + 1) * LEAF_SIZE);
        let item_box = |position: usize| &self.boxes[position * width..][..width];
        for i in members(leaf).filter(|&i| overlap(item_box(i), node_box)) {
            for j in members(leaves.start).filter(|&j| j > i && overlap(item_box(i), item_box(j))) {
                narrow_phase.push(self.order[i], self.order[j])?;
            }
        }
        interrupt::poll(LEAF_SIZE * LEAF_SIZE * width)
    }
}

/// Orders `items` as in a k-d tree: it splits them at the median along the coordinate in which the
/// centres spread most, rounded to whole leaves, and recurses. An entry is (sort key, item).
fn arrange(items: &mut [(f64, usize)], centers: &[f64], n: usize) -> Result<()> {
    if items.len() <= LEAF_SIZE {
        return Ok(());
    }
    // The spread is mainly the distance from the second to the eighth of nine sampled values, so
    // that a few outliers do not decide the coordinate.
    let spread = |axis: usize| {
        let mut sample: [f64; 9] =
            std::array::from_fn(|k| centers[items[k * (items.len() - 1) / 8].1 * n + axis]);
        sample.sort_unstable_by(f64::total_cmp);
        sample[7] - sample[1] + 1e-3 * (sample[8] - sample[0])
    };
    let axis = (0..n)
        .map(|axis| (spread(axis), axis))
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(0, |widest| widest.1);
    items.iter_mut().for_each(|entry| entry.0 = centers[entry.1 * n + axis]);
    let middle = items.len().div_ceil(LEAF_SIZE) / 2 * LEAF_SIZE;
    items.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0));
    interrupt::poll(32 * items.len())?;
    let (lower, upper) = items.split_at_mut(middle);
    arrange(lower, centers, n)?;
    arrange(upper, centers, n)
}
