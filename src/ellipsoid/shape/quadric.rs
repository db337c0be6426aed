//! An ellipsoid ½xᵀAx + bᵀx + α ≤ 0 with a large sparse A, which is used only through products.
//!
//! Completing the square gives (x − c)ᵀA(x − c) ≤ r², with centre c = −A⁻¹b and r² = bᵀA⁻¹b − 2α.
//! Systems with A are solved by conjugate gradients with a diagonal (Jacobi) preconditioner.

use crate::batch::Items;
use crate::linalg::dense::cholesky;
use crate::linalg::scaling::{self, exponent_of};
use crate::linalg::{conjugate_gradients, random, symmetric, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;
use crate::{Error, NanPolicy, Operator, Result, SparseMatrix};

/// The order up to which a sparse A is made dense and diagonalised instead.
pub(crate) const LARGEST_DENSE: usize = 1000;

/// The set (x − center)ᵀP(x − center) ≤ radius². P is A divided by a power of four, so that its
/// norm is near 1.
pub(crate) struct Quadric {
    pub center: Vec<f64>,
    /// P.
    pub matrix: SparseMatrix,
    pub radius: f64,
    /// An upper bound on the eigenvalues of P.
    pub norm: f64,
    /// 1/Pᵢᵢ, the preconditioner.
    inverse_diagonal: Vec<f64>,
}

/// Computes r = √(bᵀA⁻¹b − 2α) from `b_norm` = √(bᵀA⁻¹b), without forming squares.
///
/// If `b_norm` and √(2α) agree to rounding, the set is a point and r = 0. `b_norm` may fall short
/// by `rounding` times that allowance. If it is smaller still, the set is empty, which is an error.
pub(crate) fn radius(b_norm: f64, alpha: f64, rounding: f64) -> Result<f64> {
    let level = alpha.abs().sqrt() * std::f64::consts::SQRT_2;
    let noise = 4.0 * EPS * b_norm;
    if alpha <= 0.0 {
        Ok(b_norm.hypot(level))
    } else if b_norm - level > noise {
        Ok((b_norm - level).sqrt() * (b_norm + level).sqrt())
    } else if level - b_norm <= noise * rounding {
        Ok(0.0)
    } else {
        let least = alpha - 0.5 * b_norm * b_norm;
        Err(Error::invalid(
            "alpha",
            format!(
                "makes the ellipsoid empty: the least value of the quadratic is {least:.6e} > 0"
            ),
        ))
    }
}

impl Quadric {
    /// Checks that A is symmetric and positive definite, and computes the centre and the radius.
    pub(crate) fn new(a: &SparseMatrix, b: &Items<'_>, alpha: &Items<'_>) -> Result<Self> {
        let (matrix, spectrum) = symmetric::checked_sparse("A", a)?;
        let mut matrix = matrix.into_owned();
        let n = a.shape().0;
        let exponent = exponent_of(spectrum.norm) & !1;
        if b.columns() != n {
            return Err(b.misshapen(format_args!("must have length {n} to match A")));
        }
        let mut linear_term = memory::zeros(n)?;
        let mut constant = [0.0];
        b.read_finite(0, &mut linear_term, NanPolicy::Raise)?;
        alpha.read_finite(0, &mut constant, NanPolicy::Raise)?;
        scaling::shift(matrix.values_mut(), -exponent);
        let inverse_diagonal: Vec<f64> = (0..n).map(|i| matrix.get(i, i).recip()).collect();
        if !inverse_diagonal.iter().all(|&inverse| inverse > 0.0 && inverse.is_finite()) {
            return Err(cholesky::not_definite("A"));
        }
        let norm = scaling::times_power_of_two(spectrum.upper, -exponent);
        let mut quadric = Self { center: Vec::new(), matrix, radius: 0.0, norm, inverse_diagonal };
        if spectrum.lower <= 0.0 {
            // The bounds on the spectrum do not prove A definite. If it is not, conjugate gradients
            // on a random right-hand side almost surely meet curvature that is not positive.
            let mut random = memory::zeros(n)?;
            random::direction(0, &mut random);
            random
                .iter_mut()
                .zip(&quadric.inverse_diagonal)
                .for_each(|(x, inverse)| *x /= inverse.sqrt());
            quadric.solve(&random)?;
        }
        let size = scaling::normalise(&mut linear_term);
        let mut center = quadric.solve(&linear_term)?;
        let b_norm = scaling::times_power_of_two(
            vector::dot(&center, &linear_term).sqrt() * size,
            -exponent / 2,
        );
        vector::scale(-scaling::times_power_of_two(size, -exponent), &mut center);
        quadric.radius =
            scaling::times_power_of_two(radius(b_norm, constant[0], 1e3)?, -exponent / 2);
        quadric.center = center;
        if !quadric.radius.is_finite() || scaling::largest(&quadric.center).is_none() {
            return Err(Error::invalid("A", "gives an ellipsoid beyond the range of float64"));
        }
        Ok(quadric)
    }

    /// A lower bound on the longest semi-axis: radius/√(min Pᵢᵢ).
    pub fn longest(&self) -> f64 {
        self.radius * scaling::largest(&self.inverse_diagonal).unwrap_or(0.0).sqrt()
    }

    /// Computes P⁻¹·rhs by preconditioned conjugate gradients. `rhs` must have a norm near 1, as
    /// its square is formed.
    pub fn solve(&self, rhs: &[f64]) -> Result<Vec<f64>> {
        let n = rhs.len();
        let mut x = memory::zeros(n)?;
        let mut residual = memory::collect(rhs.iter().copied())?;
        let mut direction = memory::zeros(n)?;
        let mut product = memory::zeros(n)?;
        let mut system =
            QuadricSystem { quadric: self, steps_left: 10_000 + 20 * n, target_square: None };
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

/// The system Px = rhs for conjugate gradients, preconditioned by D = diag(P). They break off at a
/// direction p with pᵀPp ≤ 16ε·pᵀDp, since P is then not definite to working precision.
struct QuadricSystem<'a> {
    quadric: &'a Quadric,
    steps_left: usize,
    /// The value of rᵀD⁻¹r, for the residual r, at which to stop: 2ε² times its first value.
    target_square: Option<f64>,
}

impl conjugate_gradients::System for QuadricSystem<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.quadric.matrix.apply(direction, out)?;
        self.steps_left -= 1;
        let scaled = direction.iter().zip(&self.quadric.inverse_diagonal);
        let length: f64 = scaled.map(|(p, inverse)| p * p / inverse).sum();
        Ok(Some(vector::dot(direction, out)).filter(|&curvature| curvature > 16.0 * EPS * length))
    }

    fn should_continue(&mut self, _: &[f64], square: f64) -> bool {
        square > *self.target_square.get_or_insert(2.0 * EPS * EPS * square) && self.steps_left > 0
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        let scaled = residual.iter().zip(&self.quadric.inverse_diagonal);
        out.iter_mut().zip(scaled).for_each(|(out, (residual, inverse))| *out = residual * inverse);
    }
}
