//! The nearest correlation matrix.

mod jacobian;
mod newton;

use ndarray::ArrayD;

use self::newton::{Newton, Request};
use super::matrices::symmetrise;
use super::{ConvexSet, Scratch, Space};
use crate::batch::{Batch, Entries, Evidence, Items, Ledger, Rows, flat, split_by_fields};
use crate::error::require_positive;
use crate::linalg::symmetric::require_square;
use crate::linalg::{Panel, scaling};
use crate::runtime::memory;
use crate::setters::setters;
use crate::status::Budget;
use crate::{Error, Input, NanPolicy, Result, Status};

const TOLERANCE: f64 = 1e-12;
const MOST_STEPS: usize = 200;

/// Options for [`nearest_correlation`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CorrelationOptions<'a> {
    /// Positive w of shape (…, n), for the norm ‖diag(w)^½ (X − C) diag(w)^½‖.
    pub weights: Option<Input<'a>>,
    /// Of shape (…, n, n), and not zero where an entry off the diagonal, and its mirror, must stay.
    pub fixed: Option<Input<'a>>,
    /// The floor on the eigenvalues, from 0 to 1.
    pub min_eigenvalue: f64,
    /// The most `optimality` that counts as converged; by default 1e-12.
    pub tol: f64,
    /// The most Newton steps for one matrix; by default 200.
    pub max_iter: Option<usize>,
    /// What to do with items that hold NaN.
    pub nan_policy: NanPolicy,
}

impl<'a> CorrelationOptions<'a> {
    setters! {
        weights: impl Into<Input<'a>>,
        fixed: impl Into<Input<'a>>,
        min_eigenvalue: f64,
        tol: f64,
        max_iter: usize,
        nan_policy: NanPolicy,
    }
}

impl Default for CorrelationOptions<'_> {
    fn default() -> Self {
        Self {
            weights: None,
            fixed: None,
            min_eigenvalue: 0.0,
            tol: TOLERANCE,
            max_iter: None,
            nan_policy: NanPolicy::Raise,
        }
    }
}

/// Nearest correlation matrices. All but `x` have the shape of the batch, which has no axes for one
/// matrix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CorrelationResult {
    /// Symmetric, of unit diagonal and above the floor, whatever the status.
    pub x: ArrayD<f64>,
    /// ‖X − C‖ in the weighted norm.
    pub distance: ArrayD<f64>,
    /// How each solve ended.
    pub status: ArrayD<Status>,
    /// Newton steps.
    pub iterations: ArrayD<usize>,
    /// The largest error in the diagonal and the fixed entries before they are restored, over the
    /// norm of the matrix that was projected, or over 10⁴ times the trace if that is less.
    pub optimality: ArrayD<f64>,
}

struct Output<'a> {
    x: Rows<'a>,
    distance: &'a mut [f64],
    evidence: Entries<'a>,
}
split_by_fields!(Output: x, distance, evidence);

#[derive(Default)]
struct Repairer {
    newton: Newton,
    square: Panel,
    given: Vec<f64>,
    weights: Vec<f64>,
    fixed: Vec<f64>,
}

struct Arguments<'a> {
    c: Items<'a>,
    weights: Option<Items<'a>>,
    fixed: Option<Items<'a>>,
}

impl Repairer {
    /// Says whether the item is to be solved rather than skipped.
    fn read(
        &mut self,
        Arguments { c, weights, fixed }: &Arguments<'_>,
        item: usize,
        policy: NanPolicy,
    ) -> Result<bool> {
        let n = c.columns();
        memory::resize(&mut self.given, n * n, 0.0)?;
        memory::resize(&mut self.weights, weights.as_ref().map_or(0, |_| n), 0.0)?;
        memory::resize(&mut self.fixed, fixed.as_ref().map_or(0, |_| n * n), 0.0)?;
        for (given, out) in [
            (Some(c), &mut self.given),
            (weights.as_ref(), &mut self.weights),
            (fixed.as_ref(), &mut self.fixed),
        ] {
            if !given.map_or(Ok(true), |given| given.read_finite(item, out, policy))? {
                return Ok(false);
            }
        }
        c.read_symmetric(item, &mut self.square)?;
        symmetrise(&mut self.given, n);
        match weights.as_ref().zip(self.weights.iter().find(|&&weight| weight <= 0.0)) {
            Some((weights, bad)) => {
                Err(weights.invalid(item, format!("must be positive, but has {bad:?}")))
            }
            None => Ok(true),
        }
    }
}

/// The nearest symmetric matrix of unit diagonal with no eigenvalue below a floor, for each matrix of
/// `c`, of shape (…, n, n). It is found by the semismooth Newton method of Qi and Sun (2006).
///
/// # Errors
///
/// A matrix that is not symmetric or not finite, weights that are not positive, or an option out of
/// its range.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let found = nearpoint::nearest_correlation(&array![[1.0, 2.0], [2.0, 1.0]], &Default::default())?;
/// assert!((found.x[[0, 1]] - 1.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nearest_correlation<'a>(
    c: impl Into<Input<'a>>,
    options: &CorrelationOptions<'a>,
) -> Result<CorrelationResult> {
    let c = Items::matrices("C", c.into())?;
    let n = require_square("C", (c.rows(), c.columns()))?;
    let tol = require_positive("tol", options.tol)?;
    let floor = options.min_eigenvalue;
    if !(0.0..=1.0).contains(&floor) {
        return Err(Error::invalid(
            "min_eigenvalue",
            format!("must be from 0 to 1, but is {floor:?}"),
        ));
    }
    let weights =
        options.weights.clone().map(|weights| Items::vectors("weights", weights)).transpose()?;
    let fixed = options.fixed.clone().map(|fixed| Items::matrices("fixed", fixed)).transpose()?;
    if let Some(weights) = weights.as_ref().filter(|weights| weights.columns() != n) {
        return Err(weights.misshapen(format_args!("must have length {n} to match C")));
    }
    if let Some(fixed) = fixed.as_ref().filter(|fixed| (fixed.rows(), fixed.columns()) != (n, n)) {
        return Err(fixed.misshapen(format_args!("must be {n}×{n} to match C")));
    }
    let mut arguments = Arguments { c, weights, fixed };
    let batch = Batch::broadcast(
        [&mut arguments.c].into_iter().chain(&mut arguments.weights).chain(&mut arguments.fixed),
    )?;
    let mut x = batch.zeros(&[n, n])?;
    let mut distance = batch.zeros(&[])?;
    let mut ledger = Ledger::new(&batch)?;
    let output = Output {
        x: Rows { values: flat(&mut x), width: n * n },
        distance: flat(&mut distance),
        evidence: ledger.entries(),
    };
    let limit = options.max_iter.unwrap_or(MOST_STEPS);
    let policy = options.nan_policy;
    batch.run(
        (n + 8).saturating_pow(3).saturating_mul(50),
        output,
        |workspace: &mut Repairer, items, mut output| {
            for (slot, item) in items.enumerate() {
                let x = output.x.row(slot);
                let mut evidence = Evidence::SKIPPED;
                x.fill(f64::NAN);
                output.distance[slot] = f64::NAN;
                if workspace.read(&arguments, item, policy)? {
                    let Repairer { newton, given, weights, fixed, .. } = workspace;
                    x.copy_from_slice(given);
                    evidence = newton.solve(
                        x,
                        &Request {
                            n,
                            weights,
                            fixed,
                            floor,
                            tol,
                            budget: Budget::outermost(limit),
                        },
                    )?;
                    let root = |i: usize| weights.get(i).map_or(1.0, |weight| weight.sqrt());
                    given.iter_mut().zip(x).enumerate().for_each(|(k, (given, x))| {
                        *given = (*x - *given) * root(k / n) * root(k % n)
                    });
                    output.distance[slot] = scaling::norm(given);
                }
                output.evidence.record(slot, evidence);
            }
            Ok(())
        },
    )?;
    let Ledger { status, iterations, optimality } = ledger;
    Ok(CorrelationResult { x, distance, status, iterations, optimality })
}

/// [`super::Psd`] ∩ [`super::UnitDiagonal`].
pub(super) struct Correlations {
    pub floor: f64,
}

impl ConvexSet for Correlations {
    fn project_in_place(
        &self,
        x: &mut [f64],
        shape: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        if self.floor > 1.0 {
            return Ok(Status::Infeasible);
        }
        symmetrise(x, shape[0]);
        let request = Request {
            n: shape[0],
            weights: &[],
            fixed: &[],
            floor: self.floor,
            tol: TOLERANCE,
            budget: Budget::new(MOST_STEPS),
        };
        scratch.with(|newton: &mut Newton, _| Ok(newton.solve(x, &request)?.status))
    }

    fn space(&self) -> Space {
        Space::Matrices
    }
}
