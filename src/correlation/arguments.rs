//! Reads and checks the arguments of one matrix (*item*) of a batch, and converts its answer back.
//!
//! The solvers see a symmetric matrix C, row weights w, symmetric entry weights H and a mask of
//! fixed entries. A covariance matrix S is converted to Cᵢⱼ = Sᵢⱼ/(sᵢsⱼ), with sᵢ = √Sᵢᵢ, and the
//! answer X back to sᵢXᵢⱼsⱼ. An entry is *absent* if its weight is zero and it is not fixed; its
//! value is then ignored. Matrices are stored by rows, with entry (i, j) at k = i·n + j.

use super::options::CorrelationOptions;
use crate::batch::{Batch, Items};
use crate::error::require_not_negative;
use crate::linalg::scaling;
use crate::linalg::symmetric::{lower_triangle, require_square, require_symmetric, tolerance};
use crate::runtime::memory;
use crate::{Error, Input, NanPolicy, Result};

/// The array arguments of a call, broadcast to one batch of n×n matrices.
pub(crate) struct CorrelationArguments<'a> {
    /// C, or S if `is_covariance`.
    matrix: Items<'a>,
    is_covariance: bool,
    weights: Option<Items<'a>>,
    entry_weights: Option<Items<'a>>,
    fixed: Option<Items<'a>>,
    policy: NanPolicy,
    pub batch: Batch,
    pub n: usize,
}

impl<'a> CorrelationArguments<'a> {
    /// Checks the shapes of the arguments, and broadcasts their leading axes.
    pub fn new(
        matrix: Input<'a>,
        is_covariance: bool,
        options: &CorrelationOptions<'a>,
    ) -> Result<Self> {
        let name = if is_covariance { "S" } else { "C" };
        let mut matrix = Items::matrices(name, matrix)?;
        let n = require_square(name, (matrix.rows(), matrix.columns()))?;
        let mut weights = options
            .weights
            .clone()
            .map(|weights| Items::vectors("weights", weights))
            .transpose()?;
        if let Some(weights) = weights.as_ref().filter(|weights| weights.columns() != n) {
            return Err(weights.misshapen(format_args!("must have length {n} to match {name}")));
        }
        let square_argument = |own: &'static str, given: &Option<Input<'a>>| {
            let items = given.clone().map(|given| Items::matrices(own, given)).transpose()?;
            match items {
                Some(items) if (items.rows(), items.columns()) != (n, n) => {
                    Err(items.misshapen(format_args!("must be {n}×{n} to match {name}")))
                }
                items => Ok(items),
            }
        };
        let mut entry_weights = square_argument("entry_weights", &options.entry_weights)?;
        let mut fixed = square_argument("fixed", &options.fixed)?;
        let batch = Batch::broadcast(
            [&mut matrix]
                .into_iter()
                .chain(&mut weights)
                .chain(&mut entry_weights)
                .chain(&mut fixed),
        )?;
        Ok(Self {
            matrix,
            is_covariance,
            weights,
            entry_weights,
            fixed,
            policy: options.nan_policy,
            batch,
            n,
        })
    }
}

/// The data of one item. A vector is empty if its argument was not given.
#[derive(Default)]
pub(crate) struct CorrelationData {
    /// C, which is symmetric. It is zero where an off-diagonal entry and its transpose are absent.
    pub c: Vec<f64>,
    /// The row weights w.
    pub weights: Vec<f64>,
    /// The products wᵢwⱼ(Hᵢⱼ + Hⱼᵢ)/2.
    pub entry_weights: Vec<f64>,
    /// Nonzero where an entry is fixed. It need not be symmetric.
    pub fixed: Vec<f64>,
    /// S, after it was symmetrised.
    covariances: Vec<f64>,
    /// The standard deviations sᵢ.
    deviations: Vec<f64>,
}

impl CorrelationData {
    /// Reads and checks an item. Returns false if it is to be skipped because of a NaN.
    pub fn read(&mut self, arguments: &CorrelationArguments<'_>, item: usize) -> Result<bool> {
        let &CorrelationArguments { n, policy, .. } = arguments;
        for (given, out) in
            [(&arguments.weights, &mut self.weights), (&arguments.fixed, &mut self.fixed)]
        {
            memory::resize(out, given.as_ref().map_or(0, |given| given.rows() * n), 0.0)?;
            if !given.as_ref().map_or(Ok(true), |given| given.read_finite(item, out, policy))? {
                return Ok(false);
            }
        }
        if let Some((given, bad)) =
            arguments.weights.as_ref().zip(self.weights.iter().find(|&&weight| weight <= 0.0))
        {
            return Err(given.invalid(item, format!("must be positive, but has {bad:?}")));
        }
        memory::resize(&mut self.c, n * n, 0.0)?;
        arguments.matrix.read(item, &mut self.c);
        if !(self.read_entry_weights(arguments, item)? && self.check_finite(arguments, item)?) {
            return Ok(false);
        }
        self.deviations.clear();
        if arguments.is_covariance {
            self.read_deviations(arguments, item)?;
        }
        self.check_symmetric(arguments, item)?;
        self.symmetrise(n);
        if arguments.is_covariance {
            memory::copy(&self.c, &mut self.covariances)?;
            (0..n)
                .flat_map(|i| (0..n).map(move |j| (i, j)))
                .for_each(|(i, j)| self.c[i * n + j] = self.correlation(i, j));
            if scaling::largest(&self.c).is_none() {
                return Err(arguments
                    .matrix
                    .invalid(item, "has a correlation beyond the range of float64"));
            }
        }
        Ok(true)
    }

    /// Returns Sᵢⱼ/(sᵢsⱼ), or zero off the diagonal if a variance is zero. The order of the
    /// divisions is the same for (i, j) and (j, i), so that the result is exactly symmetric.
    fn correlation(&self, i: usize, j: usize) -> f64 {
        let [first, second] = [i.min(j), i.max(j)].map(|k| self.deviations[k]);
        match self.covariances[i * self.deviations.len() + j] {
            _ if i == j => 1.0,
            _ if first == 0.0 || second == 0.0 => 0.0,
            covariance => covariance / first / second,
        }
    }

    /// Reads H. Under [`NanPolicy::Omit`] a NaN in C or H gets the weight zero, and H defaults to
    /// ones if C has a NaN. Returns false if the item is to be skipped.
    fn read_entry_weights(
        &mut self,
        arguments: &CorrelationArguments<'_>,
        item: usize,
    ) -> Result<bool> {
        let &CorrelationArguments { n, policy, .. } = arguments;
        let omits = policy == NanPolicy::Omit;
        let has_missing = omits && self.c.iter().any(|entry| entry.is_nan());
        let len = if has_missing || arguments.entry_weights.is_some() { n * n } else { 0 };
        memory::refill(&mut self.entry_weights, len, 1.0)?;
        arguments.entry_weights.iter().for_each(|given| given.read(item, &mut self.entry_weights));
        for (k, weight) in self.entry_weights.iter_mut().enumerate() {
            if weight.is_nan() && policy == NanPolicy::Propagate {
                return Ok(false);
            }
            if let Some(given) =
                arguments.entry_weights.as_ref().filter(|_| !(omits && weight.is_nan()))
            {
                require_not_negative(given.name, *weight)
                    .map_err(|error| error.at(given.position(item, [k / n, k % n])))?;
            }
            if weight.is_nan() || (omits && self.c[k].is_nan()) {
                *weight = 0.0;
            }
        }
        Ok(true)
    }

    /// Checks that C is finite, except in absent entries that are not variances. Returns false if
    /// the item is to be skipped.
    fn check_finite(&mut self, arguments: &CorrelationArguments<'_>, item: usize) -> Result<bool> {
        let &CorrelationArguments { n, policy, ref matrix, .. } = arguments;
        if scaling::largest(&self.c).is_some() {
            return Ok(true);
        }
        for k in (0..n * n).filter(|&k| !self.c[k].is_finite()) {
            let is_variance = arguments.is_covariance && k / n == k % n;
            if !self.is_absent(k, n) || is_variance {
                let index = matrix.position(item, [k / n, k % n]);
                let is_skipped = self.c[k].is_nan() && policy != NanPolicy::Raise;
                return if is_skipped {
                    Ok(false)
                } else {
                    Err(Error::NonFinite { argument: matrix.name, index, value: self.c[k] })
                };
            }
        }
        Ok(true)
    }

    /// Whether entry k has weight zero and is not fixed. The mask does not apply to the diagonal.
    fn is_absent(&self, k: usize, n: usize) -> bool {
        let is_fixed = |k: usize| self.fixed.get(k).is_some_and(|&fixed| fixed != 0.0);
        self.entry_weights.get(k) == Some(&0.0)
            && (k / n == k % n || !(is_fixed(k) || is_fixed(k % n * n + k / n)))
    }

    /// Computes sᵢ = √Sᵢᵢ. A negative variance is an error.
    fn read_deviations(
        &mut self,
        CorrelationArguments { matrix, n, .. }: &CorrelationArguments<'_>,
        item: usize,
    ) -> Result<()> {
        for (i, &variance) in self.c.iter().step_by(n + 1).enumerate() {
            if variance < 0.0 {
                let reason =
                    format!("is a variance, and must not be negative, but is {variance:?}");
                return Err(Error::invalid(matrix.name, reason).at(matrix.position(item, [i, i])));
            }
            self.deviations.push(variance.sqrt());
        }
        Ok(())
    }

    /// Cᵢⱼ and Cⱼᵢ. One that is absent takes the value of the other, and both are zero if both are.
    /// A finite diagonal entry keeps its value.
    fn mirrored(&self, i: usize, j: usize, n: usize) -> [f64; 2] {
        let given = |k: usize| {
            let counts = self.entry_weights.is_empty() || !self.is_absent(k, n);
            (counts || (i == j && self.c[k].is_finite())).then_some(self.c[k])
        };
        let [lower, upper] = [i * n + j, j * n + i].map(given);
        [lower.or(upper), upper.or(lower)].map(|value| value.unwrap_or(0.0))
    }

    /// Checks that C is symmetric to rounding. For covariances that is relative to max(sᵢsⱼ, |Sᵢⱼ|)
    /// and not to the largest entry, since each variable has its own unit.
    fn check_symmetric(&self, arguments: &CorrelationArguments<'_>, item: usize) -> Result<()> {
        let &CorrelationArguments { n, ref matrix, is_covariance, .. } = arguments;
        let share = tolerance(matrix.epsilon());
        let present =
            (0..n * n).filter(|&k| self.entry_weights.is_empty() || !self.is_absent(k, n));
        let largest = present.fold(0.0, |most: f64, k| most.max(self.c[k].abs()));
        let pairs = || lower_triangle(n).map(|(i, j)| (i, j, self.mirrored(i, j, n)));
        let agrees = |(i, j, [lower, upper]): (usize, usize, [f64; 2])| {
            let own = |deviation: &f64| (deviation * self.deviations[j]).max(lower.abs());
            (lower - upper).abs() <= share * self.deviations.get(i).map_or(largest, own)
        };
        if pairs().all(agrees) {
            return Ok(());
        }
        let negligible = if is_covariance { 0.0 } else { share * largest };
        require_symmetric(matrix.name, n, matrix.epsilon(), negligible, pairs)
            .map_err(|error| error.at(matrix.index(item)))
    }

    /// Replaces Cᵢⱼ and Cⱼᵢ by their mean, or by one of them if the other is absent, and likewise
    /// symmetrises H and multiplies it by wᵢwⱼ.
    fn symmetrise(&mut self, n: usize) {
        for (i, j) in lower_triangle(n) {
            let places = [i * n + j, j * n + i];
            let [lower, upper] = self.mirrored(i, j, n);
            let value = lower.midpoint(upper);
            places.into_iter().for_each(|k| self.c[k] = value);
            if !self.entry_weights.is_empty() {
                let row_weights =
                    self.weights.get(i).map_or(1.0, |weight| weight * self.weights[j]);
                let mean = self.entry_weights[places[0]].midpoint(self.entry_weights[places[1]]);
                places.into_iter().for_each(|k| self.entry_weights[k] = mean * row_weights);
            }
        }
    }

    /// Returns the weighted distance ‖X − C‖ of the correlation matrix `x`, and converts `x` to
    /// covariances if those were given. An entry that did not move gets its given covariance
    /// exactly. `self.c` is overwritten.
    pub fn finish(&mut self, x: &mut [f64], n: usize) -> f64 {
        let root = |i: usize| self.weights.get(i).map_or(1.0, |weight| weight.sqrt());
        for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
            let k = i * n + j;
            let change = x[k] - self.c[k];
            self.c[k] = change
                * self
                    .entry_weights
                    .get(k)
                    .map_or_else(|| root(i) * root(j), |weight| weight.sqrt());
            if let (Some(first), Some(second)) =
                (self.deviations.get(i.min(j)), self.deviations.get(i.max(j)))
            {
                x[k] = match change {
                    _ if i != j && first.min(*second) == 0.0 => 0.0,
                    0.0 => self.covariances[k],
                    _ => x[k] * first * second,
                };
            }
        }
        scaling::norm(&self.c)
    }
}
