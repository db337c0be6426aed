//! The arguments of a call other than the matrix, and where its results go.

use super::limits::Given;
use super::problem::TOLERANCE;
use super::{NnlsMethod, NnlsOptions};
use crate::batch::{Entries, Evidence, Items, Rows, split_by_fields};
use crate::error::{Tuple, require_not_negative, require_ordered, require_positive};
use crate::runtime::memory;
use crate::{Error, Input, NanPolicy, Result};

pub(super) struct Request<'a> {
    pub b: Items<'a>,
    /// `None` if it is zero throughout.
    pub ridge: Option<Items<'a>>,
    pub x0: Option<Items<'a>>,
    /// Scalars, or vectors of length 1 or n.
    pub bounds: Option<[Items<'a>; 2]>,
    pub total: Option<f64>,
    pub method: NnlsMethod,
    pub tol: f64,
    pub max_iter: Option<usize>,
    pub nan_policy: NanPolicy,
    n: usize,
}

pub(super) struct Output<'a> {
    pub x: Rows<'a>,
    pub rnorm: &'a mut [f64],
    pub evidence: Entries<'a>,
}
split_by_fields!(Output: x, rnorm, evidence);

impl Output<'_> {
    pub fn skip(&mut self, item: usize) {
        self.x.row(item).fill(f64::NAN);
        self.rnorm[item] = f64::NAN;
        self.evidence.record(item, Evidence::SKIPPED);
    }
}

impl<'a> Request<'a> {
    /// `names` are those of the matrix, whose shape is given, and of `b`.
    pub fn new(
        names: [&'static str; 2],
        (m, n): (usize, usize),
        b: Input<'a>,
        bounds: Option<[Input<'a>; 2]>,
        options: &NnlsOptions<'a>,
    ) -> Result<Self> {
        let (axis, b) = (options.axis, Items::vectors_along(names[1], b, options.axis)?);
        if b.columns() != m {
            let hint =
                b.shape().iter().position(|&len| len == m).map_or(String::new(), |fitting| {
                    format!("; it fits along axis {fitting}, so try axis={fitting}")
                });
            let (shape, len) = (Tuple(b.shape()), b.columns());
            return Err(Error::shape(
                b.name,
                format!(
                    "of shape {shape} has length {len} along axis {axis}, but {} has {m} rows{hint}",
                    names[0]
                ),
            ));
        }
        // A start is laid out like x, or is one vector for all.
        let start = |x0: &Input<'a>| {
            Items::vectors_along(
                "x0",
                x0.clone(),
                if x0.shape().len() == 1 { -1 } else { -1 - b.axes_after_core() as isize },
            )
        };
        let x0 = options.x0.as_ref().map(start).transpose()?;
        let side = |name, bound: Input<'a>| {
            if bound.shape().is_empty() {
                Ok(Items::scalars(name, bound))
            } else {
                Items::vectors(name, bound)
            }
        };
        let bounds = bounds
            .map(|[lower, upper]| Ok::<_, Error>([side("lower", lower)?, side("upper", upper)?]))
            .transpose()?;
        if let Some(misfit) = x0
            .iter()
            .chain(bounds.iter().flatten().filter(|bound| bound.columns() != 1))
            .find(|given| given.columns() != n)
        {
            return Err(
                misfit.misshapen(format_args!("must have {n} entries for each problem, like x"))
            );
        }
        let total = options.total.map(|total| require_not_negative("total", total)).transpose()?;
        if total.is_some_and(|total| total > 0.0 && n == 0) {
            return Err(Error::invalid("total", "cannot be reached with no columns"));
        }
        if total.is_some() && bounds.is_some() {
            return Err(Error::invalid(
                "total",
                "cannot be combined with bounds; use least_squares over an intersection",
            ));
        }
        if options.method == NnlsMethod::Orthogonal
            && (total.is_some() || bounds.is_some() || x0.is_some())
        {
            return Err(Error::invalid(
                "method",
                "\"orthogonal\" takes no total, bounds or x0; use method \"auto\"",
            ));
        }
        let ridge = (options.ridge.scalar() != Some(0.0))
            .then(|| Items::scalars("ridge", options.ridge.clone()));
        let tol = require_positive("tol", options.tol)?.max(0.01 * TOLERANCE);
        Ok(Self {
            b,
            ridge,
            x0,
            bounds,
            total,
            method: options.method,
            tol,
            max_iter: options.max_iter,
            nan_policy: options.nan_policy,
            n,
        })
    }

    pub fn arguments(&mut self) -> impl Iterator<Item = &mut Items<'a>> {
        [&mut self.b]
            .into_iter()
            .chain(&mut self.ridge)
            .chain(&mut self.x0)
            .chain(self.bounds.iter_mut().flatten())
    }

    /// Whether there is only x ≥ 0 and a cold start.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.x0.is_none() && self.bounds.is_none() && self.total.is_none()
    }

    /// An item's ridge, or `None` to skip it.
    pub fn ridge(&self, item: usize) -> Result<Option<f64>> {
        let (Some(given), mut ridge) = (&self.ridge, [0.0]) else { return Ok(Some(0.0)) };
        let finite = given.read_finite(item, &mut ridge, self.nan_policy)?;
        finite
            .then(|| {
                require_not_negative("ridge", ridge[0]).map_err(|error| error.at(given.index(item)))
            })
            .transpose()
    }

    /// Reads an item's start and bounds. Says whether it is to be solved rather than skipped.
    pub fn read(&self, item: usize, given: &mut Given) -> Result<bool> {
        if let Some(x0) = &self.x0 {
            memory::resize(&mut given.start, self.n, 0.0)?;
            if !x0.read_finite(item, &mut given.start, self.nan_policy)? {
                return Ok(false);
            }
        }
        let Some(bounds) = &self.bounds else { return Ok(true) };
        for (bound, out) in bounds.iter().zip([&mut given.lower, &mut given.upper]) {
            memory::resize(out, self.n.max(1), 0.0)?;
            bound.read(item, out);
            let first = out[0];
            out[bound.columns().max(1)..].fill(first);
            out.truncate(self.n);
        }
        for (j, (&lower, &upper)) in given.lower.iter().zip(&given.upper).enumerate() {
            if (lower.is_nan() || upper.is_nan()) && self.nan_policy == NanPolicy::Propagate {
                return Ok(false);
            }
            require_ordered(lower, upper).map_err(|error| {
                error.at([bounds[usize::from(!bounds[0].is_batch())].index(item), vec![j]].concat())
            })?;
        }
        Ok(true)
    }
}

impl Given {
    /// Forgets the last call.
    pub fn reset(&mut self, request: &Request<'_>) {
        [&mut self.lower, &mut self.upper, &mut self.start].into_iter().for_each(Vec::clear);
        self.total = request.total;
    }
}
