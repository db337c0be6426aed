//! The adjoint system of one least-squares problem, and the gradients that follow from it.
//!
//! W is the diagonal matrix of weights w, r = b − Ax, and v is the gradient of the loss in x. The
//! adjoint system is Hu = v with H = AᵀWA + ridge·I on the free variables; u is zero on the others,
//! and Σuⱼ = 0 if Σxⱼ is constrained to a total. With p = Au and s = v − AᵀWp − ridge·u, the
//! gradients are:
//!
//! - in b, Wp, and in A, Wr·uᵀ − Wp·xᵀ;
//! - in wᵢ, rᵢpᵢ;
//! - in the ridge, −uᵀx, and in l1, −½Σuⱼ;
//! - in the total, the value μ that sⱼ has on every free variable (μ = 0 without a total);
//! - in an active bound of xⱼ, sⱼ − μ.

use crate::Result;
use crate::batch::{Argument, GradientBuffers, Items};
use crate::linalg::{Panel, scaling, vector};
use crate::nnls::call::request::Request;
use crate::nnls::dense::{DenseSolver, DenseStorage, RightHandSide};
use crate::nnls::matrix::{Dense, GramForm};
use crate::nnls::search::resumable::Resumable;
use crate::runtime::memory;
use crate::runtime::simd::arch;

/// The most columns for which a matrix that all problems share gets a Gram matrix.
const WIDEST_GRAM: usize = 1024;

/// The arguments of a call for derivatives.
pub(crate) struct AdjointArguments<'a> {
    pub a: Items<'a>,
    pub request: Request<'a>,
    /// The ridge and l1 have a gradient even where they are zero, and `request` then omits them.
    pub ridge: Items<'a>,
    pub l1: Items<'a>,
    /// The solution x, and the gradient v of the loss in it.
    pub upstream: [Items<'a>; 2],
}

impl AdjointArguments<'_> {
    /// Prepares A with its Gram matrix, if all `items` problems share them and are enough to repay
    /// that.
    pub fn shared_matrix(&self, items: usize) -> Result<Option<Dense<'static>>> {
        let Self { a, request, .. } = self;
        let is_worth_it = items >= a.columns().max(2) && a.columns() <= WIDEST_GRAM;
        let mut matrix = Dense::default();
        let is_shared = is_worth_it && a.is_shared() && request.weights.is_none();
        Ok((is_shared && matrix.load(a, 0, GramForm::Whole)?).then_some(matrix))
    }
}

/// The data of one problem, and the solution of its adjoint system.
#[derive(Default)]
pub(crate) struct Adjoint {
    /// A, as it was given.
    columns: Panel,
    /// The offset of the matrix in `columns`.
    loaded: Option<isize>,
    /// The same matrix prepared for the solver, and whether that is up to date.
    matrix: Dense<'static>,
    is_prepared: bool,
    storage: DenseStorage,
    /// Vectors of length m: w, r, p, Wr, Wp, b and √w.
    by_row: Panel,
    /// Vectors of length n: x, v, the lower and the upper bounds, u, a step, the solver's x, and
    /// zeros.
    by_column: Panel,
    /// The j for which xⱼ is not zero.
    used: Vec<usize>,
    ridge: f64,
    l1: f64,
    /// The unknowns that are strictly within their bounds.
    free: Vec<usize>,
    /// With a total, the free variable from which its multiplier is read.
    reference: Option<usize>,
}

impl Adjoint {
    /// Reads problem number `item`, and computes r and the free set. Returns whether x and v are
    /// finite.
    pub fn read(&mut self, arguments: &AdjointArguments<'_>, item: usize) -> Result<bool> {
        let AdjointArguments { a, request, ridge, l1, upstream } = arguments;
        let (m, n) = (a.rows(), a.columns());
        if self.loaded.replace(a.offset(item)) != Some(a.offset(item)) {
            a.read_columns(item, &mut self.columns)?;
            self.is_prepared = false;
        }
        self.by_row.reshape(m, 7)?;
        self.by_column.reshape(n, 8)?;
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
        self.free.clear();
        memory::extend(&mut self.free, (0..n).filter(|&j| lower[j] < x[j] && x[j] < upper[j]))?;
        // The shortest column has the least rounding in its products.
        let lengths = self.free.iter().map(|&j| (j, scaling::norm(&self.columns[j])));
        let shortest = || lengths.min_by(|a, b| a.1.total_cmp(&b.1)).map(|least| least.0);
        self.reference = request.total.is_some().then(shortest).flatten();

        let [weights, residual, _, _, _, b] = self.by_row.split();
        request.b.read(item, b);
        residual.copy_from_slice(b);
        b.iter_mut().filter(|b| !b.is_finite()).for_each(|b| *b = 0.0);
        self.used.clear();
        memory::extend(&mut self.used, (0..n).filter(|&j| x[j] != 0.0))?;
        let term = |k: usize| (self.used[k], x[self.used[k]]);
        self.columns.vectors().subtract(self.used.len(), term, residual);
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

    /// Computes u, p, Wr and Wp. Returns whether the problem's other arguments are valid.
    pub fn solve(
        &mut self,
        arguments: &AdjointArguments<'_>,
        shared: Option<&Dense<'static>>,
        item: usize,
    ) -> Result<bool> {
        let Self { columns, matrix, storage, free, ridge, l1, .. } = self;
        let request = &arguments.request;
        let (m, n) = (columns.rows(), columns.columns());
        let [weights, residual, image, weighted_residual, weighted_image, b, roots] =
            self.by_row.split();
        let [x, v, lower, upper, u, step, answer, zeros] = self.by_column.split();
        // A Gram matrix of all columns costs no more than a QR factorisation of half of them.
        let with_gram = n <= 2 * free.len() && request.total.is_none();
        let gram_form = if with_gram { GramForm::Whole } else { GramForm::Absent };
        if shared.is_none()
            && !(self.is_prepared && (request.weights.is_some() || matrix.gram_form == gram_form))
        {
            matrix.columns.copy_from(columns)?;
            self.is_prepared = matrix.prepare(if request.weights.is_none() {
                gram_form
            } else {
                GramForm::Absent
            })?;
            if !self.is_prepared {
                return Ok(false);
            }
        }
        let matrix = shared.unwrap_or(matrix);
        storage.reset(matrix, request)?;
        if !storage.read(matrix, request, item)? {
            return Ok(false);
        }
        zeros.fill(0.0);
        let size = scaling::moderate(b).unwrap_or_default();
        let target = RightHandSide { b, size, correlations: zeros };
        let mut solver =
            DenseSolver::new(storage, matrix, request, target, [&mut answer[..n], &mut []]);
        if request.weights.is_some() {
            roots.iter_mut().zip(&*weights).for_each(|(root, weight)| *root = weight.sqrt());
            if scaling::largest(roots).is_none() {
                return Ok(false);
            }
            solver.set_weights(&roots[..m], gram_form)?;
        }
        solver.set_ridge(*ridge)?;
        solver.set_bounds(&lower[..n], &upper[..n])?;
        solver.set_answer(&x[..n]);
        let is_well_conditioned = solver.factorise()?;
        // step ← H⁻¹·step, and image ← image + A·step.
        let mut solve = |step: &mut [f64], image: &mut [f64]| {
            solver.solve_on_free_set(&mut step[..n]);
            columns.vectors().subtract(free.len(), |k| (free[k], -step[free[k]]), image);
        };
        u.copy_from_slice(v);
        image.fill(0.0);
        solve(u, image);
        vector::multiply(weights, image, weighted_image);
        vector::multiply(weights, residual, weighted_residual);
        if is_well_conditioned {
            return Ok(true);
        }
        // Otherwise p and r may be mostly rounding error. One step of iterative refinement corrects
        // p by the adjoint system, and r by the stationarity condition AᵀWr = ridge·x + l1/2.
        step.fill(0.0);
        for &j in free.iter() {
            step[j] = v[j] - vector::dot(weighted_image, &columns[j]) - *ridge * u[j];
        }
        solve(step, image);
        vector::axpy(1.0, step, u);
        for &j in free.iter() {
            step[j] = *ridge * x[j] + 0.5 * *l1 - vector::dot(weighted_residual, &columns[j]);
        }
        solve(step, residual);
        vector::multiply(weights, image, weighted_image);
        vector::multiply(weights, residual, weighted_residual);
        Ok(true)
    }

    /// Adds this problem's share of each gradient that is wanted.
    pub fn add_gradients(&mut self, sinks: &mut GradientBuffers<'_>) {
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
            if self.reference.is_some() { 0.0 } else { -0.5 * vector::sum(u) },
        );

        // Entry j of s.
        let adjoint_residual = |j: usize| {
            v[j] - vector::dot(weighted_image, &self.columns[j][..m]) - self.ridge * u[j]
        };
        let of_total = self.reference.map_or(0.0, adjoint_residual);
        sinks.add(Argument::Total, 0, of_total);
        if sinks.wants(Argument::Lower) || sinks.wants(Argument::Upper) {
            let descent = |j: usize| {
                vector::dot(weighted_residual, &self.columns[j][..m]) - self.ridge * x[j]
            };
            // Of two equal bounds, the upper is the active one if the gradient would raise xⱼ.
            let threshold = self.reference.map_or(0.5 * self.l1, descent);
            for j in (0..n).filter(|&j| x[j] <= lower[j] || x[j] >= upper[j]) {
                let is_upper =
                    if lower[j] < upper[j] { x[j] >= upper[j] } else { descent(j) > threshold };
                let bound = if is_upper { Argument::Upper } else { Argument::Lower };
                sinks.add(bound, j, adjoint_residual(j) - of_total);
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
