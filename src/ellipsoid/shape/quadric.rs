//! An ellipsoid given by a large sparse quadratic form, worked with by products alone.

use crate::batch::Items;
use crate::linalg::dense::cholesky;
use crate::linalg::scaling::{self, exponent_of};
use crate::linalg::{conjugate_gradients, random, symmetric, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Operator, Result, SparseMatrix};

/// The order up to which a sparse form is simply diagonalised.
pub(crate) const LARGEST_DENSE: usize = 1000;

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
pub(crate) fn radius(reach: f64, alpha: f64, rounding: f64) -> Result<f64> {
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
    pub(crate) fn new(a: &SparseMatrix, b: &Items<'_>, alpha: &Items<'_>) -> Result<Self> {
        let (matrix, spectrum) = symmetric::checked_sparse("A", a)?;
        let mut matrix = matrix.into_owned();
        let n = a.shape().0;
        let exponent = exponent_of(spectrum.norm) & !1;
        if b.columns() != n {
            return Err(b.misshapen(format_args!("must have length {n} to match A")));
        }
        let mut pull = memory::zeros(n)?;
        let mut constant = [0.0];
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
            random::direction(0, &mut random);
            random
                .iter_mut()
                .zip(&quadric.inverse_diagonal)
                .for_each(|(x, inverse)| *x /= inverse.sqrt());
            quadric.solve(&random)?;
        }
        let size = scaling::normalise(&mut pull);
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
        let mut x = memory::zeros(n)?;
        let mut residual = memory::collect(rhs.iter().copied())?;
        let mut direction = memory::zeros(n)?;
        let mut product = memory::zeros(n)?;
        let mut system = Precision { quadric: self, steps_left: 10_000 + 20 * n, wanted: None };
        if !conjugate_gradients::solve(
            &mut system,
            &mut x,
            &mut residual,
            [&mut direction, &mut product],
        )? {
            return Err(cholesky::not_definite("A"));
        }
        if system.steps_left == 0 {
            return Err(Error::invalid(
                "A",
                "is too badly conditioned to work with by products; pass it dense",
            ));
        }
        Ok(x)
    }
}

/// P as a system, preconditioned by its diagonal.
struct Precision<'a> {
    quadric: &'a Quadric,
    steps_left: usize,
    wanted: Option<f64>,
}

impl conjugate_gradients::System for Precision<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.quadric.matrix.apply(direction, out)?;
        self.steps_left -= 1;
        let scaled = direction.iter().zip(&self.quadric.inverse_diagonal);
        let length: f64 = scaled.map(|(p, inverse)| p * p / inverse).sum();
        Ok(Some(vector::dot(direction, out)).filter(|&curvature| curvature > 16.0 * EPS * length))
    }

    fn goes_on(&mut self, _: &[f64], square: f64) -> bool {
        square > *self.wanted.get_or_insert(2.0 * EPS * EPS * square) && self.steps_left > 0
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        let scaled = residual.iter().zip(&self.quadric.inverse_diagonal);
        out.iter_mut().zip(scaled).for_each(|(out, (residual, inverse))| *out = residual * inverse);
    }
}
