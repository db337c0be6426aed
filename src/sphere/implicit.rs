//! Sparse matrices and operators in standard form, where the metric is applied rather than folded in.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use super::SphereMethod;
use super::more_sorensen::Shifted;
use super::problem::{Problem, Verdict};
use super::solver::Solver;
use super::units::{Data, Exponents, Output};
use crate::linalg::operator::require_finite_product;
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::linalg::sparse_cholesky::{SparseCholesky, SparseRoot};
use crate::linalg::symmetric::{self, Spectrum};
use crate::linalg::{Panel, cholesky, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Error, Operator, Result, SparseMatrix};

/// Exponents up to this need no rescaling of products.
const MODERATE: i32 = 40;
/// Entries that a factor may always have; beyond that, only in proportion to the matrix.
const MODEST_FILL: usize = 1 << 25;

/// M = 2^`exponent`·`matrix`, with `matrix` = RRᵀ.
pub(super) struct Metric {
    matrix: SparseMatrix,
    root: SparseRoot,
    exponent: i32,
}

impl Metric {
    pub fn new(given: &SparseMatrix) -> Result<Self> {
        let (matrix, spectrum) = symmetric::checked_sparse("metric", given)?;
        let (mut matrix, exponent) = (matrix.into_owned(), exponent_of(spectrum.norm) & !1);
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
                return Ok(Self { matrix, root, exponent });
            }
        }
        Err(cholesky::not_definite("metric"))
    }
}

/// What is known about A, apart from how to multiply by it.
pub(super) struct Form<'a> {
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
        vector::random_direction(0, &mut u[..n]);
        form.apply(a, u, once, scratch)?;
        let size = vector::normalise(once);
        form.apply(a, once, twice, scratch)?;
        let (back, norm) = (vector::dot(u, twice), scaling::norm(twice).max(size));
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

    /// out ← factor·R⁻¹AR⁻ᵀ·x. `scratch` is needed only with a metric.
    fn apply(
        &self,
        a: &dyn Operator,
        x: &[f64],
        out: &mut [f64],
        scratch: &mut [f64],
    ) -> Result<()> {
        let n = a.shape().0;
        let (mut x, out) = (&x[..n], &mut out[..n]);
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

#[derive(Default)]
pub(super) struct Workspace {
    b: Panel,
    scratch: RefCell<Vec<f64>>,
    solver: Solver,
    /// `Some(None)` once the fill is known to be too large.
    pencil: Option<Option<Pencil>>,
}

impl Workspace {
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
            let Some(units) =
                data.read(item, form.exponents, whiten, &mut self.b[0][..n], (&mut output, slot))?
            else {
                continue;
            };
            let product =
                |x: &[f64], out: &mut [f64]| form.apply(a, x, out, &mut self.scratch.borrow_mut());
            let problem = Problem::new(n, &product, form.spectrum, &self.b[0], &data.settings);
            let mut budget = Budget::outermost(data.settings.limit);
            let verdict =
                choose_and_solve(&problem, form, &mut self.solver, &mut self.pencil, &mut budget)?;
            form.metric.iter().for_each(|metric| metric.root.solve_transpose(self.solver.x()));
            output.x.row(slot).copy_from_slice(&self.solver.x()[..n]);
            let probes = if item == 0 { form.probes } else { 0 };
            output.finish(
                slot,
                units,
                &data.settings,
                &verdict,
                (budget.used, problem.products() + probes),
            );
        }
        Ok(())
    }
}

/// Lanczos while it costs less than factorising would, then factorisation if the fill allows.
fn choose_and_solve(
    problem: &Problem<'_>,
    form: &Form<'_>,
    solver: &mut Solver,
    pencil: &mut Option<Option<Pencil>>,
    budget: &mut Budget,
) -> Result<Verdict> {
    let (limit, trial) = (budget.limit, 60 + 2 * problem.n.isqrt());
    if let Some(sparse) = form.sparse.as_deref()
        && problem.settings.method == SphereMethod::Auto
        && limit > 2 * trial
    {
        budget.limit = trial;
        let verdict = solver.by_products(problem, None, budget)?;
        budget.limit = limit;
        if verdict.claim.status.converged() {
            return Ok(verdict);
        }
        if pencil.is_none() {
            *pencil = Some(Pencil::analyse(sparse, form)?);
        }
        if let Some(Some(pencil)) = pencil {
            let verdict = solver.by_factorisation(
                problem,
                &mut SparseShift { pencil, metric: form.metric.as_ref() },
                budget,
            )?;
            if verdict.claim.status.converged() || budget.used == limit {
                return Ok(verdict);
            }
        }
    }
    solver.by_products(problem, None, budget)
}

/// The lower triangles of A and M on one pattern.
struct Pencil {
    a: Vec<f64>,
    metric: Vec<f64>,
    factors: SparseCholesky,
    scratch: Vec<f64>,
}

impl Pencil {
    fn analyse(a: &SparseMatrix, form: &Form<'_>) -> Result<Option<Self>> {
        let (n, metric) = (a.shape().0, form.metric.as_ref().map(|metric| &metric.matrix));
        let both = || {
            a.entries()
                .chain(metric.into_iter().flat_map(SparseMatrix::entries))
                .chain((0..n).map(|i| (i, i, 0.0)))
        };
        let pattern = SparseMatrix::from_entries((n, n), || both().filter(|(i, j, _)| j <= i))?;
        let factors = SparseCholesky::analyse(&pattern)?;
        if factors.fill() > MODEST_FILL.max(20 * pattern.nnz()) {
            return Ok(None);
        }
        Ok(Some(Self {
            a: pattern.entries().map(|(i, j, _)| form.factor * a.get(i, j)).collect(),
            metric: pattern
                .entries()
                .map(|(i, j, _)| {
                    metric.map_or(f64::from(u8::from(i == j)), |metric| metric.get(i, j))
                })
                .collect(),
            factors,
            scratch: memory::zeros(n)?,
        }))
    }
}

/// R⁻¹AR⁻ᵀ + λI, whose inverse is Rᵀ(A + λM)⁻¹R, where R = MR⁻ᵀ.
struct SparseShift<'a> {
    pencil: &'a mut Pencil,
    metric: Option<&'a Metric>,
}

impl Shifted for SparseShift<'_> {
    fn factorise(&mut self, multiplier: f64) -> Result<bool> {
        let Pencil { a, metric, factors, .. } = self.pencil;
        factors
            .factorise(a.iter().zip(metric).map(|(a, metric)| a + multiplier * *metric).collect())
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<()> {
        let Pencil { factors, scratch, .. } = self.pencil;
        let Some(Metric { matrix, root, .. }) = self.metric else { return factors.solve(x) };
        root.solve_transpose(x);
        matrix.apply(x, scratch)?;
        factors.solve(scratch)?;
        matrix.apply(scratch, x)?;
        root.solve(x);
        Ok(())
    }
}
