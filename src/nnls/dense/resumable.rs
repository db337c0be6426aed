//! The solver for one problem with a dense matrix, min ‖Ax − b‖² + ridge·‖Lx‖² under constraints.
//!
//! Its weights, bounds and ridge can change between solves, each of which starts from the last
//! answer. It converts the problem for [`DenseMethods`], which work on U, the matrix (A; √ridge·L)
//! with columns of unit norm. It also solves linear systems with the Hessian of the free variables,
//! which is what derivatives need.

use super::methods::{DenseMethods, DenseTask};
use super::problem::DenseProblem;
use crate::Result;
use crate::batch::SolveReport;
use crate::linalg::scaling::{self, Magnitude, times_power_of_two};
use crate::linalg::{Panel, vector};
use crate::nnls::call::plan;
use crate::nnls::call::request::Request;
use crate::nnls::matrix::{Dense, GramForm};
use crate::nnls::model::item::ItemParameters;
use crate::nnls::model::objective::Objective;
use crate::nnls::model::weights::out_of_range;
use crate::nnls::search::resumable::{Effort, Fit, Resumable, RuleInputs};
use crate::runtime::memory;
use crate::status::Budget;

/// What a thread keeps from one problem to the next.
#[derive(Default)]
pub(crate) struct DenseStorage {
    item: ItemParameters,
    methods: DenseMethods,
    /// Two vectors: the coefficients of the columns of U, and the negative gradient at zero, Uᵀb −
    /// c.
    unit: Panel,
    /// A copy of b, for when the constraints call for another power of two.
    scaled_b: Panel,
    reweighted: Box<Reweighted>,
    /// Whether the last answer had the cheap certificate of optimality, which also shows that it is
    /// unique.
    pub is_certified: bool,
    /// The iterations of another method, which the next solve counts as its own.
    pub spent: usize,
}

/// The matrix and b after [`DenseSolver::set_weights`].
#[derive(Default)]
struct Reweighted {
    matrix: Dense<'static>,
    b: Panel,
    size: Magnitude,
    correlations: Panel,
    /// Whether the storage holds factors of this matrix, which the next item must not use.
    has_been_used: bool,
}

impl DenseStorage {
    /// Prepares for those problems of one call that have this matrix.
    pub fn reset(&mut self, matrix: &Dense<'_>, request: &Request<'_>) -> Result<()> {
        self.item.reset(request);
        self.methods.general.reset();
        self.unit.reshape(matrix.scales.len(), 2)?;
        self.scaled_b.reshape(request.b.columns(), 1)
    }

    /// Reads all of problem number `item` except b. Returns false if it is to be skipped.
    #[inline]
    pub fn read(&mut self, matrix: &Dense<'_>, request: &Request<'_>, item: usize) -> Result<bool> {
        if self.reweighted.has_been_used {
            self.item.rescale(&matrix.scales)?;
        }
        self.item.read(request, item, &matrix.scales)
    }
}

/// A right-hand side, divided by a power of two.
#[derive(Clone, Copy)]
pub(crate) struct RightHandSide<'a> {
    pub b: &'a [f64],
    /// Its norm, and that power.
    pub size: Magnitude,
    /// Its products with the stored columns, if the matrix has a Gram matrix.
    pub correlations: &'a [f64],
}

/// A solver for one problem, which writes its answers straight to the caller's output.
pub(crate) struct DenseSolver<'a, 'b> {
    storage: &'a mut DenseStorage,
    matrix: &'a Dense<'a>,
    request: &'a Request<'b>,
    target: RightHandSide<'a>,
    /// The answer, in the caller's units.
    x: &'a mut [f64],
    multipliers: &'a mut [f64],
    /// Whether `x` holds an answer, from which the next solve starts.
    has_answer: bool,
    /// Whether the matrix and b of [`Reweighted`] replace `matrix` and `target`.
    is_reweighted: bool,
}

impl<'a, 'b> DenseSolver<'a, 'b> {
    /// Makes a solver for the problem that `storage` has read.
    #[inline]
    pub fn new(
        storage: &'a mut DenseStorage,
        matrix: &'a Dense<'a>,
        request: &'a Request<'b>,
        target: RightHandSide<'a>,
        [x, multipliers]: [&'a mut [f64]; 2],
    ) -> Self {
        if std::mem::take(&mut storage.reweighted.has_been_used) {
            storage.methods.general.forget_matrix();
        }
        Self {
            storage,
            matrix,
            request,
            target,
            x,
            multipliers,
            has_answer: false,
            is_reweighted: false,
        }
    }

    /// Multiplies the rows that the solver began with by these square roots of weights.
    pub fn set_weights(&mut self, roots: &[f64], gram_form: GramForm) -> Result<()> {
        let DenseStorage { item, methods, reweighted, .. } = &mut *self.storage;
        let Reweighted { matrix, b, size, correlations, has_been_used } = &mut **reweighted;
        b.reshape(roots.len(), 1)?;
        vector::multiply(roots, self.target.b, &mut b[0]);
        let own = scaling::moderate(&mut b[0]).ok_or_else(out_of_range)?;
        *size = Magnitude { exponent: own.exponent + self.target.size.exponent, ..own };
        if !matrix.reweigh(self.matrix, roots, gram_form)? {
            return Err(out_of_range());
        }
        correlations.reshape(self.x.len(), 1)?;
        if matrix.has_gram() {
            matrix.columns.vectors().dots_with_all(b, correlations);
        }
        (self.is_reweighted, *has_been_used) = (true, true);
        methods.general.forget_matrix();
        item.rescale(&matrix.scales)
    }

    /// Replaces the bounds of every coefficient.
    pub fn set_bounds(&mut self, lower: &[f64], upper: &[f64]) -> Result<()> {
        self.storage.item.set_bounds(self.request, lower, upper)
    }

    /// Takes x for the last answer, without solving.
    pub fn set_answer(&mut self, x: &[f64]) {
        self.x.copy_from_slice(x);
        self.has_answer = true;
    }

    /// Factorises H = AᵀA + ridge·LᵀL on the free set of the last answer, restricted to directions
    /// that keep any total. A variable whose column depends on the others counts as fixed. Returns
    /// whether H is well conditioned.
    pub fn factorise(&mut self) -> Result<bool> {
        self.with_task(|methods, task| {
            methods.has_gram_factor = methods.fast.factorise(task.problem, task.unit)?;
            if !methods.has_gram_factor {
                methods.general.load(task.problem, task.item, None)?;
                methods.general.set_start(task.x);
                methods.general.factorise(task.problem, true)?;
            }
            Ok(methods.has_gram_factor)
        })
    }

    /// v ← H⁻¹v on that free set, in the caller's units.
    pub fn solve_on_free_set(&mut self, v: &mut [f64]) {
        let DenseStorage { item, methods, reweighted, .. } = &mut *self.storage;
        let matrix = if self.is_reweighted { &reweighted.matrix } else { self.matrix };
        let scales = item.scales(&matrix.scales);
        let divide_by_norms = |v: &mut [f64]| {
            for (j, v) in v.iter_mut().enumerate() {
                *v = times_power_of_two(*v * scales.factors[j], -scales.exponents[j]);
            }
        };
        divide_by_norms(v);
        if methods.has_gram_factor {
            methods.fast.solve_on_free_set(v);
        } else {
            methods.general.solve_on_free_set(v);
        }
        divide_by_norms(v);
    }

    /// Converts the problem and its start to the units of the methods, and calls `work` with them.
    #[inline]
    fn with_task<T>(
        &mut self,
        work: impl FnOnce(&mut DenseMethods, DenseTask<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let DenseStorage { item, methods, unit, scaled_b, reweighted, .. } = &mut *self.storage;
        let (matrix, RightHandSide { mut b, mut size, correlations: stored }) = match &**reweighted
        {
            Reweighted { matrix, b, size, correlations, .. } if self.is_reweighted => {
                (matrix, RightHandSide { b: &b[0], size: *size, correlations: &correlations[0] })
            }
            _ => (self.matrix, self.target),
        };
        let [unit, correlations] = unit.split();
        vector::multiply(stored, item.data_factors(&matrix.scales), correlations);
        if item.is_constrained() || !matrix.has_columns {
            let scaled = &mut scaled_b[0];
            scaled.copy_from_slice(b);
            if !matrix.has_columns {
                size = size_from_correlations(matrix, size.exponent, scaled, correlations);
            }
            item.set_units(&matrix.scales, size, [scaled, correlations])?;
            b = scaled;
        } else {
            item.set_units(&matrix.scales, size, [])?;
        }
        if self.has_answer {
            memory::copy(self.x, &mut item.start)?;
        }
        item.write_start(&matrix.scales, unit);
        let objective =
            Objective { gram: matrix.stored_gram(), ..item.objective(matrix, &matrix.scales, b) };
        objective.linear.inspect(|c| vector::axpy(-1.0, c, correlations));
        let problem = DenseProblem::new(objective, &item.constraints, correlations);
        work(
            methods,
            DenseTask {
                problem,
                item,
                request: self.request,
                unit,
                x: self.x,
                multipliers: self.multipliers,
            },
        )
    }

    /// The matrix and the size of b, with the current weights.
    fn present(&self) -> (&Dense<'_>, Magnitude) {
        let Reweighted { matrix, size, .. } = &*self.storage.reweighted;
        if self.is_reweighted { (matrix, *size) } else { (self.matrix, self.target.size) }
    }
}

impl Resumable for DenseSolver<'_, '_> {
    fn ridge(&self) -> f64 {
        self.storage.item.ridge
    }

    fn set_ridge(&mut self, ridge: f64) -> Result<()> {
        let DenseStorage { item, reweighted, .. } = &mut *self.storage;
        item.set_ridge(
            ridge,
            if self.is_reweighted { &reweighted.matrix.scales } else { &self.matrix.scales },
        )
    }

    #[inline]
    fn solve(&mut self, effort: Effort, cutoff: Option<f64>) -> Result<Fit> {
        let spent = std::mem::take(&mut self.storage.spent);
        let (fit, is_certified) = self.with_task(|methods, mut task| {
            let objective = task.problem.objective;
            let constraints = objective.order() + task.request.rows();
            let options = task.request.options;
            let limit = plan::dense_limit(objective.rank_limit(), constraints, options);
            let is_shared = options.max_iter.is_some() && options.rule.is_none();
            let limit = if is_shared { limit.max(spent) } else { limit.saturating_add(spent) };
            let mut budget = Budget::outermost(limit).with_used(spent);
            let cutoff = times_power_of_two(cutoff.unwrap_or(0.0), -task.item.exponent);
            let (status, quality, freedom) =
                methods.solve(&mut task, (effort, cutoff), &mut budget)?;
            let evidence =
                SolveReport { status, iterations: budget.used, optimality: quality.optimality };
            Ok((
                Fit { rnorm: task.item.rnorm(quality.rnorm), evidence, freedom },
                quality.is_certified,
            ))
        })?;
        self.storage.is_certified = is_certified;
        self.has_answer = true;
        Ok(fit)
    }

    fn seminorm(&mut self) -> Result<f64> {
        self.storage.item.seminorm(self.x)
    }

    fn rule_inputs(&self, rows: usize) -> RuleInputs {
        let (matrix, size) = self.present();
        self.storage.item.rule_inputs(&matrix.scales, size, rows)
    }
}

/// With only a Gram matrix, ‖Uᵀb‖∞ stands in for ‖b‖, which is no less. This rescales `atb` and
/// `correlations` to make it moderate, and returns it. Aᵀb has been divided by 2^`taken` already.
fn size_from_correlations(
    matrix: &Dense<'_>,
    taken: i32,
    atb: &mut [f64],
    correlations: &mut [f64],
) -> Magnitude {
    let largest = scaling::largest(correlations).unwrap_or(0.0);
    let size = scaling::moderate(&mut [largest]).unwrap_or_default();
    scaling::shift(atb, -size.exponent);
    scaling::shift(correlations, -size.exponent);
    let of_columns = matrix.scales.exponents.first().copied().unwrap_or(0);
    Magnitude { norm: size.norm, exponent: taken - of_columns + size.exponent }
}
