//! One item's adjoint system, and the gradients that follow from it.

use crate::Result;
use crate::batch::{Argument, Items, Sinks};
use crate::linalg::normal_equations::NormalEquations;
use crate::linalg::{Panel, products, scaling, vector};
use crate::nnls::request::Request;
use crate::runtime::memory;
use crate::runtime::simd::arch;

const WIDEST_GRAM: usize = 1024;

pub(super) struct Arguments<'a> {
    pub a: Items<'a>,
    pub request: Request<'a>,
    /// These two have a gradient even where they are zero.
    pub ridge: Items<'a>,
    pub l1: Items<'a>,
    pub upstream: [Items<'a>; 2],
}

impl Arguments<'_> {
    /// AᵀWA, if it is the same for all of many items.
    pub fn shared_gram(&self, items: usize) -> Result<Option<Panel>> {
        let Self { a, request, .. } = self;
        // Eliminating a pivot from the Gram matrix would cancel digits.
        if items < a.columns().max(2)
            || a.columns() > WIDEST_GRAM
            || !a.is_shared()
            || request.weights_vary()
            || request.total.is_some()
        {
            return Ok(None);
        }
        let [mut columns, mut gram] = <[Panel; 2]>::default();
        a.read_columns(0, &mut columns)?;
        if let Some(weights) = &request.weights {
            let weights = weights.to_vec(0)?;
            for j in 0..a.columns() {
                columns[j]
                    .iter_mut()
                    .zip(&weights)
                    .for_each(|(entry, weight)| *entry *= weight.sqrt());
            }
        }
        products::gram(&columns, &mut gram).map(|()| Some(gram))
    }
}

/// One item, and the solution of its adjoint system.
#[derive(Default)]
pub(super) struct Face {
    columns: Panel,
    /// The offset of the matrix in `columns`.
    loaded: Option<isize>,
    /// w, r and p, and then Wr and Wp.
    by_row: Panel,
    /// x, v, the lower and the upper bounds, u, and a step.
    by_column: Panel,
    /// Where x is not zero.
    used: Vec<usize>,
    is_weighted: bool,
    ridge: f64,
    l1: f64,
    free: Free,
}

/// The unknowns that can move, and H on them.
#[derive(Default)]
struct Free {
    /// All but the pivot.
    others: Vec<usize>,
    pivot: Option<usize>,
    system: NormalEquations,
    reduced: Vec<f64>,
}

impl Free {
    fn all(&self) -> impl Iterator<Item = usize> {
        self.others.iter().copied().chain(self.pivot)
    }

    /// step ← H⁻¹·step among the directions that keep the total, and image ← image + A·step.
    fn step(&mut self, columns: &Panel, step: &mut [f64], image: &mut [f64]) {
        let of_pivot = self.pivot.map_or(0.0, |pivot| step[pivot]);
        self.reduced.clear();
        self.reduced.extend(self.others.iter().map(|&j| step[j] - of_pivot));
        self.system.solve(&mut self.reduced);
        step.fill(0.0);
        self.others.iter().zip(&self.reduced).for_each(|(&j, &value)| step[j] = value);
        let count = self.others.len();
        if let Some(pivot) = self.pivot {
            step[pivot] = -vector::sum(&self.reduced);
            self.reduced.push(step[pivot]);
        }
        let term = |k: usize| {
            (if k < count { self.others[k] } else { self.pivot.unwrap_or(0) }, -self.reduced[k])
        };
        columns.vectors().subtract(self.reduced.len(), term, image);
    }
}

impl Face {
    /// Says whether the answer and its gradient are finite.
    pub fn read(&mut self, arguments: &Arguments<'_>, item: usize) -> Result<bool> {
        let Arguments { a, request, ridge, l1, upstream } = arguments;
        let (m, n) = (a.rows(), a.columns());
        if self.loaded.replace(a.offset(item)) != Some(a.offset(item)) {
            a.read_columns(item, &mut self.columns)?;
        }
        self.by_row.reshape(m, 5)?;
        self.by_column.reshape(n, 6)?;
        let [x, v, lower, upper] = self.by_column.split().map(|vector| &mut vector[..n]);
        upstream[0].read(item, x);
        upstream[1].read(item, v);
        match &request.bounds {
            Some(bounds) => {
                for (given, side) in bounds.iter().zip([&mut *lower, &mut *upper]).filter(|_| n > 0)
                {
                    given.read(item, side);
                    let first = side[0];
                    side[given.columns()..].fill(first);
                }
            }
            None => {
                lower.fill(0.0);
                upper.fill(f64::INFINITY);
            }
        }
        ridge.read(item, std::slice::from_mut(&mut self.ridge));
        l1.read(item, std::slice::from_mut(&mut self.l1));
        let others = &mut self.free.others;
        others.clear();
        // Of dependent columns, the solver leaves at zero those that it did not need.
        let is_free = |j: &usize| lower[*j] < x[*j] && x[*j] < upper[*j];
        memory::extend(others, (0..n).filter(is_free).filter(|&j| x[j] != 0.0))?;
        let moved = others.len();
        memory::extend(others, (0..n).filter(is_free).filter(|&j| x[j] == 0.0))?;
        self.free.pivot = None;
        if request.total.is_some() {
            // Subtracting the shortest column from the others drowns none of them.
            let lengths =
                others.iter().take(moved.max(1)).map(|&j| scaling::norm(&self.columns[j]));
            let shortest = lengths.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
            self.free.pivot = shortest.map(|(position, _)| others.remove(position));
        }

        let [weights, residual] = self.by_row.split();
        request.b.read(item, residual);
        self.used.clear();
        memory::extend(&mut self.used, (0..n).filter(|&j| x[j] != 0.0))?;
        self.columns.vectors().subtract(
            self.used.len(),
            |k| (self.used[k], x[self.used[k]]),
            residual,
        );
        self.is_weighted = request.weights.is_some();
        match &request.weights {
            Some(given) => {
                given.read(item, weights);
                // Where the weight is zero, b may hold anything.
                residual.iter_mut().filter(|r| !r.is_finite()).for_each(|r| *r = 0.0);
            }
            None => weights[..m].fill(1.0),
        }
        Ok(scaling::largest(x).and(scaling::largest(v)).is_some())
    }

    pub fn factorise(&mut self, shared_gram: Option<&Panel>) -> Result<()> {
        let m = self.columns.rows();
        let Free { others, pivot, system, .. } = &mut self.free;
        let count = others.len();
        if let Some(gram) = shared_gram {
            let entry = |k: usize, i: usize| {
                gram[others[k]][others[i]] + if k == i { self.ridge } else { 0.0 }
            };
            if system.factorise_gram(count, entry)? {
                return Ok(());
            }
        }
        let [weights, _, roots] = self.by_row.split();
        if self.is_weighted {
            roots.iter_mut().zip(weights).for_each(|(root, weight)| *root = weight.sqrt());
        }
        system.basis.reshape(if self.ridge > 0.0 { m + count + 1 } else { m }, count)?;
        for (k, &j) in others.iter().enumerate() {
            let (column, penalty) = system.basis[k].split_at_mut(m);
            column.copy_from_slice(&self.columns[j][..m]);
            if let Some(pivot) = *pivot {
                vector::axpy(-1.0, &self.columns[pivot][..m], column);
            }
            if self.is_weighted {
                column.iter_mut().zip(&*roots).for_each(|(entry, root)| *entry *= root);
            }
            if self.ridge > 0.0 {
                penalty.fill(0.0);
                penalty[k] = self.ridge.sqrt();
                penalty[count] = if pivot.is_some() { -penalty[k] } else { 0.0 };
            }
        }
        system.factorise()
    }

    /// Finds u and p.
    pub fn solve(&mut self) {
        let Self { columns, free, ridge, l1, .. } = self;
        let [weights, residual, image, weighted_residual, weighted_image] = self.by_row.split();
        let [x, v, _, _, u, step] = self.by_column.split();
        u.copy_from_slice(v);
        image.fill(0.0);
        free.step(columns, u, image);
        vector::multiply(weights, image, weighted_image);
        vector::multiply(weights, residual, weighted_residual);
        if !free.system.is_delicate {
            return;
        }
        // Then p and r may be mostly the rounding of their terms, but the conditions know better.
        for j in free.all() {
            step[j] = v[j] - vector::dot(weighted_image, &columns[j]) - *ridge * u[j];
        }
        free.step(columns, step, image);
        vector::axpy(1.0, step, u);
        for j in free.all() {
            step[j] = *ridge * x[j] + 0.5 * *l1 - vector::dot(weighted_residual, &columns[j]);
        }
        free.step(columns, step, residual);
        vector::multiply(weights, image, weighted_image);
        vector::multiply(weights, residual, weighted_residual);
    }

    pub fn add_gradients(&mut self, sinks: &mut Sinks<'_>) {
        let (m, n) = (self.columns.rows(), self.columns.columns());
        let [_, residual, image, weighted_residual, weighted_image] =
            self.by_row.split().map(|vector| &vector[..m]);
        let [x, v, lower, upper, u] = self.by_column.split().map(|vector| &vector[..n]);
        if let Some(of_b) = sinks.of(Argument::B) {
            vector::axpy(1.0, weighted_image, of_b);
        }
        if let Some(of_a) = sinks.of(Argument::A) {
            for j in (0..n).filter(|&j| x[j] != 0.0 || u[j] != 0.0) {
                add_two(
                    [u[j], -x[j]],
                    [weighted_residual, weighted_image],
                    &mut of_a[j * m..][..m],
                );
            }
        }
        match sinks.of(Argument::Weights) {
            Some([of_all]) => *of_all += vector::dot(residual, image),
            Some(of_each) => (0..m).for_each(|i| of_each[i] += residual[i] * image[i]),
            None => {}
        }
        sinks.add(Argument::Ridge, 0, -vector::dot(u, x));
        // Under a total, l1 adds a constant.
        sinks.add(
            Argument::L1,
            0,
            if self.free.pivot.is_some() { 0.0 } else { -0.5 * vector::sum(u) },
        );

        let unmet = |j: usize| {
            v[j] - vector::dot(weighted_image, &self.columns[j][..m]) - self.ridge * u[j]
        };
        let of_total = self.free.pivot.map_or(0.0, unmet);
        sinks.add(Argument::Total, 0, of_total);
        if sinks.wants(Argument::Lower) || sinks.wants(Argument::Upper) {
            let pull = |j: usize| {
                vector::dot(weighted_residual, &self.columns[j][..m]) - self.ridge * x[j]
            };
            let resisted = self.free.pivot.map_or(0.5 * self.l1, pull);
            for j in (0..n).filter(|&j| x[j] <= lower[j] || x[j] >= upper[j]) {
                let is_upper =
                    if lower[j] < upper[j] { x[j] >= upper[j] } else { pull(j) > resisted };
                let bound = if is_upper { Argument::Upper } else { Argument::Lower };
                sinks.add(bound, j, unmet(j) - of_total);
            }
        }
    }
}

/// out ← out + a₀x₀ + a₁x₁.
#[pulp::with_simd(add_two = arch())]
#[inline(always)]
fn add_two_with<'a, S: pulp::Simd>(_simd: S, a: [f64; 2], x: [&'a [f64]; 2], out: &'a mut [f64]) {
    for ((out, first), second) in out.iter_mut().zip(x[0]).zip(x[1]) {
        *out += a[0] * first + a[1] * second;
    }
}
