//! The projection as a flow problem on a complete bipartite graph, and its dual iterate.
//!
//! The *nodes* are the m rows and then the n columns. With the lower bounds subtracted, the entry
//! (i, j) is an edge whose *flow* lies between zero and a capacity hᵢⱼ. For multipliers u and v,
//! let zᵢⱼ = xᵢⱼ − uᵢ − vⱼ. The flow is then yᵢⱼ = clip(kᵢⱼzᵢⱼ, 0, hᵢⱼ), where the *slope* kᵢⱼ is 1
//! for the projection and less during continuation. An edge is *free* if its flow is not clipped.
//! The *excess* of a node is the sum of its flows less its margin.
//!
//! Each change of u and v is subtracted from Z itself, and u and v are never stored. So the flows
//! keep their relative accuracy however far away X was.

use pulp::Simd;

use super::laplacian::{Edge, Laplacian};
use crate::Result;
use crate::linalg::vector::clip;
use crate::numerics::compensated::two_sum;
use crate::runtime::simd::arch;
use crate::runtime::{interrupt, memory};

/// Vectors have an entry for each node, and matrices are in row-major order.
#[derive(Default)]
pub(super) struct Network {
    /// The numbers m and n of rows and columns.
    pub shape: [usize; 2],
    /// The margins, scaled by a power of two that brings the largest between 1 and 2.
    pub margins: Vec<f64>,
    /// The matrix H in the unit of the margins, or one row of it if all rows are equal.
    pub capacities: Vec<f64>,
    /// The margin that may go unmet before the problem counts as infeasible.
    pub slack: f64,
    /// The longest shift of u and v whose rounding is harmless to the entries of Z that matter.
    pub reach: f64,
    /// The slope of the projection itself. It is 1 unless Z needs a larger unit than the margins.
    pub full_slope: f64,
    /// The slope of an edge is the lesser of these at its two nodes.
    pub slopes: Vec<f64>,
    pub z: Vec<f64>,
    pub excess: Vec<f64>,
    /// What rounding has taken from each entry of `excess`.
    pub errors: Vec<f64>,
}

impl Network {
    /// Row i of Z and of H.
    #[inline(always)]
    pub fn row(&self, i: usize) -> [&[f64]; 2] {
        let n = self.shape[1];
        [&self.z[i * n..][..n], row_of(&self.capacities, n, i)]
    }

    /// 1 for a row and −1 for a column. Adding these signs to u and v leaves Z as it is.
    #[inline(always)]
    pub fn sign(&self, node: usize) -> f64 {
        if node < self.shape[0] { 1.0 } else { -1.0 }
    }

    /// Sets the excess, and makes `free` the graph of the free edges, weighted by their slopes.
    ///
    /// The sums are compensated. So the flows within a group of nodes cancel from the signed sum of
    /// its excess, and leave no rounding error for a much smaller edge to carry.
    pub fn measure(&mut self, free: &mut Laplacian) -> Result<()> {
        measure(self, free, None)
    }

    /// Sets Z to what `origin` becomes when `step` is added to u and v, and measures it.
    pub fn measure_step(
        &mut self,
        origin: &[f64],
        step: &[f64],
        free: &mut Laplacian,
    ) -> Result<()> {
        measure(self, free, Some([origin, step]))
    }
}

/// Takes the step, if there is one, and sums the flows, in a single pass over Z.
#[pulp::with_simd(measure = arch())]
#[inline(always)]
fn measure_with<'a, S: Simd>(
    _simd: S,
    network: &'a mut Network,
    free: &'a mut Laplacian,
    origin_and_step: Option<[&'a [f64]; 2]>,
) -> Result<()> {
    const BITS: usize = u64::BITS as usize;
    let Network { shape: [m, n], margins, capacities, slopes, z, excess, errors, .. } = network;
    let (m, n) = (*m, *n);
    for sums in [&mut *excess, errors, &mut free.degrees] {
        memory::refill(sums, m + n, 0.0)?;
    }
    excess.iter_mut().zip(margins.iter()).for_each(|(sum, margin)| *sum = -margin);
    let (row_sums, column_sums) = excess.split_at_mut(m);
    let (row_errors, column_errors) = errors.split_at_mut(m);
    let (row_degrees, column_degrees) = free.degrees.split_at_mut(m);
    let (row_slopes, column_slopes) = slopes.split_at(m);
    // Equal lengths spare the inner loop its bounds checks, and a local vector its reloads.
    let (column_sums, column_errors) = (&mut column_sums[..n], &mut column_errors[..n]);
    let (column_degrees, column_slopes) = (&mut column_degrees[..n], &column_slopes[..n]);
    let mut edges = std::mem::take(&mut free.edges);
    edges.clear();
    for (i, &row_slope) in row_slopes.iter().enumerate() {
        let row = &mut z[i * n..][..n];
        if let Some([origin, step]) = origin_and_step {
            let u = step[i];
            for ((z, origin), v) in row.iter_mut().zip(&origin[i * n..]).zip(&step[m..]) {
                *z = origin - (u + v);
            }
        }
        let capacities = row_of(capacities, n, i);
        memory::reserve(&mut edges, n)?;
        let (mut sum, mut degree) = ([row_sums[i], 0.0], 0.0);
        // Most entries have no flow. A mask of the others is found by vector instructions.
        for (group, entries) in row.chunks(BITS).enumerate() {
            let mut nonnegative = 0;
            for (k, &z) in entries.iter().enumerate() {
                nonnegative |= u64::from(z >= 0.0) << k;
            }
            while nonnegative != 0 {
                let j = group * BITS + nonnegative.trailing_zeros() as usize;
                nonnegative &= nonnegative - 1;
                let (slope, capacity) = (lesser(row_slope, column_slopes[j]), capacities[j]);
                let unclipped = slope * row[j];
                if unclipped <= capacity && capacity > 0.0 {
                    edges.push(Edge::new(i, m + j, slope));
                    degree += slope;
                    column_degrees[j] += slope;
                }
                let flow = lesser(unclipped, capacity);
                sum = add(sum, flow);
                [column_sums[j], column_errors[j]] = add([column_sums[j], column_errors[j]], flow);
            }
        }
        ([row_sums[i], row_errors[i]], row_degrees[i]) = (sum, degree);
    }
    free.edges = edges;
    for (sum, error) in excess.iter_mut().zip(errors) {
        (*sum, *error) = two_sum(*sum, *error);
    }
    interrupt::poll(8 * m * n)
}

/// Row i of a matrix with n columns, which may be stored as one row for all.
#[inline(always)]
fn row_of(matrix: &[f64], n: usize, i: usize) -> &[f64] {
    &matrix[if matrix.len() == n { 0 } else { i * n }..][..n]
}

/// Adds a term to a sum that is kept with its rounding error.
#[inline(always)]
pub(super) fn add([sum, error]: [f64; 2], term: f64) -> [f64; 2] {
    let (sum, rounding) = two_sum(sum, term);
    [sum, error + rounding]
}

/// The flow of an edge.
#[inline(always)]
pub(super) fn flow(z: f64, slope: f64, capacity: f64) -> f64 {
    clip(slope * z, [0.0, capacity])
}

/// The minimum of two numbers that are not NaN, in one instruction.
#[inline(always)]
pub(super) fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// Returns the length of the shortest prefix of `items`, in the order of increasing `key`, that
/// `suffices`, or the whole length if none does. The prefix is moved to the front, with its largest
/// key last. Every prefix that is longer than a sufficient one must suffice too.
///
/// This is bisection by selection, which takes linear time if the prefix is short.
pub(super) fn shortest_prefix<T>(
    items: &mut [T],
    key: impl Fn(&T) -> f64,
    suffices: impl Fn(&[T]) -> bool,
) -> usize {
    let (mut low, mut high) = (0, items.len());
    while low < high {
        let middle = low.midpoint(high - 1).min(8 * low + 3);
        items[low..high].select_nth_unstable_by(middle - low, |a, b| key(a).total_cmp(&key(b)));
        if suffices(&items[..=middle]) { high = middle } else { low = middle + 1 }
    }
    items.len().min(low + 1)
}
