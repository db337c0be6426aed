//! Least squares on a sparse matrix or an operator, which are never made dense when large.

mod descent;
mod normal;
mod system;

use std::ops::Range;

use self::descent::{Descent, Task};
pub(super) use self::system::{Products, System, estimate_norms};
use super::driver::DenseWorkspace;
use super::limits::{Columns, Given, Limits};
use super::request::{Output, Request};
use crate::batch::{Evidence, Split};
use crate::linalg::scaling::{self, exponent_of, times_power_of_two};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Result, SparseMatrix, Status};

/// Whether a matrix is so small or so full that its dense copy is the cheaper one to work on.
pub(super) fn is_better_dense(a: &SparseMatrix) -> bool {
    let (m, n) = a.shape();
    m.max(n).saturating_mul(n) <= (1 << 16).max(3 * a.nnz()) || m == 0
}

#[derive(Default)]
pub(super) struct Workspace {
    b: Vec<f64>,
    /// 1/√(‖aⱼ‖² + ridge), ridge times its square, and whether the column is live.
    factors: Vec<f64>,
    damping: Vec<f64>,
    live: Vec<f64>,
    given: Given,
    limits: Limits,
    descent: Descent,
}

impl Workspace {
    pub fn solve(
        &mut self,
        a: Products<'_>,
        dense: &mut DenseWorkspace,
        request: &Request<'_>,
        items: Range<usize>,
        mut output: Output<'_>,
    ) -> Result<()> {
        let (m, n) = a.shape();
        self.given.reset(request);
        memory::resize(&mut self.b, m, 0.0)?;
        for item in items {
            let mut output = output.split_front(1);
            let readable = request.b.read_finite(item, &mut self.b, request.nan_policy)?
                && request.read(item, &mut self.given)?;
            let Some(ridge) = request.ridge(item)?.filter(|_| readable) else {
                output.skip(0);
                continue;
            };
            self.scale_columns(a.norms(), ridge.sqrt())?;
            let columns = Columns { factors: &self.factors, exponents: &[], live: &self.live };
            let exponent = self.given.exponent(
                columns,
                n,
                scaling::largest(&self.b).filter(|&largest| largest > 0.0).map(exponent_of),
            );
            scaling::shift(&mut self.b, -exponent);
            self.limits.load(&self.given, columns, n, exponent)?;
            let task = Task {
                a,
                b: &self.b,
                factors: &self.factors,
                damping: &self.damping,
                live: &self.live,
                limits: &self.limits,
            };
            let start = (0..n).map(|j| {
                self.given.start.get(j).map_or(0.0, |&start| columns.to_unit(j, start, exponent))
            });
            let mut budget = Budget::outermost(request.max_iter.unwrap_or(20_000));
            let found = self.descent.solve(task, start, request.tol, &mut budget)?;

            // Only the dense methods can vouch for nearly dependent columns.
            let cut_short = found.status == Status::MaxIter && request.max_iter.is_some();
            if let Some(matrix) = if found.proven || cut_short { None } else { a.dense_copy()? } {
                dense.solve(matrix, request, item..item + 1, output)?;
                continue;
            }
            let (x, out) = (self.descent.x(), output.x.row(0));
            (0..n).for_each(|j| out[j] = times_power_of_two(x[j] * self.factors[j], exponent));
            self.given.restore_bounds(&self.limits, x, out);
            let status =
                if scaling::largest(out).is_some() { found.status } else { Status::Stalled };
            output.rnorm[0] = times_power_of_two(found.quality.rnorm, exponent);
            output.evidence.record(
                0,
                Evidence { status, iterations: budget.used, optimality: found.quality.optimality },
            );
        }
        Ok(())
    }

    fn scale_columns(&mut self, norms: &[f64], root: f64) -> Result<()> {
        let n = norms.len();
        [&mut self.factors, &mut self.damping, &mut self.live]
            .into_iter()
            .try_for_each(|values| memory::refill(values, n, 0.0))?;
        let shortest = norms
            .iter()
            .filter(|&&norm| norm > 0.0)
            .fold(f64::INFINITY, |least, &norm| norm.min(least));
        for (j, norm) in norms.iter().enumerate() {
            let length = if root > 0.0 { norm.hypot(root) } else { *norm };
            self.live[j] = f64::from(u8::from(length > 0.0));
            self.factors[j] = [length, shortest, 1.0]
                .into_iter()
                .find(|length| length.is_normal())
                .unwrap_or(1.0)
                .recip();
            self.damping[j] = (root * self.factors[j]).powi(2);
        }
        Ok(())
    }
}
