//! The steps of the dual in the null space of its Hessian.
//!
//! The *imbalance* of a connected component of the free edges is the excess of its rows less that
//! of its columns. No flow within the component changes it, so Newton's method cannot remove it.
//! Instead, t is added to u and subtracted from v throughout the component. That changes only the
//! edges that leave it, and an exact line search finds the t at which they carry the imbalance.
//! This is the multi-node step of the relaxation method of Bertsekas for network flows.
//!
//! If those edges cannot carry the imbalance even at their bounds, the component is a cut which
//! proves that no matrix meets the constraints.

use super::laplacian::Laplacian;
use super::network::{Network, add, flow, lesser, shortest_prefix};
use crate::Result;
use crate::linalg::sparse::components::Components;
use crate::numerics::tolerances::{ATTAINABLE, ROUNDING};
use crate::runtime::{interrupt, memory};

/// What one pass over the components found.
#[derive(PartialEq)]
pub(super) enum Balance {
    /// Every imbalance is at the level of rounding, and nothing was changed.
    Holds,
    /// Some components were moved, so the network must be measured again.
    Improved,
    Impossible,
}

/// An edge that leaves a component. After a shift by t, the part of the imbalance that it carries
/// is clip(slope·(t − gap), 0, capacity).
struct Crossing {
    gap: f64,
    slope: f64,
    capacity: f64,
    /// The node outside the component.
    neighbour: usize,
}

/// Sums over one component.
#[derive(Clone, Copy, Default)]
struct Totals {
    nodes: usize,
    margins: f64,
    /// A sum and its rounding error.
    imbalance: [f64; 2],
    /// Whether the shift of another component has changed the imbalance since it was summed.
    is_outdated: bool,
}

impl Totals {
    fn imbalance(&self) -> f64 {
        self.imbalance[0] + self.imbalance[1]
    }
}

/// The components of the free edges, and storage for their shifts.
#[derive(Default)]
pub(super) struct Balancer {
    components: Components,
    /// For each node, the first node of its component.
    roots: Vec<usize>,
    /// The totals of each component, at the index of its root.
    totals: Vec<Totals>,
    /// The roots of the components that are out of balance.
    unbalanced: Vec<usize>,
    /// The rows and the columns inside the component that is being shifted, and those outside it.
    inside: [Vec<usize>; 2],
    outside: [Vec<usize>; 2],
    crossings: Vec<Crossing>,
}

impl Balancer {
    /// Shifts the unbalanced components, the smallest first. Each shift joins a component to a
    /// neighbour, so a few passes leave all of them balanced.
    pub fn balance(&mut self, network: &mut Network, free: &Laplacian) -> Result<Balance> {
        self.find_components(network, free)?;
        for k in 0..self.unbalanced.len() {
            let root = self.unbalanced[k];
            if !self.totals[root].is_outdated && !self.shift(network, root)? {
                return Ok(Balance::Impossible);
            }
        }
        Ok(if self.unbalanced.is_empty() { Balance::Holds } else { Balance::Improved })
    }

    /// Takes what is left of each imbalance out of the excess, in proportion to the margins. That
    /// makes the Newton system consistent.
    pub fn deflate(&self, network: &mut Network) {
        for (node, &root) in self.roots.iter().enumerate() {
            network.excess[node] -= self.share(network, node, self.totals[root].imbalance());
        }
    }

    /// The excess at one node when this imbalance is spread over the node's component, in
    /// proportion to the margins, or evenly if those are all zero.
    fn share(&self, network: &Network, node: usize, imbalance: f64) -> f64 {
        let Totals { nodes, margins, .. } = self.totals[self.roots[node]];
        let part = if margins > 0.0 { network.margins[node] / margins } else { 1.0 / nodes as f64 };
        network.sign(node) * imbalance * part
    }

    fn find_components(&mut self, network: &Network, free: &Laplacian) -> Result<()> {
        let nodes = network.margins.len();
        self.components.reset(nodes)?;
        let mut count = nodes;
        for [i, j] in free.edges.iter().map(|edge| edge.nodes()) {
            if self.components.root(i) != self.components.root(j) {
                self.components.join([i, j].into_iter());
                count -= 1;
            } else if count == 1 {
                break;
            }
        }
        self.roots.clear();
        memory::extend(&mut self.roots, (0..nodes).map(|node| self.components.root(node)))?;
        memory::refill(&mut self.totals, nodes, Totals::default())?;
        for (node, &root) in self.roots.iter().enumerate() {
            let totals = &mut self.totals[root];
            totals.nodes += 1;
            totals.margins += network.margins[node];
            totals.imbalance = add(totals.imbalance, network.sign(node) * network.excess[node]);
            totals.imbalance[1] += network.sign(node) * network.errors[node];
        }
        let totals = &self.totals;
        let is_unbalanced =
            |&k: &usize| totals[k].imbalance().abs() > ATTAINABLE * totals[k].margins;
        self.unbalanced.clear();
        memory::extend(&mut self.unbalanced, (0..nodes).filter(is_unbalanced))?;
        self.unbalanced.sort_unstable_by_key(|&root| (totals[root].nodes, root));
        interrupt::poll(8 * free.edges.len())
    }

    /// Balances one component, and returns whether that was possible. What the edges cannot carry
    /// is taken out of the margins, if it is within the network's slack.
    fn shift(&mut self, network: &mut Network, root: usize) -> Result<bool> {
        let [m, n] = network.shape;
        for (side, roots) in [&self.roots[..m], &self.roots[m..]].into_iter().enumerate() {
            let (inside, outside) = (&mut self.inside[side], &mut self.outside[side]);
            for list in [&mut *inside, &mut *outside] {
                list.clear();
                memory::reserve(list, roots.len())?;
            }
            for (k, &own) in roots.iter().enumerate() {
                if own == root { inside.push(k) } else { outside.push(k) }
            }
        }
        let imbalance = self.totals[root].imbalance();
        let (direction, needed) = (imbalance.signum(), imbalance.abs());
        self.find_crossings(network, direction, needed)?;
        let unmet = needed - self.crossings.iter().map(|edge| edge.capacity).sum::<f64>();
        if unmet > network.slack {
            return Ok(false);
        }
        if unmet > 0.0 {
            let [rows, columns] = &self.inside;
            for node in rows.iter().copied().chain(columns.iter().map(|j| m + j)) {
                let margin = network.margins[node] + self.share(network, node, direction * unmet);
                network.margins[node] = margin.max(0.0);
            }
        }
        let [gap, rest] = search(&mut self.crossings, needed)?;
        for edge in &self.crossings {
            self.totals[self.roots[edge.neighbour]].is_outdated = true;
        }
        // The gap may be far larger than the rest, so the two are subtracted one after the other.
        for (rows, columns, sign) in blocks(&self.inside, &self.outside) {
            let [gap, rest] = [gap, rest].map(|shift| sign * direction * shift);
            for &i in rows {
                let row = &mut network.z[i * n..][..n];
                columns.iter().for_each(|&j| row[j] = (row[j] - gap) - rest);
            }
        }
        Ok(true)
    }

    /// Lists the edges that can carry a part of the imbalance, whose sign is `direction` and whose
    /// magnitude is `needed`. It omits those beyond a shift at which one edge alone carries it all.
    fn find_crossings(&mut self, network: &Network, direction: f64, needed: f64) -> Result<()> {
        let m = network.shape[0];
        // An imbalance that is only the rounding of the margins is not worth a shift out of reach.
        let mut furthest = if needed <= ROUNDING { network.reach } else { f64::INFINITY };
        self.crossings.clear();
        for (rows, columns, sign) in blocks(&self.inside, &self.outside) {
            let is_rising = sign * direction < 0.0;
            memory::reserve(&mut self.crossings, rows.len() * columns.len())?;
            for &i in rows {
                let [row, capacities] = network.row(i);
                for &j in columns {
                    let (z, capacity) = (row[j], capacities[j]);
                    let slope = lesser(network.slopes[i], network.slopes[m + j]);
                    let gap = if is_rising { -z } else { z - capacity / slope };
                    if gap <= furthest && (z < 0.0) == is_rising && capacity > 0.0 {
                        let neighbour = if sign > 0.0 { m + j } else { i };
                        self.crossings.push(Crossing { gap, slope, capacity, neighbour });
                        if capacity >= needed {
                            furthest = lesser(furthest, gap + needed / slope);
                        }
                    }
                }
            }
            interrupt::poll(8 * rows.len() * columns.len())?;
        }
        self.crossings.retain(|edge| edge.gap <= furthest);
        Ok(())
    }
}

/// The rows and columns of the two blocks of Z whose edges leave a component, each with the sign of
/// its nodes inside.
fn blocks<'a>(
    inside: &'a [Vec<usize>; 2],
    outside: &'a [Vec<usize>; 2],
) -> [(&'a [usize], &'a [usize], f64); 2] {
    [(&inside[0], &outside[1], 1.0), (&outside[0], &inside[1], -1.0)]
}

/// Finds the least shift at which the edges carry `needed`, or all that they can. Returns it as the
/// largest gap that is closed, and the rest. Only the edges that take part are kept.
fn search(edges: &mut Vec<Crossing>, needed: f64) -> Result<[f64; 2]> {
    let carried = |edge: &Crossing, gap: f64, rest: f64| {
        flow((gap - edge.gap) + rest, edge.slope, edge.capacity)
    };
    let suffices = |edges: &[Crossing]| {
        let gap = edges[edges.len() - 1].gap;
        edges.iter().map(|edge| carried(edge, gap, 0.0)).sum::<f64>() >= needed
    };
    let length = shortest_prefix(edges, |edge| edge.gap, suffices);
    edges.truncate(length);
    if length > 0 && suffices(edges) {
        edges.pop();
    }
    let Some(gap) = edges.iter().map(|edge| edge.gap).reduce(f64::max) else { return Ok([0.0; 2]) };
    // Beyond the last gap the flow is concave in the shift, so Newton's method approaches from
    // below. Each step but the last fills at least one edge.
    let mut rest = 0.0;
    let mut last_count = usize::MAX;
    for _ in 0..edges.len() {
        let (mut missing, mut slope, mut count) = (needed, 0.0, 0);
        for edge in edges.iter() {
            let flow = carried(edge, gap, rest);
            missing -= flow;
            if flow < edge.capacity {
                slope += edge.slope;
                count += 1;
            }
        }
        if count == 0 || count == std::mem::replace(&mut last_count, count) {
            break;
        }
        rest += missing / slope;
        interrupt::poll(8 * edges.len())?;
    }
    Ok([gap, rest])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shift(edges: &[[f64; 3]], needed: f64) -> [f64; 2] {
        let edge =
            |&[gap, slope, capacity]: &[f64; 3]| Crossing { gap, slope, capacity, neighbour: 0 };
        search(&mut edges.iter().map(edge).collect(), needed).unwrap()
    }

    #[test]
    fn a_shift_passes_a_full_edge_and_stops_before_a_distant_one() {
        let edges = [[9.0, 1.0, 9.0], [1.0, 1.0, 1.5], [2.0, 0.5, f64::INFINITY]];
        assert_eq!(shift(&edges, 0.5), [1.0, 0.5]);
        assert_eq!(shift(&edges, 3.0), [2.0, 3.0]);
    }

    #[test]
    fn a_huge_gap_leaves_no_rounding_in_the_flow() {
        assert_eq!(shift(&[[1e30, 1.0, 1.0], [1e30, 1.0, 1.0]], 0.5), [1e30, 0.25]);
    }
}
