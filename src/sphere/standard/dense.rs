//! Dense matrices, one for each item or shared, in standard form.

use std::ops::Range;

use super::pencil::{Pencil, Scaled};
use super::problem::{Problem, Rounding, Verdict};
use super::units::{Data, Exponents, Output, Units};
use crate::Result;
use crate::batch::{Items, Split};
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::lanes::MOST_LANES;
use crate::sphere::SphereMethod;
use crate::sphere::methods::refined;
use crate::sphere::methods::shifted::DenseShift;
use crate::sphere::methods::small::{self, Group};
use crate::sphere::solver::Cascade;
use crate::status::Budget;

/// Items under one matrix from which its eigenvectors are cheaper than factorising for each.
const WORTH_DECOMPOSING: usize = 12;

/// The order beyond which one decomposition for all such items beats one in each lane.
const LARGEST_SHARED_IN_LANES: usize = 8;

pub(crate) struct Matrices<'a> {
    pub a: Items<'a>,
    pub metric: Option<Items<'a>>,
}

impl Matrices<'_> {
    #[cold]
    fn solve_again(
        &self,
        data: &Data<'_>,
        item: usize,
        output: (&mut Output<'_>, usize),
    ) -> Result<()> {
        let mut square = Panel::default();
        let mut read = |matrix: &Items<'_>| {
            let exponent = matrix.read_symmetric(item, &mut square)?.unwrap_or(0);
            Scaled::of_dense(&square, exponent)
        };
        let a = read(&self.a)?;
        let metric = self.metric.as_ref().map(read).transpose()?;
        match Pencil::new(a, metric, data.settings.goal.sign())? {
            Some(mut pencil) => refined::solve_again(&mut pencil, data, item, output),
            None => Ok(()),
        }
    }
}

/// One matrix with its metric folded in.
#[derive(Default)]
struct Reduced {
    matrix: Panel,
    /// L, if there is a metric.
    root: Option<Panel>,
    exponents: Exponents,
    /// See [`Rounding::amplification`].
    amplification: f64,
    scratch: Vec<f64>,
    /// The offsets of the items that are loaded.
    loaded: Option<(isize, isize)>,
    spectrum: Option<Spectrum>,
    decomposed: bool,
}

impl Reduced {
    /// Says whether the item is to be solved rather than skipped.
    #[inline]
    fn load(
        &mut self,
        Matrices { a, metric }: &Matrices<'_>,
        data: &Data<'_>,
        item: usize,
    ) -> Result<bool> {
        let offsets =
            Some((a.offset(item), metric.as_ref().map_or(0, |metric| metric.offset(item))));
        if self.loaded == offsets {
            return Ok(true);
        }
        self.loaded = None;
        self.spectrum = None;
        self.decomposed = false;
        let Some(matrix) = a.read_symmetric(item, &mut self.matrix)? else {
            return a.skip_or_refuse(item, data.settings.nan_policy).map(|()| false);
        };
        self.exponents = Exponents {
            matrix,
            metric: 0,
            matrix_is_zero: self.matrix.values().iter().all(|&entry| entry == 0.0),
        };
        self.amplification = 1.0;
        if let Some(metric) = metric {
            let root = self.root.get_or_insert_default();
            let Some(exponent) = metric.read_symmetric(item, root)? else {
                return metric.skip_or_refuse(item, data.settings.nan_policy).map(|()| false);
            };
            cholesky::factorise_definite(metric.name, root)
                .map_err(|error| error.at(metric.index(item)))?;
            let diagonal = |i: usize| (0..=i).map(|j| root[j][i].powi(2)).sum();
            let solve = |x: &mut [f64]| cholesky::solve(root, x);
            self.amplification =
                cholesky::scaled_condition(root.columns(), diagonal, solve, &mut self.scratch)?;
            cholesky::reduce(root, &mut self.matrix)?;
            let Some(largest) = scaling::largest(self.matrix.values()) else {
                return Err(metric.invalid(item, "is too nearly singular for the range of float64"));
            };
            scaling::shift(self.matrix.values_mut(), -scaling::exponent_of(largest));
            self.exponents.matrix += scaling::exponent_of(largest);
            self.exponents.metric = exponent;
        }
        if data.settings.goal.sign() < 0.0 {
            vector::scale(-1.0, self.matrix.values_mut());
        }
        self.loaded = offsets;
        Ok(true)
    }

    /// Loads the matrix and b of an item. `None` if the item was settled and written.
    #[inline]
    fn prepare(
        &mut self,
        matrices: &Matrices<'_>,
        data: &Data<'_>,
        item: usize,
        b: &mut [f64],
        (output, slot): (&mut Output<'_>, usize),
    ) -> Result<Option<Units>> {
        if !self.load(matrices, data, item)? {
            output.skip(slot);
            return Ok(None);
        }
        let whiten =
            |b: &mut [f64]| self.root.iter().for_each(|root| cholesky::solve_lower(root, b));
        data.read(item, self.exponents, whiten, b, (output, slot))
    }

    #[inline]
    fn unwhiten(&self, x: &mut [f64]) {
        self.root.iter().for_each(|root| cholesky::solve_upper(root, x));
    }
}

#[derive(Default)]
pub(crate) struct DenseSolver {
    /// One for each lane; larger problems use the first.
    reduced: [Reduced; MOST_LANES],
    group: Group,
    b: Panel,
    factor: Panel,
    eigen: Eigen,
    solver: Cascade,
}

impl DenseSolver {
    pub fn solve(
        &mut self,
        matrices: &Matrices<'_>,
        data: &Data<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let n = data.b.columns();
        let repeats = matrices
            .a
            .repeats(0)
            .min(matrices.metric.as_ref().map_or(usize::MAX, |metric| metric.repeats(0)));
        let shared = repeats >= WORTH_DECOMPOSING && repeats != usize::MAX;
        if n <= if shared { LARGEST_SHARED_IN_LANES } else { small::LARGEST }
            && matches!(data.settings.method, SphereMethod::Auto | SphereMethod::Eigen)
        {
            return items.clone().step_by(MOST_LANES).try_for_each(|start| {
                let items = start..items.end.min(start + MOST_LANES);
                self.solve_small(matrices, data, items.clone(), output.split_front(items.len()))
            });
        }
        self.b.reshape(n, 1)?;
        for (slot, item) in items.enumerate() {
            let Some(units) = self.reduced[0].prepare(
                matrices,
                data,
                item,
                &mut self.b[0][..n],
                (&mut output, slot),
            )?
            else {
                continue;
            };
            let (verdict, counts) = self.solve_large(data, shared)?;
            self.reduced[0].unwhiten(self.solver.x());
            output.x.row(slot).copy_from_slice(&self.solver.x()[..n]);
            output.finish(slot, units, &data.settings, &verdict, counts);
            if output.is_unproved(slot) {
                matrices.solve_again(data, item, (&mut output, slot))?;
            }
        }
        Ok(())
    }

    fn solve_large(&mut self, data: &Data<'_>, shared: bool) -> Result<(Verdict, (usize, usize))> {
        let Reduced { matrix, spectrum, decomposed, amplification, .. } = &mut self.reduced[0];
        let settings = &data.settings;
        let spectrum = *spectrum.get_or_insert_with(|| Spectrum::of_dense(matrix));
        let product = |x: &[f64], out: &mut [f64]| products::dots(matrix, x, out);
        let rounding =
            Rounding { amplification: *amplification, measurable: false, is_final: false };
        let problem =
            Problem::new(matrix.columns(), &product, spectrum, &self.b[0], settings, rounding);
        let mut factors = DenseShift { matrix, factor: &mut self.factor };
        let mut budget = Budget::outermost(settings.limit);
        let tried = match settings.method {
            SphereMethod::Lanczos | SphereMethod::Gradient => {
                Some(self.solver.by_products(&problem, Some(&mut factors), &mut budget)?)
            }
            SphereMethod::Auto if !shared => {
                Some(self.solver.by_factorisation(&problem, &mut factors, &mut budget)?)
            }
            _ => None,
        };
        let verdict = match tried {
            Some(verdict) => verdict,
            None => {
                if !std::mem::replace(decomposed, true) {
                    self.eigen.decompose(matrix)?;
                }
                self.solver.by_eigenvectors(&problem, &self.eigen, &mut budget)?
            }
        };
        Ok((verdict, (budget.used, problem.products())))
    }

    fn solve_small(
        &mut self,
        matrices: &Matrices<'_>,
        data: &Data<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let n = data.b.columns();
        let mut units = [None; MOST_LANES];
        self.group.clear(n);
        for (lane, item) in items.clone().enumerate() {
            let mut b = [0.0; small::LARGEST];
            units[lane] = self.reduced[lane].prepare(
                matrices,
                data,
                item,
                &mut b[..n],
                (&mut output, lane),
            )?;
            if units[lane].is_some() {
                self.group.set(lane, &self.reduced[lane].matrix, &b[..n]);
            }
        }
        if units.iter().any(Option::is_some) {
            self.group.solve(&data.settings);
        }
        for (lane, units) in units.into_iter().enumerate() {
            let Some(units) = units else { continue };
            let amplification = self.reduced[lane].amplification;
            let (verdict, steps) =
                self.group.get(lane, &data.settings, amplification, output.x.row(lane));
            self.reduced[lane].unwhiten(output.x.row(lane));
            output.finish(lane, units, &data.settings, &verdict, (steps, 1));
            if output.is_unproved(lane) {
                matrices.solve_again(data, items.start + lane, (&mut output, lane))?;
            }
        }
        Ok(())
    }
}
