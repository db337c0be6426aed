//! The derivative of the projection onto the semidefinite cone, and the Newton system of the dual
//! of the nearest correlation problem (Qi and Sun, SIAM J. Matrix Anal. Appl. 28, 2006).
//!
//! At a symmetric matrix P·diag(λ)·Pᵀ the derivative is D(H) = P(Ω∘PᵀHP)Pᵀ, where ∘ is the
//! entrywise product and Ωₖₗ = (max(λₖ, 0) − max(λₗ, 0))/(λₖ − λₗ). The generalised Hessian of the
//! dual is J = 𝒜D𝒜ᵀ, where 𝒜 picks the constrained entries of a matrix. Systems with J are solved
//! by conjugate gradients with a diagonal preconditioner.
//!
//! Ω is 1 between two positive eigenvalues and 0 between two others. So a product needs only the
//! r ≤ n/2 eigenvectors Q of the *minority* sign, and costs O(rn²). With S = Q(ω∘QᵀHP)Pᵀ, D(H) is
//! S + Sᵀ if the minority is positive, and H − S − Sᵀ otherwise. The r×n matrix ω holds the
//! minority's rows of Ω in the first case and of 1 − Ω in the second, with ½ in the minority's
//! columns, which S + Sᵀ counts twice.

use faer::Accum;

use crate::Result;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::products;
use crate::linalg::{Panel, conjugate_gradients, vector};
use crate::numerics::tolerances::{EPS, LEAST_CURVATURE, ROUNDING};
use crate::runtime::memory;

/// The limit on conjugate gradient steps in one solve.
const MOST_STEPS: usize = 300;
/// J may be singular, so J + μI is used. The ratio of μ to the mean diagonal entry of J is this
/// constant times the optimality, kept between `ROUNDING` and `MOST_DAMPING`.
const DAMPING: f64 = 1e-4;
/// The largest ratio of μ to the mean diagonal entry of J.
const MOST_DAMPING: f64 = 1e-6;
/// The least entry of the preconditioner. J vanishes where no eigenvalue is positive.
const LEAST_DIAGONAL: f64 = 1e-10;
/// The largest forcing term: the residual of the Newton system relative to the gradient.
const LARGEST_FORCING_TERM: f64 = 1e-2;

/// One row of 𝒜, which maps X to `scale`·Xᵢⱼ. In the dual the scale is 1 on the diagonal and √2 off
/// it, where an entry stands for two, so that the rows of 𝒜 are orthonormal.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub i: usize,
    pub j: usize,
    pub scale: f64,
}

/// The derivative D at one eigendecomposition, and the workspace for its products.
#[derive(Default)]
pub(crate) struct Jacobian {
    /// Qᵀ, which is r×n.
    minority: Panel,
    /// ω, which is r×n.
    omega: Panel,
    /// Whether the minority is the eigenvalues ≤ 0, so that D(H) = H − S − Sᵀ.
    complement: bool,
    /// QᵀH, and then (ω∘QᵀHP)Pᵀ.
    image: Panel,
    /// ω∘QᵀHP.
    rotated: Panel,
    /// P∘P, for the preconditioner.
    squares: Panel,
    /// The preconditioner and the vectors of conjugate gradients.
    vectors: Panel,
}

impl Jacobian {
    /// Solves (J + μI)·direction = −gradient inexactly. Both μ and the relative residual shrink in
    /// proportion to `optimality`, the relative size of the gradient.
    pub fn solve(
        &mut self,
        eigen: &Eigen,
        entries: &[Entry],
        gradient: &[f64],
        optimality: f64,
        direction: &mut Vec<f64>,
    ) -> Result<()> {
        let len = entries.len();
        let mut vectors = std::mem::take(&mut self.vectors);
        vectors.reshape(len, 4)?;
        let [diagonal, residual, search, product] =
            vectors.split().map(|vector| &mut vector[..len]);
        self.prepare(eigen, entries, diagonal)?;
        let relative_damping = (DAMPING * optimality).clamp(ROUNDING, MOST_DAMPING);
        // `LEAST_CURVATURE` keeps μ positive where J vanishes.
        let damping = relative_damping * vector::sum(diagonal).max(LEAST_CURVATURE) / len as f64;
        diagonal.iter_mut().for_each(|entry| *entry = entry.max(LEAST_DIAGONAL) + damping);
        memory::resize(direction, len, 0.0)?;
        residual.iter_mut().zip(gradient).for_each(|(residual, gradient)| *residual = -gradient);
        // A forcing term of the order of `optimality` is enough for quadratic convergence, and a
        // residual below the rounding error of the gradient is of no use.
        let residual_tol = vector::norm(gradient)
            * optimality.max(0.5 * EPS / optimality).min(LARGEST_FORCING_TERM);
        let mut system = DampedJacobian {
            jacobian: self,
            eigen,
            entries,
            diagonal,
            damping,
            residual_tol,
            steps: 0,
        };
        conjugate_gradients::solve(&mut system, direction, residual, [search, product])?;
        self.vectors = vectors;
        Ok(())
    }

    /// Forms Q and ω for `eigen`, and writes the estimate Σₖₗ Ωₖₗ·Pᵢₖ²·Pⱼₗ² of the diagonal of J
    /// for each entry (i, j). It is exact where i = j. This must precede any product.
    pub fn prepare(
        &mut self,
        eigen: &Eigen,
        entries: &[Entry],
        diagonal: &mut [f64],
    ) -> Result<()> {
        let values = &eigen.values;
        let n = eigen.values.len();
        let negative = values.partition_point(|&value| value <= 0.0);
        self.complement = 2 * negative < n;
        let minority = if self.complement { 0..negative } else { negative..n };
        [&mut self.minority, &mut self.omega, &mut self.image, &mut self.rotated]
            .into_iter()
            .try_for_each(|panel| panel.reshape(minority.len(), n))?;
        self.squares.copy_from(&eigen.vectors)?;
        self.squares.values_mut().iter_mut().for_each(|entry| *entry *= *entry);
        for other in 0..n {
            for (k, own) in minority.clone().enumerate() {
                self.minority[other][k] = eigen.vectors[own][other];
                self.rotated[other][k] = self.squares[own][other];
                self.omega[other][k] = if minority.contains(&other) {
                    0.5
                } else {
                    values[own] / (values[own] - values[other])
                };
            }
        }
        products::multiply(
            self.image.matrix_mut(),
            Accum::Replace,
            self.omega.matrix(),
            self.squares.matrix().transpose(),
            1.0,
        )?;
        for (entry, out) in entries.iter().zip(diagonal) {
            let sum = vector::dot(&self.image[entry.i], &self.rotated[entry.j])
                + vector::dot(&self.image[entry.j], &self.rotated[entry.i]);
            *out = if self.complement { 1.0 - sum } else { sum };
        }
        Ok(())
    }

    /// Replaces QᵀH, in `image`, by (ω∘QᵀHP)Pᵀ.
    fn apply_omega(&mut self, eigen: &Eigen) -> Result<()> {
        let p = eigen.vectors.matrix();
        products::multiply(self.rotated.matrix_mut(), Accum::Replace, self.image.matrix(), p, 1.0)?;
        self.rotated
            .values_mut()
            .iter_mut()
            .zip(self.omega.values())
            .for_each(|(entry, omega)| *entry *= omega);
        products::multiply(
            self.image.matrix_mut(),
            Accum::Replace,
            self.rotated.matrix(),
            p.transpose(),
            1.0,
        )?;
        Ok(())
    }

    /// Writes the whole matrix D(H) to `out`, for the symmetric H in `h`.
    pub fn apply_dense(&mut self, eigen: &Eigen, h: &Panel, out: &mut Panel) -> Result<()> {
        let n = h.columns();
        out.reshape(n, n)?;
        products::multiply(
            self.image.matrix_mut(),
            Accum::Replace,
            self.minority.matrix(),
            h.matrix(),
            1.0,
        )?;
        self.apply_omega(eigen)?;
        products::multiply(
            out.matrix_mut(),
            Accum::Replace,
            self.minority.matrix().transpose(),
            self.image.matrix(),
            1.0,
        )?;
        for i in 0..n {
            for j in 0..=i {
                let sum = out[i][j] + out[j][i];
                out[i][j] = if self.complement { h[i][j] - sum } else { sum };
                out[j][i] = out[i][j];
            }
        }
        Ok(())
    }

    /// Writes Jh = 𝒜D(𝒜ᵀh) to `out`, without forming an n×n matrix.
    fn apply(
        &mut self,
        eigen: &Eigen,
        entries: &[Entry],
        h: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        self.image.values_mut().fill(0.0);
        for (entry, h) in entries.iter().zip(h) {
            vector::axpy(h / entry.scale, &self.minority[entry.j], &mut self.image[entry.i]);
            if entry.i != entry.j {
                vector::axpy(h / entry.scale, &self.minority[entry.i], &mut self.image[entry.j]);
            }
        }
        self.apply_omega(eigen)?;
        for ((entry, h), out) in entries.iter().zip(h).zip(out) {
            let sum = entry.scale
                * (vector::dot(&self.image[entry.i], &self.minority[entry.j])
                    + vector::dot(&self.image[entry.j], &self.minority[entry.i]));
            *out = if self.complement { h - sum } else { sum };
        }
        Ok(())
    }
}

/// The matrix J + μI for conjugate gradients, where μ is `damping`.
struct DampedJacobian<'a> {
    jacobian: &'a mut Jacobian,
    eigen: &'a Eigen,
    entries: &'a [Entry],
    /// The preconditioner.
    diagonal: &'a [f64],
    damping: f64,
    /// The norm of the residual at which to stop.
    residual_tol: f64,
    steps: usize,
}

impl conjugate_gradients::System for DampedJacobian<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.steps += 1;
        self.jacobian.apply(self.eigen, self.entries, direction, out)?;
        vector::axpy(self.damping, direction, out);
        Ok(Some(vector::dot(direction, out)))
    }

    fn should_continue(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps < MOST_STEPS && vector::norm(residual) > self.residual_tol
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.diagonal[k]);
    }
}
