//! The nearest correlation matrix.

mod adjoint;
mod arguments;
mod entrywise;
mod jacobian;
mod lanes;
mod newton;
mod options;

use self::arguments::{Arguments, Item};
use self::entrywise::Entrywise;
use self::newton::MOST_STEPS;
use crate::batch::{Entries, Evidence, Ledger, Rows, Split, flat, split_by_fields};
use crate::error::require_positive;
use crate::linalg::lanes::jacobi;
use crate::linalg::scaling;
use crate::numerics::lanes::MOST_LANES;
use crate::status::{Budget, worse};
use crate::{Error, Input, Result, Status};
pub(crate) use adjoint::Adjoint;
pub(crate) use newton::{Newton, Request};
pub use options::{CorrelationOptions, CorrelationResult};

const MOST_STEPS_WITH_ENTRY_WEIGHTS: usize = 1000;
/// The entries up to which whole Newton steps are likely to do.
const MODERATE: f64 = 10.0;

struct Output<'a> {
    x: Rows<'a>,
    distance: &'a mut [f64],
    evidence: Entries<'a>,
}
split_by_fields!(Output: x, distance, evidence);

#[derive(Default)]
struct Repairer {
    items: [Item; MOST_LANES],
    newton: Newton,
    entrywise: Entrywise,
}

impl Repairer {
    /// Solves at most `MOST_LANES` items from `first` on.
    fn solve_group(
        &mut self,
        arguments: &Arguments<'_>,
        first: usize,
        options: &CorrelationOptions<'_>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let n = arguments.n;
        let len = output.distance.len();
        let mut is_read = [false; MOST_LANES];
        let mut is_plain = [false; MOST_LANES];
        for (lane, item) in self.items[..len].iter_mut().enumerate() {
            is_read[lane] = item.read(arguments, first + lane)?;
            is_plain[lane] = is_read[lane] && suits_lanes(item, n, options);
            if is_plain[lane] {
                output.x.row(lane).copy_from_slice(&item.c);
            }
        }
        let mut evidence = [None; MOST_LANES];
        if is_plain.contains(&true) {
            let floor = newton::lasting(options.min_eigenvalue, n);
            jacobi::for_order(
                n,
                lanes::Repair {
                    matrices: output.x.values,
                    evidence: &mut evidence[..len],
                    floor,
                    tol: options.tol,
                },
            );
        }
        for lane in 0..len {
            let x = output.x.row(lane);
            let evidence = match evidence[lane].filter(|_| is_plain[lane]) {
                Some(found) => found,
                None if is_read[lane] => self.solve(lane, x, n, options)?,
                None => Evidence::SKIPPED,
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

    fn solve(
        &mut self,
        lane: usize,
        x: &mut [f64],
        n: usize,
        options: &CorrelationOptions<'_>,
    ) -> Result<Evidence> {
        let Item { c, weights, entry_weights, fixed, .. } = &self.items[lane];
        let budget = Budget::outermost(options.max_iter.unwrap_or(MOST_STEPS));
        let request =
            Request { n, weights, fixed, floor: options.min_eigenvalue, tol: options.tol, budget };
        x.copy_from_slice(c);
        if entry_weights.is_empty() {
            return self.newton.solve(x, &request);
        }
        // The plain method gives the start, and at the end the exact diagonal and floor.
        let plain = Request { weights: &[], budget: Budget::new(MOST_STEPS), ..request };
        let start = self.newton.solve(x, &plain)?;
        if start.status == Status::Infeasible {
            return Ok(start);
        }
        let budget = Budget::outermost(options.max_iter.unwrap_or(MOST_STEPS_WITH_ENTRY_WEIGHTS));
        let is_kept = |k: usize| {
            k / n != k % n
                && fixed.get(k).is_some_and(|&own| own != 0.0 || fixed[k % n * n + k / n] != 0.0)
        };
        (0..n * n).filter(|&k| is_kept(k)).for_each(|k| x[k] = c[k]);
        let found = self.entrywise.solve(x, [c, entry_weights], &Request { budget, ..plain })?;
        let last = self.newton.solve(x, &plain)?;
        Ok(Evidence { status: worse(found.status, last.status), ..found })
    }
}

fn suits_lanes(item: &Item, n: usize, options: &CorrelationOptions<'_>) -> bool {
    (2..=lanes::LARGEST).contains(&n)
        && [&item.weights, &item.entry_weights, &item.fixed].iter().all(|given| given.is_empty())
        && options.max_iter.is_none_or(|limit| limit >= lanes::MOST_STEPS)
        && scaling::largest(&item.c).is_some_and(|largest| largest <= MODERATE)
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
    repair(&Arguments::new(c.into(), false, options)?, options)
}

/// Repairs the correlations of each covariance matrix of `s` as [`nearest_correlation`] does, and keeps
/// its variances exactly. A variance of zero gets covariances of zero. The options and the distance
/// are those of the correlations.
///
/// # Errors
///
/// Those of [`nearest_correlation`], or a negative variance.
///
/// # Example
///
/// ```
/// # use ndarray::array;
/// let found = nearpoint::nearest_covariance(&array![[4.0, 9.0], [9.0, 1.0]], &Default::default())?;
/// assert!((found.x[[0, 1]] - 2.0).abs() < 1e-9 && found.x[[0, 0]] == 4.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nearest_covariance<'a>(
    s: impl Into<Input<'a>>,
    options: &CorrelationOptions<'a>,
) -> Result<CorrelationResult> {
    repair(&Arguments::new(s.into(), true, options)?, options)
}

fn repair(
    arguments: &Arguments<'_>,
    options: &CorrelationOptions<'_>,
) -> Result<CorrelationResult> {
    let &Arguments { ref batch, n, .. } = arguments;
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
    let mut ledger = Ledger::new(batch)?;
    let output = Output {
        x: Rows { values: flat(&mut x), width: n * n },
        distance: flat(&mut distance),
        evidence: ledger.entries(),
    };
    let width = if n <= lanes::LARGEST { MOST_LANES } else { 1 };
    let work = (n + 8).saturating_pow(3).saturating_mul(if width > 1 { 2 } else { 50 });
    batch.run(work, output, |repairer: &mut Repairer, items, mut output| {
        items.clone().step_by(width).try_for_each(|first| {
            repairer.solve_group(
                arguments,
                first,
                options,
                output.split_front(width.min(items.end - first)),
            )
        })
    })?;
    let Ledger { status, iterations, optimality } = ledger;
    Ok(CorrelationResult { x, distance, status, iterations, optimality })
}
