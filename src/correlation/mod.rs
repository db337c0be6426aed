//! The nearest correlation matrix: minimise ‖X − C‖ over symmetric X with unit diagonal and X ⪰ τI.
//! The norm is Frobenius's, optionally weighted, and chosen entries of X may be fixed at those of
//! C. The lower bound τ on the eigenvalues is called the *floor*.
//!
//! The method is Newton's on the dual (Qi and Sun, SIAM J. Matrix Anal. Appl. 28, 2006). This file
//! has the public functions, and chooses the solver for each matrix (*item*) of a batch.
//!
//! - [`options`]: the public options and results.
//! - [`arguments`]: reads and checks one item, and converts covariances to correlations and back.
//! - [`newton`]: the dual Newton method, with row weights and fixed entries.
//! - [`lanes`]: the same method for small unweighted matrices, several at once in SIMD lanes.
//! - [`entrywise`]: an augmented Lagrangian method, for a separate weight on each entry.
//! - [`bounded`]: a proximal Newton method, for the sets that have bounds on the entries of X.
//! - [`jacobian`]: the derivative of the projection onto the semidefinite cone.
//! - [`adjoint`]: the derivative of X with respect to C.

mod adjoint;
mod arguments;
mod bounded;
mod entrywise;
mod jacobian;
mod lanes;
mod newton;
mod options;

use self::arguments::{CorrelationArguments, CorrelationData};
use self::entrywise::EntrywiseSolver;
use self::newton::MOST_STEPS;
use crate::batch::{BatchReport, ReportSlices, Rows, SolveReport, Split, flat, split_by_fields};
use crate::error::require_positive;
use crate::linalg::lanes::jacobi;
use crate::linalg::scaling;
use crate::numerics::lanes::MOST_LANES;
use crate::status::{Budget, worse};
use crate::{Error, Input, Result, Status};
pub(crate) use adjoint::Adjoint;
pub(crate) use bounded::{BoundedCone, BoundedSolver};
pub(crate) use newton::{Newton, Request};
pub use options::{CorrelationOptions, CorrelationResult};

/// The default limit on Newton steps for the augmented Lagrangian method.
const MOST_STEPS_WITH_ENTRY_WEIGHTS: usize = 1000;
/// The largest |Cᵢⱼ| for which Newton's method is likely to converge without a line search.
const LARGEST_ENTRY_IN_LANES: f64 = 10.0;

/// The part of the result arrays that belongs to a run of consecutive items.
struct CorrelationOutput<'a> {
    x: Rows<'a>,
    distance: &'a mut [f64],
    evidence: ReportSlices<'a>,
}
split_by_fields!(CorrelationOutput: x, distance, evidence);

/// The workspace of one thread: the data of one item for each SIMD lane, and the scalar solvers.
#[derive(Default)]
struct CorrelationSolver {
    items: [CorrelationData; MOST_LANES],
    newton: Newton,
    entrywise: EntrywiseSolver,
}

impl CorrelationSolver {
    /// Solves as many items from `first` on as `output` holds, which is at most `MOST_LANES`. Those
    /// that suit the SIMD kernel are tried there together. The others, and those on which it fails,
    /// are solved one at a time.
    fn solve_group(
        &mut self,
        arguments: &CorrelationArguments<'_>,
        first: usize,
        options: &CorrelationOptions<'_>,
        mut output: CorrelationOutput<'_>,
    ) -> Result<()> {
        let n = arguments.n;
        let len = output.distance.len();
        let mut is_read = [false; MOST_LANES];
        let mut uses_lanes = [false; MOST_LANES];
        for (lane, item) in self.items[..len].iter_mut().enumerate() {
            is_read[lane] = item.read(arguments, first + lane)?;
            uses_lanes[lane] = is_read[lane] && suits_lanes(item, n, options);
            if uses_lanes[lane] {
                output.x.row(lane).copy_from_slice(&item.c);
            }
        }
        let mut evidence = [None; MOST_LANES];
        if uses_lanes.contains(&true) {
            let floor = newton::floor_with_margin(options.min_eigenvalue, n);
            jacobi::for_order(
                n,
                lanes::LaneNewton {
                    matrices: output.x.values,
                    evidence: &mut evidence[..len],
                    floor,
                    tol: options.tol,
                },
            );
        }
        for lane in 0..len {
            let x = output.x.row(lane);
            let evidence = match evidence[lane].filter(|_| uses_lanes[lane]) {
                Some(found) => found,
                None if is_read[lane] => self.solve(lane, x, n, options)?,
                None => SolveReport::SKIPPED,
            };
            output.distance[lane] =
                if is_read[lane] { self.items[lane].finish(x, n) } else { f64::NAN };
            if !is_read[lane] {
                x.fill(f64::NAN);
            }
            output.evidence.record(lane, evidence);
        }
        Ok(())
    }

    /// Solves the item that was read into `lane` by the scalar methods, and writes its matrix to
    /// `x`.
    fn solve(
        &mut self,
        lane: usize,
        x: &mut [f64],
        n: usize,
        options: &CorrelationOptions<'_>,
    ) -> Result<SolveReport> {
        let CorrelationData { c, weights, entry_weights, fixed, .. } = &self.items[lane];
        let budget = Budget::outermost(options.max_iter.unwrap_or(MOST_STEPS));
        let request =
            Request { n, weights, fixed, floor: options.min_eigenvalue, tol: options.tol, budget };
        x.copy_from_slice(c);
        if entry_weights.is_empty() {
            return self.newton.solve(x, &request);
        }
        // The unweighted Newton method gives a feasible starting point. Run again at the end, it
        // makes the diagonal and the floor exact.
        let unweighted = Request { weights: &[], budget: Budget::new(MOST_STEPS), ..request };
        let start = self.newton.solve(x, &unweighted)?;
        if start.status == Status::Infeasible {
            return Ok(start);
        }
        let budget = Budget::outermost(options.max_iter.unwrap_or(MOST_STEPS_WITH_ENTRY_WEIGHTS));
        let is_fixed = |k: usize| {
            k / n != k % n
                && fixed.get(k).is_some_and(|&own| own != 0.0 || fixed[k % n * n + k / n] != 0.0)
        };
        (0..n * n).filter(|&k| is_fixed(k)).for_each(|k| x[k] = c[k]);
        let found =
            self.entrywise.solve(x, [c, entry_weights], &Request { budget, ..unweighted })?;
        let last = self.newton.solve(x, &unweighted)?;
        Ok(SolveReport { status: worse(found.status, last.status), ..found })
    }
}

/// Whether the SIMD kernel applies: the matrix is small, its entries are moderate, it has no
/// weights or fixed entries, and the caller's limit allows all the kernel's steps.
fn suits_lanes(item: &CorrelationData, n: usize, options: &CorrelationOptions<'_>) -> bool {
    (2..=lanes::LARGEST).contains(&n)
        && [&item.weights, &item.entry_weights, &item.fixed].iter().all(|given| given.is_empty())
        && options.max_iter.is_none_or(|limit| limit >= lanes::MOST_STEPS)
        && scaling::largest(&item.c).is_some_and(|largest| largest <= LARGEST_ENTRY_IN_LANES)
}

/// The nearest symmetric matrix of unit diagonal with no eigenvalue below a floor, for each matrix
/// of `c`, of shape (…, n, n). It is found by the semismooth Newton method of Qi and Sun (2006).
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
/// let c = array![[1.0, 2.0], [2.0, 1.0]];
/// let found = nearpoint::nearest_correlation(&c, &Default::default())?;
/// assert!((found.x[[0, 1]] - 1.0).abs() < 1e-9);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nearest_correlation<'a>(
    c: impl Into<Input<'a>>,
    options: &CorrelationOptions<'a>,
) -> Result<CorrelationResult> {
    solve_batch(&CorrelationArguments::new(c.into(), false, options)?, options)
}

/// Repairs the correlations of each covariance matrix of `s` as [`nearest_correlation`] does, and
/// keeps its variances exactly. A variance of zero gets covariances of zero. The options and the
/// distance are those of the correlations.
///
/// # Errors
///
/// Those of [`nearest_correlation`], or a negative variance.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let s = array![[4.0, 9.0], [9.0, 1.0]];
/// let found = nearpoint::nearest_covariance(&s, &Default::default())?;
/// assert!((found.x[[0, 1]] - 2.0).abs() < 1e-9 && found.x[[0, 0]] == 4.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nearest_covariance<'a>(
    s: impl Into<Input<'a>>,
    options: &CorrelationOptions<'a>,
) -> Result<CorrelationResult> {
    solve_batch(&CorrelationArguments::new(s.into(), true, options)?, options)
}

/// Checks the options, allocates the results and solves every item of the batch.
fn solve_batch(
    arguments: &CorrelationArguments<'_>,
    options: &CorrelationOptions<'_>,
) -> Result<CorrelationResult> {
    let &CorrelationArguments { ref batch, n, .. } = arguments;
    require_positive("tol", options.tol)?;
    let floor = options.min_eigenvalue;
    if !(0.0..=1.0).contains(&floor) {
        return Err(Error::invalid(
            "min_eigenvalue",
            format!("must be from 0 to 1, but is {floor:?}"),
        ));
    }
    let mut x = batch.zeros(&[n, n])?;
    let mut distance = batch.zeros(&[])?;
    let mut ledger = BatchReport::new(batch)?;
    let output = CorrelationOutput {
        x: Rows { values: flat(&mut x), width: n * n },
        distance: flat(&mut distance),
        evidence: ledger.entries(),
    };
    let width = if n <= lanes::LARGEST { MOST_LANES } else { 1 };
    let work = (n + 8).saturating_pow(3).saturating_mul(if width > 1 { 2 } else { 50 });
    batch.run(work, output, |solver: &mut CorrelationSolver, items, mut output| {
        items.clone().step_by(width).try_for_each(|first| {
            solver.solve_group(
                arguments,
                first,
                options,
                output.split_front(width.min(items.end - first)),
            )
        })
    })?;
    let BatchReport { status, iterations, optimality } = ledger;
    Ok(CorrelationResult { x, distance, status, iterations, optimality })
}
