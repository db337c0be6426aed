//! An ellipsoid given by a large sparse quadratic form, worked with by products alone.

use ndarray::ArrayD;

use super::Ellipsoid;
use crate::batch::Items;
use crate::linalg::scaling::{self, exponent_of};
use crate::linalg::{EPS, cholesky, symmetric, vector};
use crate::runtime::memory;
use crate::{Error, NanPolicy, Operator, Result, SparseMatrix};

/// The order up to which a sparse form is simply diagonalised.
pub(super) const LARGEST_DENSE: usize = 1000;

/// (x − c)ᵀP(x − c) ≤ radius², where P has entries of moderate size.
pub(crate) struct Quadric {
    pub center: Vec<f64>,
    pub matrix: SparseMatrix,
    pub radius: f64,
    /// A bound from above on the eigenvalues of P.
    pub norm: f64,
    inverse_diagonal: Vec<f64>,
}

/// √(reach² − 2·alpha), for reach² = bᵀA⁻¹b. Zero if they cancel to `rounding` units in the last
/// place, and an error if the set is empty.
pub(super) fn radius(reach: f64, alpha: f64, rounding: f64) -> Result<f64> {
    let level = alpha.abs().sqrt() * std::f64::consts::SQRT_2;
    let noise = 4.0 * EPS * reach;
    if alpha <= 0.0 {
        Ok(reach.hypot(level))
    } else if reach - level > noise {
        Ok((reach - level).sqrt() * (reach + level).sqrt())
    } else if level - reach <= noise * rounding {
        Ok(0.0)
    } else {
        let least = alpha - 0.5 * reach * reach;
        Err(Error::invalid(
            "alpha",
            format!(
                "makes the ellipsoid empty: the least value of the quadratic is {least:.6e} > 0"
            ),
        ))
    }
}

impl Quadric {
    pub(super) fn new(a: &SparseMatrix, b: &Items<'_>, alpha: &Items<'_>) -> Result<Self> {
        let (matrix, spectrum) = symmetric::checked_sparse("A", a)?;
        let (mut matrix, n, exponent) =
            (matrix.into_owned(), a.shape().0, exponent_of(spectrum.norm) & !1);
        if b.columns() != n {
            return Err(b.misshapen(format_args!("must have length {n} to match A")));
        }
        let (mut pull, mut constant) = (memory::zeros(n)?, [0.0]);
        b.read_finite(0, &mut pull, NanPolicy::Raise)?;
        alpha.read_finite(0, &mut constant, NanPolicy::Raise)?;
        scaling::shift(matrix.values_mut(), -exponent);
        let inverse_diagonal: Vec<f64> = (0..n).map(|i| matrix.get(i, i).recip()).collect();
        if !inverse_diagonal.iter().all(|&inverse| inverse > 0.0 && inverse.is_finite()) {
            return Err(cholesky::not_definite("A"));
        }
        let norm = scaling::times_power_of_two(spectrum.upper, -exponent);
        let mut quadric = Self { center: Vec::new(), matrix, radius: 0.0, norm, inverse_diagonal };
        if spectrum.lower <= 0.0 {
            // Solving for a random vector meets negative curvature, if there is any, almost surely.
            let mut random = memory::zeros(n)?;
            vector::random_direction(0, &mut random);
            random
                .iter_mut()
                .zip(&quadric.inverse_diagonal)
                .for_each(|(x, inverse)| *x /= inverse.sqrt());
            quadric.solve(&random)?;
        }
        let size = vector::normalise(&mut pull);
        let mut center = quadric.solve(&pull)?;
        let reach =
            scaling::times_power_of_two(vector::dot(&center, &pull).sqrt() * size, -exponent / 2);
        vector::scale(-scaling::times_power_of_two(size, -exponent), &mut center);
        quadric.radius =
            scaling::times_power_of_two(radius(reach, constant[0], 1e3)?, -exponent / 2);
        quadric.center = center;
        if !quadric.radius.is_finite() || scaling::largest(&quadric.center).is_none() {
            return Err(Error::invalid("A", "gives an ellipsoid beyond the range of float64"));
        }
        Ok(quadric)
    }

    /// A bound from below on the longest semi-axis.
    pub fn longest(&self) -> f64 {
        self.radius * scaling::largest(&self.inverse_diagonal).unwrap_or(0.0).sqrt()
    }

    /// P⁻¹·rhs for a vector of moderate size, by conjugate gradients scaled by the diagonal.
    pub fn solve(&self, rhs: &[f64]) -> Result<Vec<f64>> {
        let n = rhs.len();
        let (mut x, mut direction, mut product) =
            (memory::zeros(n)?, memory::zeros(n)?, memory::zeros(n)?);
        let (mut residual, mut last, mut first) = (rhs.to_vec(), f64::INFINITY, None);
        for _ in 0..10_000 + 20 * n {
            let square: f64 = residual
                .iter()
                .zip(&self.inverse_diagonal)
                .map(|(r, inverse)| r * r * inverse)
                .sum();
            if square <= 1e-31 * *first.get_or_insert(square) {
                return Ok(x);
            }
            for ((direction, r), inverse) in
                direction.iter_mut().zip(&residual).zip(&self.inverse_diagonal)
            {
                *direction = r * inverse + square / last * *direction;
            }
            self.matrix.apply(&direction, &mut product)?;
            let curvature = vector::dot(&direction, &product);
            let length: f64 = direction
                .iter()
                .zip(&self.inverse_diagonal)
                .map(|(p, inverse)| p * p / inverse)
                .sum();
            if curvature <= 16.0 * EPS * length {
                return Err(cholesky::not_definite("A"));
            }
            vector::axpy(square / curvature, &direction, &mut x);
            vector::axpy(-square / curvature, &product, &mut residual);
            last = square;
        }
        Err(Error::invalid("A", "is too badly conditioned to work with by products; pass it dense"))
    }

    /// The record of the same ellipsoid, by a dense eigendecomposition.
    pub(super) fn principal_axes(&self) -> Result<ArrayD<f64>> {
        let n = self.center.len();
        let mut record =
            Ellipsoid::from_precision(ndarray::aview1(&self.center), &self.matrix.to_dense()?)?
                .records()?
                .clone();
        record.iter_mut().skip(n).take(n).for_each(|semi_axis| *semi_axis *= self.radius);
        Ok(record)
    }
}
