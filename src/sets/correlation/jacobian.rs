//! The Newton system of the dual, by preconditioned conjugate gradients.
//!
//! At P·diag(λ)·Pᵀ the derivative of the projection onto the semidefinite cone is H ↦ P(Ω∘PᵀHP)Pᵀ,
//! where Ω holds the divided differences of max(λ, 0). It is 1 among positive eigenvalues and 0
//! among the rest, so only the eigenvectors of the rarer sign enter the products.

use faer::Accum;

use crate::Result;
use crate::linalg::eigen::Eigen;
use crate::linalg::{Panel, products, vector};
use crate::runtime::memory;

const MOST_STEPS: usize = 300;

/// A constrained entry. Those off the diagonal have the scale √2, as they stand for two.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub i: usize,
    pub j: usize,
    pub scale: f64,
}

#[derive(Default)]
pub(super) struct Jacobian {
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
        let damping =
            (1e-4 * optimality).clamp(1e-14, 1e-6) * vector::sum(diagonal).max(1e-8) / len as f64;
        diagonal.iter_mut().for_each(|entry| *entry = entry.max(1e-10) + damping);
        memory::refill(direction, len, 0.0)?;
        residual.iter_mut().zip(gradient).for_each(|(residual, gradient)| *residual = -gradient);
        search.fill(0.0);
        let (wanted, mut last) =
            (vector::norm(gradient) * optimality.max(1e-16 / optimality).min(1e-2), f64::INFINITY);
        for _ in 0..MOST_STEPS {
            let square: f64 = residual.iter().zip(diagonal.iter()).map(|(r, d)| r * r / d).sum();
            (0..len)
                .for_each(|k| search[k] = residual[k] / diagonal[k] + square / last * search[k]);
            self.apply(eigen, entries, search, product)?;
            vector::axpy(damping, search, product);
            let step = square / vector::dot(search, product);
            if !(step > 0.0 && step.is_finite()) {
                break;
            }
            vector::axpy(step, search, direction);
            vector::axpy(-step, product, residual);
            last = square;
            if vector::norm(residual) <= wanted {
                break;
            }
        }
        self.vectors = vectors;
        Ok(())
    }

    /// Also estimates the diagonal of J.
    fn prepare(&mut self, eigen: &Eigen, entries: &[Entry], diagonal: &mut [f64]) -> Result<()> {
        let (values, n) = (&eigen.values, eigen.values.len());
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
        for ((entry, h), out) in entries.iter().zip(h).zip(out) {
            let sum = entry.scale
                * (vector::dot(&self.image[entry.i], &self.rare[entry.j])
                    + vector::dot(&self.image[entry.j], &self.rare[entry.i]));
            *out = if self.complement { h - sum } else { sum };
        }
        Ok(())
    }
}
