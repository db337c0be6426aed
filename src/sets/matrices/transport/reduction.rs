//! States a projection as the flow problem of `network`, and reads the answer from the flow.
//!
//! The lower bounds are subtracted from the entries and the margins. Rows and columns whose margins
//! are then negligible, so that all of them together are below the rounding of the largest, get no
//! flow. The rest is scaled by powers of two, and offsets of the rows and columns are removed from
//! X, since they do not change the projection.

use super::network::{Network, add, flow, lesser, shortest_prefix};
use super::newton::DualNewton;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::vector;
use crate::numerics::compensated::two_sum;
use crate::numerics::tolerances::{
    ATTAINABLE, EPS, HARMLESS_CANCELLATION, LEAST_SQUARABLE, TOLERANCE, WIDEST_RATIO,
};
use crate::runtime::{interrupt, memory};
use crate::{Result, Status};

/// The constraints on one matrix.
#[derive(Clone, Copy)]
pub(super) struct Constraints<'a> {
    /// The row sums and the column sums.
    pub margins: &'a [Vec<f64>; 2],
    /// The lower and upper bound of each entry, if there are more than X ≥ 0.
    pub bounds: Option<&'a [[f64; 2]]>,
}

impl Constraints<'_> {
    pub fn shape(self) -> [usize; 2] {
        self.margins.each_ref().map(Vec::len)
    }

    /// The bounds of entry k, in row-major order.
    #[inline]
    pub fn bounds_of(self, k: usize) -> [f64; 2] {
        self.bounds.map_or([0.0, f64::INFINITY], |bounds| bounds[k])
    }

    /// Sets `left` to the row margins and then the column margins, less the sums of the `value` of
    /// the `entries`. There may be no entries.
    fn shortfall<T>(
        self,
        entries: &[T],
        value: impl Fn(&T) -> f64,
        left: &mut Vec<f64>,
    ) -> Result<()> {
        let [m, n] = self.shape();
        // The rounding errors of the column sums are kept behind those sums.
        memory::refill(left, m + 2 * n, 0.0)?;
        let (of_rows, rest) = left.split_at_mut(m);
        let (of_columns, errors) = rest.split_at_mut(n);
        of_rows.copy_from_slice(&self.margins[0]);
        of_columns.copy_from_slice(&self.margins[1]);
        for (of_row, row) in of_rows.iter_mut().zip(entries.chunks(n.max(1))) {
            let mut sum = [*of_row, 0.0];
            for ((left, error), entry) in of_columns.iter_mut().zip(&mut *errors).zip(row) {
                if value(entry) != 0.0 {
                    sum = add(sum, -value(entry));
                    [*left, *error] = add([*left, *error], -value(entry));
                }
            }
            *of_row = sum[0] + sum[1];
        }
        of_columns.iter_mut().zip(errors).for_each(|(left, error)| *left += *error);
        left.truncate(m + n);
        Ok(())
    }
}

/// The workspace of a projection.
#[derive(Default)]
pub(super) struct Reduction {
    /// The indices of the rows and of the columns that are in the network.
    kept: [Vec<usize>; 2],
    /// What each row and then each column of the matrix lacks of its margin.
    left: Vec<f64>,
    /// What was subtracted from each row and column of the network before the first step.
    offsets: Vec<f64>,
    /// The entries of one row or column of Z, each with the most flow that it can have.
    line: Vec<[f64; 2]>,
    network: Network,
    newton: DualNewton,
}

impl Reduction {
    /// Replaces x by its projection. Whatever the status, a finite x ends within the bounds.
    pub fn project(&mut self, constraints: Constraints<'_>, x: &mut [f64]) -> Result<Status> {
        let Some(size) = scaling::largest(x) else { return Ok(Status::Stalled) };
        let bounds = constraints.bounds.unwrap_or_default();
        constraints.shortfall(bounds, |bounds| bounds[0], &mut self.left)?;
        let largest = constraints.margins.iter().flatten().fold(0.0, |a: f64, &b| a.max(b));
        let slack = TOLERANCE * largest + ATTAINABLE * vector::sum(&constraints.margins[0]);
        self.keep_nodes(constraints.shape())?;
        let is_overfull = self.left.iter().any(|&left| left < -slack);
        let mut status = if is_overfull { Status::Infeasible } else { Status::Converged };
        let mut unit = None;
        if !is_overfull && self.kept.iter().all(|kept| !kept.is_empty()) {
            unit = Some(self.build_network(constraints, x, size, slack)?);
            status = self.newton.solve(&mut self.network)?;
        }
        x.fill(0.0);
        x.iter_mut().zip(bounds).for_each(|(x, bounds)| *x = bounds[0]);
        if let Some(exponent) = unit {
            self.write_flow(constraints, exponent, x);
        }
        constraints.shortfall(x, |&x| x, &mut self.left)?;
        let is_met = self.left.iter().all(|left| left.abs() <= slack);
        Ok(if status.converged() && !is_met { Status::Stalled } else { status })
    }

    /// Chooses the rows and columns whose margins are not negligible.
    fn keep_nodes(&mut self, [m, n]: [usize; 2]) -> Result<()> {
        let negligible = EPS * self.left.iter().fold(0.0, |a: f64, &b| a.max(b)) / (m + n) as f64;
        self.network.margins.clear();
        for (kept, left) in self.kept.iter_mut().zip([&self.left[..m], &self.left[m..]]) {
            kept.clear();
            memory::extend(kept, (0..left.len()).filter(|&k| left[k] > negligible))?;
            memory::extend(&mut self.network.margins, kept.iter().map(|&k| left[k]))?;
        }
        self.network.shape = self.kept.each_ref().map(Vec::len);
        Ok(())
    }

    /// Fills the network, for a point whose largest magnitude is `size`. Returns the binary
    /// exponent of the unit of the flows.
    fn build_network(
        &mut self,
        constraints: Constraints<'_>,
        point: &[f64],
        size: f64,
        slack: f64,
    ) -> Result<i32> {
        let width = constraints.shape()[1];
        let Self { network, kept: [rows, columns], .. } = self;
        let of_flows = exponent_of(scaling::largest(&network.margins).unwrap_or(0.0));
        // Z shares the unit of the flows, unless its entries would then be too large to square.
        let least_unit = exponent_of(size) + exponent_of(LEAST_SQUARABLE);
        let of_z = if size > 0.0 { of_flows.max(least_unit) } else { of_flows };
        network.full_slope = times_power_of_two(1.0, of_z - of_flows).min(WIDEST_RATIO.powi(2));
        network.slack = times_power_of_two(slack, -of_flows);
        memory::resize(&mut network.z, rows.len() * columns.len(), 0.0)?;
        network.capacities.clear();
        for (&i, row) in rows.iter().zip(network.z.chunks_mut(columns.len())) {
            row.iter_mut().zip(columns.iter()).for_each(|(z, &j)| *z = point[i * width + j]);
            if constraints.bounds.is_some() || network.capacities.is_empty() {
                let bounds = columns.iter().map(|&j| constraints.bounds_of(i * width + j));
                memory::extend(
                    &mut network.capacities,
                    bounds.map(|[lower, upper]| upper - lower),
                )?;
            }
        }
        scaling::shift(&mut network.margins, -of_flows);
        scaling::shift(&mut network.capacities, -of_flows);
        scaling::shift(&mut network.z, -of_z);
        self.remove_offsets(size > times_power_of_two(HARMLESS_CANCELLATION, of_flows))?;
        // A fixed entry plays no part, and zero keeps it out of the spread of Z.
        if let Some(bounds) = constraints.bounds {
            let [rows, columns] = &self.kept;
            for (&i, row) in rows.iter().zip(self.network.z.chunks_mut(columns.len())) {
                for (&j, z) in columns.iter().zip(row) {
                    let [lower, upper] = bounds[i * width + j];
                    *z = if lower < upper { *z - times_power_of_two(lower, -of_z) } else { 0.0 };
                }
            }
        }
        Ok(of_flows)
    }

    /// Chooses the first u and v, and subtracts them from Z with a single rounding.
    ///
    /// They are the maxima of the rows, and then those of the columns. If X `is_large`, so that a
    /// maximum could round away the other entries, they are replaced by each line's `level`.
    fn remove_offsets(&mut self, is_large: bool) -> Result<()> {
        let Self { network, offsets, line, .. } = self;
        let [m, n] = network.shape;
        memory::refill(offsets, m + n, f64::MIN)?;
        let (of_rows, of_columns) = offsets.split_at_mut(m);
        let (row_margins, column_margins) = network.margins.split_at(m);
        for (row, u) in network.z.chunks(n).zip(&mut *of_rows) {
            let maximum = -row.iter().fold(f64::MAX, |least, z| lesser(-z, least));
            of_columns.iter_mut().zip(row).for_each(|(v, z)| *v = -lesser(maximum - z, -*v));
            *u = maximum;
        }
        if is_large {
            for (i, u) in of_rows.iter_mut().enumerate() {
                let [row, capacities] = network.row(i);
                let values = row.iter().zip(of_columns.iter()).map(|(z, v)| z - v);
                let room = |j: usize| lesser(capacities[j], column_margins[j]);
                *u = level(values, room, row_margins[i] - network.slack, line)?;
            }
            for (j, v) in of_columns.iter_mut().enumerate() {
                let column = of_rows.iter().enumerate().map(|(i, u)| network.z[i * n + j] - u);
                let room = |i: usize| lesser(network.row(i)[1][j], row_margins[i]);
                *v = level(column, room, column_margins[j] - network.slack, line)?;
            }
        }
        for (row, u) in network.z.chunks_mut(n).zip(&*of_rows) {
            for (z, v) in row.iter_mut().zip(&*of_columns) {
                let (difference, error) = two_sum(*z, -u);
                *z = (difference - v) + error;
            }
        }
        Ok(())
    }

    /// Adds the flows, whose unit has this binary exponent, to the lower bounds in x.
    fn write_flow(&self, constraints: Constraints<'_>, exponent: i32, x: &mut [f64]) {
        let width = constraints.shape()[1];
        let network = &self.network;
        let unit = times_power_of_two(1.0, exponent);
        let (of_rows, of_columns) = network.slopes.split_at(network.shape[0]);
        for (place, &i) in self.kept[0].iter().enumerate() {
            let [row, capacities] = network.row(place);
            for (k, &j) in self.kept[1].iter().enumerate().filter(|&(k, _)| row[k] > 0.0) {
                let [lower, upper] = constraints.bounds_of(i * width + j);
                let flow = flow(row[k], lesser(of_rows[place], of_columns[k]), capacities[k]);
                x[i * width + j] =
                    if flow < capacities[k] { lesser(lower + unit * flow, upper) } else { upper };
            }
        }
    }
}

/// The highest value such that the entries of a row or column that reach it have `room` for the
/// `needed` flow. Unlike the maximum, it is not set by a huge entry that can take only a part of
/// that. `line` is scratch.
#[inline(always)]
fn level(
    values: impl ExactSizeIterator<Item = f64> + Clone,
    room: impl Fn(usize) -> f64,
    needed: f64,
    line: &mut Vec<[f64; 2]>,
) -> Result<f64> {
    interrupt::poll(16 * values.len())?;
    let higher = |a: (usize, f64), b: (usize, f64)| if b.1 > a.1 { b } else { a };
    let (best, maximum) = values.clone().enumerate().fold((0, f64::MIN), higher);
    if room(best) >= needed && room(best) > 0.0 {
        return Ok(maximum);
    }
    memory::resize(line, values.len(), [0.0; 2])?;
    line.iter_mut().zip(values).enumerate().for_each(|(k, (entry, z))| *entry = [z, room(k)]);
    line.retain(|entry| entry[1] > 0.0);
    let suffices = |line: &[[f64; 2]]| line.iter().map(|entry| entry[1]).sum::<f64>() >= needed;
    let length = shortest_prefix(line, |entry| -entry[0], suffices);
    Ok(line[..length].last().map_or(maximum, |entry| entry[0]))
}
