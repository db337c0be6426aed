//! Brings a batch of problems that share a sparse matrix or an operator A to standard form, and
//! chooses their method.
//!
//! With the metric M = RRᵀ, the matrix in standard form is ±R⁻¹AR⁻ᵀ. It would be dense, so it is
//! applied as three factors and never formed. By default Lanczos runs first, for a limited number
//! of steps. If that is not enough, a sparse matrix is solved by Moré and Sorensen's method. An
//! answer that still cannot be verified is passed on to [`refined`], if the entries of A can be had
//! and factorised. If not, Lanczos runs again with all the remaining iterations.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use super::pencil::{Pencil, ScaledMatrix, SparsePencil};
use super::problem::{Evaluation, RoundingModel, StandardProblem};
use super::units::{Exponents, SphereArguments, SphereOutput};
use crate::batch::Items;
use crate::linalg::dense::cholesky;
use crate::linalg::operator::{entries_of, require_finite_product};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::sparse::cholesky::{SparseCholesky, SparseRoot};
use crate::linalg::symmetric::{self, Spectrum};
use crate::linalg::{Panel, random, vector};
use crate::runtime::memory;
use crate::sphere::SphereMethod;
use crate::sphere::methods::more_sorensen::ShiftedFactorisation;
use crate::sphere::methods::refined;
use crate::sphere::solver::StandardSolver;
use crate::status::Budget;
use crate::{Error, Operator, Result, SparseMatrix, Status};

/// Products are rescaled only if the binary exponent of ‖A‖ exceeds this in magnitude.
const LARGEST_UNSCALED_EXPONENT: i32 = 40;
/// The largest order n at which an operator's entries are recovered, by n products, if Lanczos
/// fails.
const LARGEST_RECOVERED: usize = 2000;

/// The factorised metric: M = 2^`exponent`·`matrix`, with `matrix` = RRᵀ.
pub(crate) struct Metric {
    matrix: SparseMatrix,
    /// The sparse Cholesky factor R.
    root: SparseRoot,
    exponent: i32,
    /// See [`RoundingModel::metric_condition`].
    metric_condition: f64,
}

impl Metric {
    /// Factorises M. It is an error if M is not symmetric, or not definite beyond rounding.
    pub fn new(given: &SparseMatrix) -> Result<Self> {
        let (matrix, spectrum) = symmetric::checked_sparse("metric", given)?;
        let mut matrix = matrix.into_owned();
        let exponent = exponent_of(spectrum.norm) & !1;
        scaling::shift(matrix.values_mut(), -exponent);
        let lower = SparseMatrix::from_entries(matrix.shape(), || {
            matrix.entries().filter(|(i, j, _)| j <= i)
        })?;
        let mut factors = SparseCholesky::analyse(&lower)?;
        if factors.factorise(lower.values().to_vec())? {
            let root = factors.root()?;
            if root.pivots().all(|(i, pivot)| {
                cholesky::pivot_is_resolved(pivot, matrix.get(i, i), matrix.shape().0)
            }) {
                let solve = |x: &mut [f64]| {
                    root.solve(x);
                    root.solve_transpose(x);
                };
                let diagonal = |i: usize| matrix.get(i, i);
                let metric_condition =
                    cholesky::scaled_condition(matrix.shape().0, diagonal, solve, &mut Vec::new())?;
                return Ok(Self { matrix, root, exponent, metric_condition });
            }
        }
        Err(cholesky::not_definite("metric"))
    }
}

/// The transformation of A to standard form, and what is known about the result.
pub(crate) struct StandardForm<'a> {
    /// The entries of A, or `None` if A is an operator.
    pub sparse: Option<Cow<'a, SparseMatrix>>,
    metric: Option<Metric>,
    /// The signed power of two by which each product is multiplied.
    factor: f64,
    /// Bounds on the eigenvalues of the matrix in standard form.
    spectrum: Spectrum,
    exponents: Exponents,
    /// The number of products that were spent on estimating the norm and testing symmetry.
    probes: usize,
}

impl<'a> StandardForm<'a> {
    /// Checks that the matrix is symmetric, and finds its scale. `sign` is −1 for a maximisation.
    /// With a metric the entries do not give the scale, so it is estimated as for an operator.
    pub fn of_sparse(given: &'a SparseMatrix, metric: Option<Metric>, sign: f64) -> Result<Self> {
        let (sparse, spectrum) = symmetric::checked_sparse("A", given)?;
        let mut form = if metric.is_some() {
            Self::of_operator(&*sparse, metric, sign)?
        } else {
            Self::with_scaling(None, spectrum, sign)
        };
        form.sparse = Some(sparse);
        Ok(form)
    }

    /// Estimates ‖A‖ and tests symmetry with two products. For a random unit vector u and
    /// v = Au/‖Au‖, a symmetric A has uᵀAv = vᵀAu = ‖Au‖.
    pub fn of_operator(a: &dyn Operator, metric: Option<Metric>, sign: f64) -> Result<Self> {
        let n = a.shape().0;
        let form = Self { probes: 2, ..Self::with_scaling(metric, Spectrum::UNKNOWN, 1.0) };
        let mut vectors = Panel::zeros(n, 4)?;
        let [u, once, twice, scratch] = vectors.split();
        random::direction(0, &mut u[..n]);
        form.apply(a, u, once, scratch)?;
        let size = scaling::normalise(once);
        form.apply(a, once, twice, scratch)?;
        let back = vector::dot(u, twice);
        let norm = scaling::norm(twice).max(size);
        if (back - size).abs() > 1e-6 * norm {
            return Err(Error::invalid(
                "A",
                format!(
                    "must be symmetric, but u·Av is {back:.6e} and v·Au is {size:.6e} \
                     for two unit vectors"
                ),
            ));
        }
        Ok(Self {
            probes: 2,
            ..Self::with_scaling(form.metric, Spectrum { norm, ..Spectrum::UNKNOWN }, sign)
        })
    }

    /// Chooses the power of two that scales a matrix with the given `spectrum`.
    fn with_scaling(metric: Option<Metric>, spectrum: Spectrum, sign: f64) -> Self {
        let matrix = Some(exponent_of(spectrum.norm).max(-1020))
            .filter(|exponent| exponent.abs() > LARGEST_UNSCALED_EXPONENT)
            .unwrap_or(0);
        let factor = times_power_of_two(sign, -matrix);
        let exponents = Exponents {
            matrix,
            metric: metric.as_ref().map_or(0, |metric| metric.exponent),
            matrix_is_zero: spectrum.norm == 0.0,
        };
        Self {
            sparse: None,
            metric,
            factor,
            spectrum: spectrum.scaled(factor),
            exponents,
            probes: 0,
        }
    }

    /// Returns the pencil A + λM, if the entries of A can be had and factorised, and the number of
    /// products spent on recovering them.
    fn pencil(&self, a: &dyn Operator, sign: f64) -> Result<(Option<Pencil>, usize)> {
        let n = a.shape().0;
        let (entries, products) = match &self.sparse {
            Some(sparse) => {
                (Some(ScaledMatrix { entries: sparse.as_ref().clone(), exponent: 0 }), 0)
            }
            None if n <= LARGEST_RECOVERED => (symmetric_entries(a)?, n),
            None => (None, 0),
        };
        let metric = self.metric.as_ref().map(|Metric { matrix, exponent, .. }| ScaledMatrix {
            entries: matrix.clone(),
            exponent: *exponent,
        });
        Ok((entries.map_or(Ok(None), |entries| Pencil::new(entries, metric, sign))?, products))
    }

    /// Writes `factor`·R⁻¹AR⁻ᵀx to `out`. `scratch` is needed only with a metric.
    fn apply(
        &self,
        a: &dyn Operator,
        x: &[f64],
        out: &mut [f64],
        scratch: &mut [f64],
    ) -> Result<()> {
        let n = a.shape().0;
        let mut x = &x[..n];
        let out = &mut out[..n];
        if let Some(metric) = &self.metric {
            scratch[..n].copy_from_slice(x);
            metric.root.solve_transpose(scratch);
            x = &scratch[..n];
        }
        a.apply(x, out)?;
        if self.sparse.is_none() {
            require_finite_product("A", out)?;
        }
        self.metric.iter().for_each(|metric| metric.root.solve(out));
        if self.factor != 1.0 {
            vector::scale(self.factor, out);
        }
        Ok(())
    }
}

/// Recovers the entries of an operator by n products. Returns `None` if they are not symmetric to
/// rounding, as happens when the products are finite differences.
fn symmetric_entries(a: &dyn Operator) -> Result<Option<ScaledMatrix>> {
    let entries = entries_of(a)?;
    let mut square = Panel::default();
    match Items::matrices("A", (&entries).into())?.read_symmetric(0, &mut square) {
        Ok(exponent) => ScaledMatrix::of_dense(&square, exponent.unwrap_or(0)).map(Some),
        Err(Error::Invalid { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The workspace of one thread.
#[derive(Default)]
pub(crate) struct ImplicitSolver {
    /// b in standard form.
    b: Panel,
    scratch: RefCell<Vec<f64>>,
    solver: StandardSolver,
    /// The symbolic factorisation for Moré and Sorensen's method. It is `None` until it is first
    /// needed, and `Some(None)` if the factor would be too large.
    sparse_pencil: Option<Option<SparsePencil>>,
    /// The pencil for [`refined`]. It is `None` until it is first needed, and `Some(None)` if it
    /// cannot be had.
    pencil: Option<Option<Pencil>>,
}

impl ImplicitSolver {
    /// Solves a range of the batch's problems, and writes their results to `output`.
    pub fn solve(
        &mut self,
        a: &dyn Operator,
        form: &StandardForm<'_>,
        data: &SphereArguments<'_>,
        items: Range<usize>,
        mut output: SphereOutput<'_>,
    ) -> Result<()> {
        let n = data.b.columns();
        self.b.reshape(n, 1)?;
        memory::resize(self.scratch.get_mut(), if form.metric.is_some() { n } else { 0 }, 0.0)?;
        for (slot, item) in items.enumerate() {
            let whiten = |b: &mut [f64]| form.metric.iter().for_each(|metric| metric.root.solve(b));
            let b = &mut self.b[0][..n];
            let Some(units) = data.read(item, form.exponents, whiten, b, (&mut output, slot))?
            else {
                continue;
            };
            let mut budget = Budget::outermost(data.settings.limit);
            let mut products = if item == 0 { form.probes } else { 0 };
            // The first attempt gives up early if it expects a method on the entries of A to
            // follow. If the entries then prove unavailable, a second attempt runs to the end.
            for is_last_resort in [form.sparse.is_none() && n > LARGEST_RECOVERED, true] {
                let (evaluation, spent) =
                    self.attempt(a, form, data, is_last_resort, &mut budget)?;
                products += spent;
                form.metric.iter().for_each(|metric| metric.root.solve_transpose(self.solver.x()));
                output.x.row(slot).copy_from_slice(&self.solver.x()[..n]);
                if is_last_resort || evaluation.report.status != Status::Stalled {
                    output.finish(
                        slot,
                        units,
                        &data.settings,
                        &evaluation,
                        (budget.used, products),
                    );
                    break;
                }
                if self.pencil.is_none() {
                    let (pencil, spent) = form.pencil(a, data.settings.goal.sign())?;
                    self.pencil = Some(pencil);
                    products += spent;
                }
                if let Some(Some(pencil)) = &mut self.pencil {
                    output.finish(
                        slot,
                        units,
                        &data.settings,
                        &evaluation,
                        (budget.used, products),
                    );
                    if output.is_unproved(slot) {
                        refined::solve_again(pencil, data, item, (&mut output, slot))?;
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    /// Solves the problem for the loaded b, and also returns the number of products. Unless the
    /// caller chose the method or this `is_last_resort`, Lanczos runs only for as long as it is
    /// likely to cost less than factorising. A sparse matrix is then factorised, if its fill
    /// allows.
    fn attempt(
        &mut self,
        a: &dyn Operator,
        form: &StandardForm<'_>,
        data: &SphereArguments<'_>,
        is_last_resort: bool,
        budget: &mut Budget,
    ) -> Result<(Evaluation, usize)> {
        let n = data.b.columns();
        let product =
            |x: &[f64], out: &mut [f64]| form.apply(a, x, out, &mut self.scratch.borrow_mut());
        let metric_condition = form.metric.as_ref().map_or(1.0, |metric| metric.metric_condition);
        let rounding = RoundingModel { metric_condition, measurable: true, is_last_resort };
        let problem =
            StandardProblem::new(n, &product, form.spectrum, &self.b[0], &data.settings, rounding);
        let limit = budget.limit;
        let lanczos_limit = if form.sparse.is_some() { 60 + 2 * n.isqrt() } else { 200 + 4 * n };
        let may_switch = !is_last_resort
            && data.settings.method == SphereMethod::Auto
            && limit > 2 * lanczos_limit;
        if may_switch {
            budget.limit = lanczos_limit;
        }
        let mut evaluation = self.solver.by_products(&problem, None, budget)?;
        budget.limit = limit;
        if may_switch && !evaluation.report.status.converged() {
            evaluation.report.status = Status::Stalled;
            if let (Some(sparse), None) = (&form.sparse, &self.sparse_pencil) {
                let metric = form.metric.as_ref().map(|metric| &metric.matrix);
                self.sparse_pencil = Some(SparsePencil::analyse(sparse, form.factor, metric)?);
            }
            match &mut self.sparse_pencil {
                Some(Some(sparse_pencil)) => {
                    let metric = form.metric.as_ref();
                    let mut shifted =
                        SparseShift { sparse_pencil, metric, scratch: memory::zeros(n)? };
                    evaluation =
                        self.solver.by_factorisation(&problem, &mut shifted, false, budget)?;
                }
                Some(None) => self.pencil = Some(None),
                None => {}
            }
        }
        Ok((evaluation, problem.products()))
    }
}

/// Solves systems with R⁻¹AR⁻ᵀ + λI by a sparse factorisation of A + λM. The inverse is
/// Rᵀ(A + λM)⁻¹R, and is applied with R = MR⁻ᵀ and Rᵀ = R⁻¹M.
struct SparseShift<'a> {
    sparse_pencil: &'a mut SparsePencil,
    scratch: Vec<f64>,
    metric: Option<&'a Metric>,
}

impl ShiftedFactorisation for SparseShift<'_> {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        self.sparse_pencil.factorise(multiplier, |_| 0.0)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let factors = &self.sparse_pencil.factors;
        let scratch = &mut self.scratch;
        let Some(Metric { matrix, root, .. }) = self.metric else { return factors.solve(x) };
        root.solve_transpose(x);
        matrix.apply(x, scratch)?;
        factors.solve(scratch)?;
        matrix.apply(scratch, x)?;
        root.solve(x);
        Ok(())
    }
}
