//! Brings a batch of problems with dense matrices to standard form, and chooses their method.
//!
//! With the metric M = LLᵀ, the matrix ±L⁻¹AL⁻ᵀ is formed explicitly, and kept for as long as
//! consecutive problems (*items*) share A and M. By default, small matrices are diagonalised in
//! SIMD lanes, a matrix that many items share is diagonalised once, and any other is solved by Moré
//! and Sorensen's method. An answer that cannot be verified is passed on to [`refined`].

use std::cell::RefCell;
use std::ops::Range;

use super::pencil::{Pencil, ScaledMatrix};
use super::problem::{Evaluation, RoundingModel, StandardProblem};
use super::units::{Exponents, SphereArguments, SphereOutput, Units};
use crate::Result;
use crate::batch::{Items, Split};
use crate::linalg::dense::cholesky;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::symmetric_product::SymmetricProduct;
use crate::linalg::symmetric::Spectrum;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::lanes::MOST_LANES;
use crate::sphere::SphereMethod;
use crate::sphere::methods::refined;
use crate::sphere::methods::shifted::DenseShift;
use crate::sphere::methods::small::{self, LaneGroup};
use crate::sphere::solver::StandardSolver;
use crate::status::Budget;

/// The number of items that must share a matrix for one eigendecomposition to cost less than
/// factorisations for each.
const LEAST_ITEMS_TO_DECOMPOSE: usize = 12;

/// The largest order at which a shared matrix is still diagonalised anew in each SIMD lane. Beyond
/// it, one eigendecomposition for all the items is faster.
const LARGEST_SHARED_IN_LANES: usize = 8;

/// The caller's A and M for every item of the batch.
pub(crate) struct Matrices<'a> {
    pub a: Items<'a>,
    pub metric: Option<Items<'a>>,
}

impl Matrices<'_> {
    /// Reads an item's A and M again, without combining them, and improves its answer by
    /// [`refined`].
    #[cold]
    fn solve_again(
        &self,
        data: &SphereArguments<'_>,
        item: usize,
        output: (&mut SphereOutput<'_>, usize),
    ) -> Result<()> {
        let mut square = Panel::default();
        let mut read = |matrix: &Items<'_>| {
            let exponent = matrix.read_symmetric(item, &mut square)?.unwrap_or(0);
            ScaledMatrix::of_dense(&square, exponent)
        };
        let a = read(&self.a)?;
        let metric = self.metric.as_ref().map(read).transpose()?;
        match Pencil::new(a, metric, data.settings.goal.sign())? {
            Some(mut pencil) => refined::solve_again(&mut pencil, data, item, output),
            None => Ok(()),
        }
    }
}

/// One item's matrix in standard form.
#[derive(Default)]
struct ReducedMatrix {
    /// ±L⁻¹AL⁻ᵀ, divided by a power of two.
    matrix: Panel,
    /// The Cholesky factor L, if there is a metric.
    root: Option<Panel>,
    exponents: Exponents,
    /// See [`RoundingModel::metric_condition`].
    metric_condition: f64,
    scratch: Vec<f64>,
    /// The offsets of the loaded A and M in the caller's arrays. An item with the same offsets has
    /// the same matrices.
    loaded: Option<(isize, isize)>,
    /// Gershgorin's bounds for `matrix`, once they have been computed.
    spectrum: Option<Spectrum>,
    /// Whether [`DenseSolver::eigen`] holds the eigendecomposition of `matrix`.
    decomposed: bool,
}

impl ReducedMatrix {
    /// Forms the item's matrix, unless it is loaded already. Returns false if the item is to be
    /// skipped because of a NaN.
    #[inline]
    fn load(
        &mut self,
        Matrices { a, metric }: &Matrices<'_>,
        data: &SphereArguments<'_>,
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
        self.metric_condition = 1.0;
        if let Some(metric) = metric {
            let root = self.root.get_or_insert_default();
            let Some(exponent) = metric.read_symmetric(item, root)? else {
                return metric.skip_or_refuse(item, data.settings.nan_policy).map(|()| false);
            };
            cholesky::factorise_definite(metric.name, root)
                .map_err(|error| error.at(metric.index(item)))?;
            let diagonal = |i: usize| (0..=i).map(|j| root[j][i].powi(2)).sum();
            let solve = |x: &mut [f64]| cholesky::solve(root, x);
            self.metric_condition =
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

    /// Loads the matrix and b of an item in standard form, and returns its scale factors. Returns
    /// `None` if nothing is left to solve, in which case the result has been written.
    #[inline]
    fn prepare(
        &mut self,
        matrices: &Matrices<'_>,
        data: &SphereArguments<'_>,
        item: usize,
        b: &mut [f64],
        (output, slot): (&mut SphereOutput<'_>, usize),
    ) -> Result<Option<Units>> {
        if !self.load(matrices, data, item)? {
            output.skip(slot);
            return Ok(None);
        }
        let whiten =
            |b: &mut [f64]| self.root.iter().for_each(|root| cholesky::solve_lower(root, b));
        data.read(item, self.exponents, whiten, b, (output, slot))
    }

    /// Replaces x by L⁻ᵀx, which undoes the change of variables.
    #[inline]
    fn unwhiten(&self, x: &mut [f64]) {
        self.root.iter().for_each(|root| cholesky::solve_upper(root, x));
    }
}

/// The workspace of one thread.
#[derive(Default)]
pub(crate) struct DenseSolver {
    /// One matrix for each SIMD lane. Problems that are solved one at a time use the first.
    reduced: [ReducedMatrix; MOST_LANES],
    group: LaneGroup,
    /// b in standard form.
    b: Panel,
    /// The Cholesky factor of the matrix plus λI.
    factor: Panel,
    eigen: Eigen,
    product: RefCell<SymmetricProduct>,
    solver: StandardSolver,
}

impl DenseSolver {
    /// Solves a range of items, and writes their results to `output`.
    pub fn solve(
        &mut self,
        matrices: &Matrices<'_>,
        data: &SphereArguments<'_>,
        items: Range<usize>,
        mut output: SphereOutput<'_>,
    ) -> Result<()> {
        let n = data.b.columns();
        let repeats = matrices
            .a
            .repeats(0)
            .min(matrices.metric.as_ref().map_or(usize::MAX, |metric| metric.repeats(0)));
        let shared = repeats >= LEAST_ITEMS_TO_DECOMPOSE && repeats != usize::MAX;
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
            let (evaluation, counts) = self.solve_large(data, shared)?;
            self.reduced[0].unwhiten(self.solver.x());
            output.x.row(slot).copy_from_slice(&self.solver.x()[..n]);
            output.finish(slot, units, &data.settings, &evaluation, counts);
            if output.is_unproved(slot) {
                matrices.solve_again(data, item, (&mut output, slot))?;
            }
        }
        Ok(())
    }

    /// Solves the problem that is loaded. `shared` says whether enough items have this matrix to
    /// justify its eigendecomposition. Also returns the numbers of iterations and of products.
    fn solve_large(
        &mut self,
        data: &SphereArguments<'_>,
        shared: bool,
    ) -> Result<(Evaluation, (usize, usize))> {
        let ReducedMatrix { matrix, spectrum, decomposed, metric_condition, .. } =
            &mut self.reduced[0];
        let settings = &data.settings;
        let spectrum = *spectrum.get_or_insert_with(|| Spectrum::of_dense(matrix));
        let workspace = &self.product;
        let product = |x: &[f64], out: &mut [f64]| workspace.borrow_mut().apply(matrix, 0, x, out);
        let rounding = RoundingModel {
            metric_condition: *metric_condition,
            measurable: false,
            is_last_resort: false,
        };
        let problem = StandardProblem::new(
            matrix.columns(),
            &product,
            spectrum,
            &self.b[0],
            settings,
            rounding,
        );
        let mut factors = DenseShift { matrix, factor: &mut self.factor };
        let mut budget = Budget::outermost(settings.limit);
        let tried = match settings.method {
            SphereMethod::Lanczos | SphereMethod::Gradient => {
                Some(self.solver.by_products(&problem, Some(&mut factors), &mut budget)?)
            }
            SphereMethod::Auto if !shared => Some(self.solver.by_factorisation(
                &problem,
                &mut factors,
                !settings.certify,
                &mut budget,
            )?),
            _ => None,
        };
        let evaluation = match tried {
            Some(evaluation) => evaluation,
            None => {
                if !std::mem::replace(decomposed, true) {
                    self.eigen.decompose(matrix)?;
                }
                self.solver.by_eigenvectors(&problem, &self.eigen, &mut budget)?
            }
        };
        Ok((evaluation, (budget.used, problem.products())))
    }

    /// Solves at most `MOST_LANES` items together, one in each SIMD lane.
    fn solve_small(
        &mut self,
        matrices: &Matrices<'_>,
        data: &SphereArguments<'_>,
        items: Range<usize>,
        mut output: SphereOutput<'_>,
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
            let metric_condition = self.reduced[lane].metric_condition;
            let (evaluation, steps) =
                self.group.get(lane, &data.settings, metric_condition, output.x.row(lane));
            self.reduced[lane].unwhiten(output.x.row(lane));
            output.finish(lane, units, &data.settings, &evaluation, (steps, 1));
            if output.is_unproved(lane) {
                matrices.solve_again(data, items.start + lane, (&mut output, lane))?;
            }
        }
        Ok(())
    }
}
