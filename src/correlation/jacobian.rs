//! The Newton system of the dual, by preconditioned conjugate gradients.
//!
//! At P·diag(λ)·Pᵀ the derivative of the projection onto the semidefinite cone is H ↦ P(Ω∘PᵀHP)Pᵀ,
//! where Ω holds the divided differences of max(λ, 0). It is 1 among positive eigenvalues and 0
//! among the rest, so only the eigenvectors of the rarer sign enter the products.

use faer::Accum;

use crate::Result;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::dense::products;
use crate::linalg::{Panel, conjugate_gradients, vector};
use crate::numerics::tolerances::{EPS, LEAST_CURVATURE, ROUNDING};
use crate::runtime::memory;

const MOST_STEPS: usize = 300;
/// ε over the mean diagonal of J is this times the optimality, within the next two.
const DAMPING: f64 = 1e-4;
const MOST_DAMPING: f64 = 1e-6;
/// Floors for a J that vanishes, as it does where no eigenvalue is positive.
const LEAST_DIAGONAL: f64 = 1e-10;
/// The most that a Newton step may leave of the gradient.
const LOOSEST: f64 = 1e-2;

/// A constrained entry. Those off the diagonal have the scale √2, as they stand for two.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub i: usize,
    pub j: usize,
    pub scale: f64,
}

#[derive(Default)]
pub(crate) struct Jacobian {
    /// The rows of the eigenvectors of the rarer sign.
    rare: Panel,
    /// Ω or 1 − Ω between those and each eigenvector, halved among themselves.
    omega: Panel,
    complement: bool,
    image: Panel,
    rotated: Panel,
    squares: Panel,
    vectors: Panel,
}

impl Jacobian {
    /// direction ← −(J + εI)⁻¹·gradient, both ε and the accuracy shrinking with `optimality`.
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
        let share = (DAMPING * optimality).clamp(ROUNDING, MOST_DAMPING);
        let damping = share * vector::sum(diagonal).max(LEAST_CURVATURE) / len as f64;
        diagonal.iter_mut().for_each(|entry| *entry = entry.max(LEAST_DIAGONAL) + damping);
        memory::resize(direction, len, 0.0)?;
        residual.iter_mut().zip(gradient).for_each(|(residual, gradient)| *residual = -gradient);
        // Quadratic convergence needs no more, and rounding allows no more.
        let wanted = vector::norm(gradient) * optimality.max(0.5 * EPS / optimality).min(LOOSEST);
        let mut system =
            Damped { jacobian: self, eigen, entries, diagonal, damping, wanted, steps: 0 };
        conjugate_gradients::solve(&mut system, direction, residual, [search, product])?;
        self.vectors = vectors;
        Ok(())
    }

    /// Also estimates the diagonal of J.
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
        let rare = if self.complement { 0..negative } else { negative..n };
        [&mut self.rare, &mut self.omega, &mut self.image, &mut self.rotated]
            .into_iter()
            .try_for_each(|panel| panel.reshape(rare.len(), n))?;
        self.squares.copy_from(&eigen.vectors)?;
        self.squares.values_mut().iter_mut().for_each(|entry| *entry *= *entry);
        for other in 0..n {
            for (k, own) in rare.clone().enumerate() {
                self.rare[other][k] = eigen.vectors[own][other];
                self.rotated[other][k] = self.squares[own][other];
                self.omega[other][k] = if rare.contains(&other) {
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

    /// image ← (Ω∘(image·P))Pᵀ.
    fn weigh(&mut self, eigen: &Eigen) -> Result<()> {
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

    /// out ← the derivative at a symmetric `h`, in all entries.
    pub fn apply_dense(&mut self, eigen: &Eigen, h: &Panel, out: &mut Panel) -> Result<()> {
        let n = h.columns();
        out.reshape(n, n)?;
        products::multiply(
            self.image.matrix_mut(),
            Accum::Replace,
            self.rare.matrix(),
            h.matrix(),
            1.0,
        )?;
        self.weigh(eigen)?;
        products::multiply(
            out.matrix_mut(),
            Accum::Replace,
            self.rare.matrix().transpose(),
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

    fn apply(
        &mut self,
        eigen: &Eigen,
        entries: &[Entry],
        h: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        self.image.values_mut().fill(0.0);
        for (entry, h) in entries.iter().zip(h) {
            vector::axpy(h / entry.scale, &self.rare[entry.j], &mut self.image[entry.i]);
            if entry.i != entry.j {
                vector::axpy(h / entry.scale, &self.rare[entry.i], &mut self.image[entry.j]);
            }
        }
        self.weigh(eigen)?;
        for ((entry, h), out) in entries.iter().zip(h).zip(out) {
            let sum = entry.scale
                * (vector::dot(&self.image[entry.i], &self.rare[entry.j])
                    + vector::dot(&self.image[entry.j], &self.rare[entry.i]));
            *out = if self.complement { h - sum } else { sum };
        }
        Ok(())
    }
}

/// J + εI, preconditioned by its diagonal.
struct Damped<'a> {
    jacobian: &'a mut Jacobian,
    eigen: &'a Eigen,
    entries: &'a [Entry],
    diagonal: &'a [f64],
    damping: f64,
    /// The residual that is enough.
    wanted: f64,
    steps: usize,
}

impl conjugate_gradients::System for Damped<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        self.steps += 1;
        self.jacobian.apply(self.eigen, self.entries, direction, out)?;
        vector::axpy(self.damping, direction, out);
        Ok(Some(vector::dot(direction, out)))
    }

    fn goes_on(&mut self, residual: &[f64], _: f64) -> bool {
        self.steps < MOST_STEPS && vector::norm(residual) > self.wanted
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        (0..out.len()).for_each(|k| out[k] = residual[k] / self.diagonal[k]);
    }
}
