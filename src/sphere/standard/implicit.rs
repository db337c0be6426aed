//! Sparse matrices and operators in standard form, where the metric is applied rather than folded in.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use super::pencil::{Pencil, Scaled, Triangles};
use super::problem::{Problem, Rounding, Verdict};
use super::units::{Data, Exponents, Output};
use crate::batch::Items;
use crate::linalg::dense::cholesky;
use crate::linalg::operator::{entries_of, require_finite_product};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::sparse::cholesky::{SparseCholesky, SparseRoot};
use crate::linalg::symmetric::{self, Spectrum};
use crate::linalg::{Panel, random, vector};
use crate::runtime::memory;
use crate::sphere::SphereMethod;
use crate::sphere::methods::more_sorensen::Shifted;
use crate::sphere::methods::refined;
use crate::sphere::solver::Cascade;
use crate::status::Budget;
use crate::{Error, Operator, Result, SparseMatrix, Status};

/// Exponents up to this need no rescaling of products.
const MODERATE: i32 = 40;
/// The order up to which an operator's entries are found, by as many products, if Lanczos fails.
const LARGEST_RECOVERED: usize = 2000;

/// M = 2^`exponent`·`matrix`, with `matrix` = RRᵀ.
pub(crate) struct Metric {
    matrix: SparseMatrix,
    root: SparseRoot,
    exponent: i32,
    /// See [`Rounding::amplification`].
    amplification: f64,
}

impl Metric {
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
                let amplification =
                    cholesky::scaled_condition(matrix.shape().0, diagonal, solve, &mut Vec::new())?;
                return Ok(Self { matrix, root, exponent, amplification });
            }
        }
        Err(cholesky::not_definite("metric"))
    }
}

/// What is known about A, apart from how to multiply by it.
pub(crate) struct Form<'a> {
    /// Its entries, unless it is a user's operator.
    pub sparse: Option<Cow<'a, SparseMatrix>>,
    metric: Option<Metric>,
    /// Multiplies each product.
    factor: f64,
    spectrum: Spectrum,
    exponents: Exponents,
    /// Products spent on finding this out.
    probes: usize,
}

impl<'a> Form<'a> {
    pub fn of_sparse(given: &'a SparseMatrix, metric: Option<Metric>, sign: f64) -> Result<Self> {
        let (sparse, spectrum) = symmetric::checked_sparse("A", given)?;
        let mut form = if metric.is_some() {
            Self::of_operator(&*sparse, metric, sign)?
        } else {
            Self::sized(None, spectrum, sign)
        };
        form.sparse = Some(sparse);
        Ok(form)
    }

    /// Two products give the size of A, and test uᵀA(Au) = ‖Au‖².
    pub fn of_operator(a: &dyn Operator, metric: Option<Metric>, sign: f64) -> Result<Self> {
        let n = a.shape().0;
        let form = Self { probes: 2, ..Self::sized(metric, Spectrum::UNKNOWN, 1.0) };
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
                    "must be symmetric, but u·Av is {back:.6e} and v·Au is {size:.6e} for two unit vectors"
                ),
            ));
        }
        Ok(Self {
            probes: 2,
            ..Self::sized(form.metric, Spectrum { norm, ..Spectrum::UNKNOWN }, sign)
        })
    }

    fn sized(metric: Option<Metric>, spectrum: Spectrum, sign: f64) -> Self {
        let matrix = Some(exponent_of(spectrum.norm).max(-1020))
            .filter(|exponent| exponent.abs() > MODERATE)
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

    /// The entries of the pencil, if they can be had, and the products that finding them took.
    fn pencil(&self, a: &dyn Operator, sign: f64) -> Result<(Option<Pencil>, usize)> {
        let n = a.shape().0;
        let (entries, products) = match &self.sparse {
            Some(sparse) => (Some(Scaled { entries: sparse.as_ref().clone(), exponent: 0 }), 0),
            None if n <= LARGEST_RECOVERED => (symmetric_entries(a)?, n),
            None => (None, 0),
        };
        let metric = self.metric.as_ref().map(|Metric { matrix, exponent, .. }| Scaled {
            entries: matrix.clone(),
            exponent: *exponent,
        });
        Ok((entries.map_or(Ok(None), |entries| Pencil::new(entries, metric, sign))?, products))
    }

    /// out ← factor·R⁻¹AR⁻ᵀ·x. `scratch` is needed only with a metric.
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

/// `None` if they are not symmetric to rounding, as those of differences are not.
fn symmetric_entries(a: &dyn Operator) -> Result<Option<Scaled>> {
    let entries = entries_of(a)?;
    let mut square = Panel::default();
    match Items::matrices("A", (&entries).into())?.read_symmetric(0, &mut square) {
        Ok(exponent) => Scaled::of_dense(&square, exponent.unwrap_or(0)).map(Some),
        Err(Error::Invalid { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

#[derive(Default)]
pub(crate) struct ImplicitSolver {
    b: Panel,
    scratch: RefCell<Vec<f64>>,
    solver: Cascade,
    /// Each is `Some(None)` once it is known to be out of reach.
    triangles: Option<Option<Triangles>>,
    pencil: Option<Option<Pencil>>,
}

impl ImplicitSolver {
    pub fn solve(
        &mut self,
        a: &dyn Operator,
        form: &Form<'_>,
        data: &Data<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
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
            // Methods that count on the entries give up early, and go on if those fail them.
            for is_final in [form.sparse.is_none() && n > LARGEST_RECOVERED, true] {
                let (verdict, spent) = self.attempt(a, form, data, is_final, &mut budget)?;
                products += spent;
                form.metric.iter().for_each(|metric| metric.root.solve_transpose(self.solver.x()));
                output.x.row(slot).copy_from_slice(&self.solver.x()[..n]);
                if is_final || verdict.claim.status != Status::Stalled {
                    output.finish(slot, units, &data.settings, &verdict, (budget.used, products));
                    break;
                }
                if self.pencil.is_none() {
                    let (pencil, spent) = form.pencil(a, data.settings.goal.sign())?;
                    self.pencil = Some(pencil);
                    products += spent;
                }
                if let Some(Some(pencil)) = &mut self.pencil {
                    output.finish(slot, units, &data.settings, &verdict, (budget.used, products));
                    if output.is_unproved(slot) {
                        refined::solve_again(pencil, data, item, (&mut output, slot))?;
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    /// Lanczos while it costs less than factorising would, then factorisation if the fill allows.
    /// Returns the products too.
    fn attempt(
        &mut self,
        a: &dyn Operator,
        form: &Form<'_>,
        data: &Data<'_>,
        is_final: bool,
        budget: &mut Budget,
    ) -> Result<(Verdict, usize)> {
        let n = data.b.columns();
        let product =
            |x: &[f64], out: &mut [f64]| form.apply(a, x, out, &mut self.scratch.borrow_mut());
        let amplification = form.metric.as_ref().map_or(1.0, |metric| metric.amplification);
        let rounding = Rounding { amplification, measurable: true, is_final };
        let problem =
            Problem::new(n, &product, form.spectrum, &self.b[0], &data.settings, rounding);
        let limit = budget.limit;
        let trial = if form.sparse.is_some() { 60 + 2 * n.isqrt() } else { 200 + 4 * n };
        let has_choice =
            !is_final && data.settings.method == SphereMethod::Auto && limit > 2 * trial;
        if has_choice {
            budget.limit = trial;
        }
        let mut verdict = self.solver.by_products(&problem, None, budget)?;
        budget.limit = limit;
        if has_choice && !verdict.claim.status.converged() {
            verdict.claim.status = Status::Stalled;
            if let (Some(sparse), None) = (&form.sparse, &self.triangles) {
                let metric = form.metric.as_ref().map(|metric| &metric.matrix);
                self.triangles = Some(Triangles::analyse(sparse, form.factor, metric)?);
            }
            match &mut self.triangles {
                Some(Some(triangles)) => {
                    let metric = form.metric.as_ref();
                    let mut shifted = SparseShift { triangles, metric, scratch: memory::zeros(n)? };
                    verdict = self.solver.by_factorisation(&problem, &mut shifted, budget)?;
                }
                Some(None) => self.pencil = Some(None),
                None => {}
            }
        }
        Ok((verdict, problem.products()))
    }
}

/// R⁻¹AR⁻ᵀ + λI, whose inverse is Rᵀ(A + λM)⁻¹R, where R = MR⁻ᵀ.
struct SparseShift<'a> {
    triangles: &'a mut Triangles,
    scratch: Vec<f64>,
    metric: Option<&'a Metric>,
}

impl Shifted for SparseShift<'_> {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        self.triangles.factorise(multiplier, |_| 0.0)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let factors = &self.triangles.factors;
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
