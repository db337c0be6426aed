//! The row weights of one problem, min Σwᵢ(Ax − b)ᵢ².
//!
//! The methods see each row of A and b multiplied by √wᵢ; these square roots are called `roots`. A
//! row that is omitted because it holds NaN gets the weight zero.

use crate::error::spell;
use crate::linalg::scaling;
use crate::nnls::call::request::Request;
use crate::numerics::tolerances::LEAST_MAGNITUDE;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Result};

/// Reads and checks the weights of one problem at a time.
#[derive(Default)]
pub(crate) struct Weights {
    /// √wᵢ for each row.
    pub roots: Vec<f64>,
    /// Scratch in which b is searched for NaN.
    b: Vec<f64>,
}

impl Weights {
    /// Reads the weights of problem number `item`, whose matrix has NaN in the rows `absent`.
    /// Returns false if it is to be skipped, because a weight is NaN or none is positive.
    pub fn read(&mut self, request: &Request<'_>, item: usize, absent: &[usize]) -> Result<bool> {
        let m = request.b.columns();
        memory::refill(&mut self.roots, m, 1.0)?;
        request.weights.iter().for_each(|given| given.read(item, &mut self.roots));
        if request.omits() {
            // The weight 1/σ² of a missing row is often infinite. A negative one stays an error.
            let omit = |weight: &mut f64| *weight = if *weight < 0.0 { *weight } else { 0.0 };
            memory::resize(&mut self.b, m, 0.0)?;
            request.b.read(item, &mut self.b);
            self.roots
                .iter_mut()
                .zip(&self.b)
                .filter(|each| each.1.is_nan())
                .for_each(|each| omit(each.0));
            absent.iter().for_each(|&row| omit(&mut self.roots[row]));
        }
        if request.weights.is_some() {
            let valid = self.roots.iter().fold(true, |all, w| all & (0.0..=f64::MAX).contains(w));
            if !valid && !self.handle_invalid(request, item)? {
                return Ok(false);
            }
            self.roots.iter_mut().for_each(|weight| *weight = weight.sqrt());
        }
        Ok((m == 0 && request.weights.is_none()) || self.roots.iter().any(|&root| root > 0.0))
    }

    /// Applies the NaN policy to weights that are NaN, and refuses any that is negative or
    /// infinite. Returns false if the problem is to be skipped.
    #[cold]
    fn handle_invalid(&mut self, request: &Request<'_>, item: usize) -> Result<bool> {
        let policy = request.options.nan_policy;
        let mut usable = true;
        for (row, weight) in self.roots.iter_mut().enumerate() {
            if weight.is_nan() && policy != NanPolicy::Raise {
                *weight = 0.0;
                usable &= policy == NanPolicy::Omit;
            } else if let (false, Some(given)) =
                ((0.0..=f64::MAX).contains(weight), &request.weights)
            {
                let mut index = given.position(item, [0, row]);
                index.iter_mut().zip(given.shape()).for_each(|(at, len)| *at %= len);
                let reason = format!(
                    "must be finite and not negative, but weights{index:?} is {}",
                    if weight.is_finite() { weight.to_string() } else { spell(*weight).to_owned() }
                );
                return Err(Error::invalid("weights", reason));
            }
        }
        Ok(usable)
    }
}

/// Sets bᵢ ← √wᵢ·bᵢ, which is zero where wᵢ is, whatever bᵢ was. Returns false if the problem is to
/// be skipped because of a NaN.
pub(crate) fn weigh(
    roots: &[f64],
    b: &mut [f64],
    request: &Request<'_>,
    item: usize,
) -> Result<bool> {
    for (b, &root) in b.iter_mut().zip(roots) {
        *b = if root == 0.0 { 0.0 } else { *b };
    }
    if scaling::largest(b).is_none() {
        if request.options.nan_policy != NanPolicy::Raise && b.iter().any(|b| b.is_nan()) {
            return Ok(false);
        }
        let row = b.iter().position(|b| !b.is_finite()).unwrap_or(0);
        return Err(Error::NonFinite {
            argument: "b",
            index: request.b.position(item, [0, row]),
            value: b[row],
        });
    }
    let before = scaling::largest(b).unwrap_or(0.0);
    b.iter_mut().zip(roots).for_each(|(b, root)| *b *= root);
    // If the largest entry falls below `LEAST_MAGNITUDE`, the others are left too few digits.
    let after = scaling::largest(b).filter(|&after| after >= before.min(LEAST_MAGNITUDE));
    after.map(|_| true).ok_or_else(out_of_range)
}

/// The number of the m rows whose weight is not zero.
pub(crate) fn rows_kept(roots: Option<&[f64]>, m: usize) -> usize {
    roots.map_or(m, |roots| roots.iter().filter(|&&root| root > 0.0).count())
}

/// The error for weights under which A or b overflows or underflows.
pub(crate) fn out_of_range() -> Error {
    Error::invalid("weights", "take the rows out of the range of float64; rescale them")
}
