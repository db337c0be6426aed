//! The checked arguments of a least-squares call, other than its m×n matrix, and the arrays that
//! its results go to. An *item* is one problem of a batch.

use std::sync::Arc;

use crate::batch::{Items, ReportSlices, Rows, SolveReport, split_by_fields};
use crate::error::{Tuple, require_finite, require_not_negative, require_positive};
use crate::nnls::model::polyhedron::Polyhedron;
use crate::nnls::model::roughness::Roughness;
use crate::nnls::{NnlsMethod, NnlsOptions, RidgeRule};
use crate::numerics::tolerances::ROUNDING;
use crate::{Error, Input, NanPolicy, Result};

/// What a call is given beside its matrix.
pub(crate) struct Call<'a> {
    pub b: Input<'a>,
    pub bounds: Option<[Input<'a>; 2]>,
    pub options: &'a NnlsOptions<'a>,
}

/// The checked arguments. Those that can differ from item to item are `None` where they have their
/// default. They are boxed, since moving a large struct would slow the solve of one small problem.
pub(crate) struct Request<'a> {
    pub b: Items<'a>,
    pub weights: Option<Box<Items<'a>>>,
    /// The number of each item's matrix in a stack.
    pub index: Option<Box<Items<'a>>>,
    pub ridge: Option<Box<Items<'a>>>,
    /// The `rnorm` that the discrepancy rule aims for.
    pub target: Option<Box<Items<'a>>>,
    /// The matrix L of ridge·‖Lx‖², unless it is the identity.
    pub roughness: Option<Arc<Roughness>>,
    pub l1: Option<Box<Items<'a>>>,
    /// The constraints of `subject_to`.
    pub polyhedron: Option<Box<Polyhedron<'a>>>,
    pub x0: Option<Box<Items<'a>>>,
    /// The lower and the upper bounds: scalars, or vectors of length 1 or n.
    pub bounds: Option<Box<[Items<'a>; 2]>>,
    /// The required Σxⱼ.
    pub total: Option<Box<Items<'a>>>,
    /// The caller's `tol`, but at least [`ROUNDING`], since no method gets further than that.
    pub tol: f64,
    pub options: &'a NnlsOptions<'a>,
}

impl<'a> Request<'a> {
    /// Checks the arguments for a matrix of shape (m, n). `names` are those of the matrix and of b,
    /// for error messages.
    pub fn new(names: [&'static str; 2], (m, n): (usize, usize), call: Call<'a>) -> Result<Self> {
        let Call { b, bounds, options } = call;
        let b = Items::vectors_along(names[1], b, options.axis)?;
        if b.columns() != m {
            return Err(wrong_length(&b, options.axis, names[0], m));
        }
        let scalars = |name, given: &Input<'a>| Box::new(Items::scalars(name, given.clone()));
        let has_total = options.total.is_some() || options.totals.is_some();
        let request = Self {
            ridge: (options.ridge.scalar() != Some(0.0)).then(|| scalars("ridge", &options.ridge)),
            x0: boxed(options.x0.as_ref(), |x0| laid_out_like(&b, "x0", x0))?,
            bounds: boxed(bounds, read_bounds)?,
            weights: boxed(options.weights.as_ref(), |weights| read_weights(&b, weights))?,
            index: options.index.as_ref().map(|index| scalars("index", index)),
            total: read_total(options)?,
            polyhedron: boxed(options.subject_to, |rows| Polyhedron::new(rows, n, has_total))?,
            target: match &options.rule {
                Some(RidgeRule::Discrepancy(rnorm)) => Some(scalars("rnorm", rnorm)),
                _ => None,
            },
            roughness: options
                .smoothing
                .as_ref()
                .map(|l| Roughness::new(l, n).map(Arc::new))
                .transpose()?,
            l1: (options.l1.scalar() != Some(0.0)).then(|| scalars("l1", &options.l1)),
            tol: require_positive("tol", options.tol)?.max(ROUNDING),
            options,
            b,
        };
        request.check(n).map(|()| request)
    }

    /// Checks the lengths of the start and the bounds, the ranges of options, and that the options
    /// combine.
    fn check(&self, n: usize) -> Result<()> {
        let bounds =
            self.bounds.as_deref().into_iter().flatten().filter(|bound| bound.columns() != 1);
        if let Some(wrong) =
            self.x0.as_deref().into_iter().chain(bounds).find(|given| given.columns() != n)
        {
            return Err(
                wrong.misshapen(format_args!("must have {n} entries for each problem, like x"))
            );
        }
        if self.options.total.is_some_and(|total| total > 0.0 && n == 0) {
            return Err(Error::invalid("total", "cannot be reached with no columns"));
        }
        if let Some(total) = self.options.total.filter(|_| self.bounds.is_none()) {
            require_not_negative("total", total)?;
        }
        if self.polyhedron.is_some() && self.options.method != NnlsMethod::Auto {
            return Err(Error::invalid("method", "must be \"auto\" with subject_to"));
        }
        if self.options.rule.is_some() && self.ridge.is_some() {
            return Err(Error::invalid("ridge", "must be zero where a rule chooses it"));
        }
        if let Some(RidgeRule::Chi2(factor)) = self.options.rule
            && !(1.0..=f64::MAX).contains(&factor)
        {
            return Err(Error::invalid(
                "factor",
                format!("must be finite and at least 1, but is {factor}"),
            ));
        }
        if self.options.method == NnlsMethod::Orthogonal
            && (self.is_constrained() || self.x0.is_some() || self.l1.is_some())
        {
            return Err(Error::invalid(
                "method",
                "\"orthogonal\" takes no total, bounds, l1 or x0; use method \"auto\"",
            ));
        }
        Ok(())
    }

    /// The arguments that are broadcast over the batch.
    pub fn arguments(&mut self) -> impl Iterator<Item = &mut Items<'a>> {
        let others = [
            &mut self.weights,
            &mut self.index,
            &mut self.total,
            &mut self.ridge,
            &mut self.target,
            &mut self.l1,
            &mut self.x0,
        ]
        .into_iter()
        .filter_map(Option::as_deref_mut);
        [&mut self.b]
            .into_iter()
            .chain(others)
            .chain(self.bounds.as_deref_mut().into_iter().flatten())
    }

    /// The number of rows of `subject_to`.
    pub fn rows(&self) -> usize {
        self.polyhedron.as_ref().map_or(0, |polyhedron| polyhedron.limits.len())
    }

    /// Whether the rows of A have weights. Omitting a row counts as giving it the weight zero.
    #[inline]
    pub fn is_weighted(&self) -> bool {
        self.weights.is_some() || self.omits()
    }

    /// Whether rows that hold NaN are left out of the fit.
    #[inline]
    pub fn omits(&self) -> bool {
        self.options.nan_policy == NanPolicy::Omit
    }

    /// Whether the weights of the rows can differ from item to item.
    pub fn weights_vary(&self) -> bool {
        self.omits() || self.weights.as_ref().is_some_and(|weights| !weights.is_shared())
    }

    /// Whether there are explicit bounds or a total, rather than just x ≥ 0.
    #[inline]
    pub fn is_constrained(&self) -> bool {
        self.is_bounded() || self.total.is_some() || self.implied_total().is_some()
    }

    /// Whether there are explicit bounds, the call's own or those of `subject_to`.
    #[inline]
    pub fn is_bounded(&self) -> bool {
        self.bounds.is_some() || self.polyhedron.as_ref().is_some_and(|rows| rows.needs_bounds)
    }

    /// The Σxⱼ that `subject_to` requires, where the call has no total of its own.
    #[inline]
    pub fn implied_total(&self) -> Option<f64> {
        Some(self.polyhedron.as_ref()?.total?.value)
    }
}

fn boxed<T, U>(given: Option<T>, read: impl FnOnce(T) -> Result<U>) -> Result<Option<Box<U>>> {
    given.map(|given| read(given).map(Box::new)).transpose()
}

/// Reads `given` as a vector for each item, along the same axis as b's, or as one vector for all.
fn laid_out_like<'a>(b: &Items<'_>, name: &'static str, given: &Input<'a>) -> Result<Items<'a>> {
    let axes_after = if given.shape().len() == 1 { 0 } else { b.axes_after_core() };
    Items::vectors_along(name, given.clone(), -1 - axes_after as isize)
}

fn read_weights<'a>(b: &Items<'_>, given: &Input<'a>) -> Result<Items<'a>> {
    let m = b.columns();
    let weights = laid_out_like(b, "weights", given).ok().map(|weights| weights.stretched(m));
    weights.filter(|weights| weights.columns() == m).ok_or_else(|| {
        let own = Tuple(given.shape());
        let of_b = Tuple(b.shape());
        Error::shape(
            "weights",
            format!(
                "must be a vector of length {m}, or laid out like b of shape {of_b}, \
                 but has shape {own}"
            ),
        )
    })
}

fn read_total<'a>(options: &'a NnlsOptions<'a>) -> Result<Option<Box<Items<'a>>>> {
    let items = |total| Box::new(Items::scalars("total", total));
    match (options.total, &options.totals) {
        (Some(_), Some(_)) => Err(Error::invalid("totals", "cannot be combined with total")),
        (Some(total), None) => Ok(Some(items(require_finite("total", total)?.into()))),
        (None, totals) => Ok(totals.clone().map(items)),
    }
}

fn read_bounds([lower, upper]: [Input<'_>; 2]) -> Result<[Items<'_>; 2]> {
    fn side<'a>(name: &'static str, bound: Input<'a>) -> Result<Items<'a>> {
        if bound.shape().is_empty() {
            Ok(Items::scalars(name, bound))
        } else {
            Items::vectors(name, bound)
        }
    }
    Ok([side("lower", lower)?, side("upper", upper)?])
}

/// The error for a b whose length is not m. It suggests another axis if one has that length.
#[cold]
fn wrong_length(b: &Items<'_>, axis: isize, matrix: &str, m: usize) -> Error {
    let fitting = b.shape().iter().position(|&len| len == m);
    let hint = fitting
        .map_or(String::new(), |axis| format!("; it fits along axis {axis}, so try axis={axis}"));
    let shape = Tuple(b.shape());
    let len = b.columns();
    Error::shape(
        b.name,
        format!(
            "of shape {shape} has length {len} along axis {axis}, but {matrix} has {m} rows{hint}"
        ),
    )
}

/// The results of consecutive items.
pub(crate) struct Output<'a> {
    pub x: Rows<'a>,
    pub rnorm: &'a mut [f64],
    pub ridge: &'a mut [f64],
    pub multipliers: Rows<'a>,
    pub evidence: ReportSlices<'a>,
}

split_by_fields!(Output: x, rnorm, ridge, multipliers, evidence);

impl Output<'_> {
    /// Marks the result at position `slot` as skipped, and fills it with NaN.
    pub fn skip(&mut self, slot: usize) {
        self.x.row(slot).fill(f64::NAN);
        self.rnorm[slot] = f64::NAN;
        self.ridge[slot] = f64::NAN;
        self.multipliers.row(slot).fill(f64::NAN);
        self.evidence.record(slot, SolveReport::SKIPPED);
    }
}

/// The request, with the output of the consecutive items that one thread is working on.
pub(crate) struct Job<'a, 'b> {
    pub request: &'a Request<'a>,
    /// The item whose results come first.
    pub first: usize,
    pub output: &'a mut Output<'b>,
}

impl Job<'_, '_> {
    /// Records the results of an item other than x and the multipliers, which solvers write in
    /// place.
    #[inline]
    pub fn record(&mut self, item: usize, ridge: f64, rnorm: f64, evidence: SolveReport) {
        let slot = item - self.first;
        self.output.ridge[slot] = ridge;
        self.output.rnorm[slot] = rnorm;
        self.output.evidence.record(slot, evidence);
    }

    pub fn skip(&mut self, item: usize) {
        self.output.skip(item - self.first);
    }
}
