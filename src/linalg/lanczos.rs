//! The Lanczos tridiagonalisation of a symmetric matrix A, in bounded memory.
//!
//! From a unit vector v₀, the recurrence βₖvₖ₊₁ = Avₖ − αₖvₖ − βₖ₋₁vₖ₋₁ builds a basis V of the
//! Krylov space. In exact arithmetic V is orthonormal, and T = VᵀAV is tridiagonal, with the αₖ on
//! its diagonal and the βₖ beside it.
//!
//! There is no reorthogonalisation: linear systems and extreme eigenvectors converge without it,
//! provided the process stops once they have. The first vectors of the basis are stored, and any
//! later ones are computed again when they are needed.

use super::scaling::{self, MODERATE_SQUARES};
use super::{Panel, vector};
use crate::Result;
use crate::numerics::tolerances::EPS;
use crate::runtime::{interrupt, parallel};

/// out ← A·x for a symmetric A, on padded vectors.
pub type Product<'a> = &'a dyn Fn(&[f64], &mut [f64]) -> Result<()>;

/// The least number of basis vectors that are stored, however long they are.
const STORED_VECTORS: usize = 64;
/// Short vectors are stored in greater number, up to 2n, as long as they fit in this many entries.
const STORED_ENTRIES: usize = 1 << 21;

/// The matrix T and the basis V after some steps.
#[derive(Default)]
pub struct Lanczos {
    /// The diagonal of the tridiagonal matrix T.
    pub alphas: Vec<f64>,
    /// The off-diagonal of T. The last entry couples T to the next basis vector.
    pub betas: Vec<f64>,
    /// A lower bound on ‖A‖₂: the largest norm of a column (βₖ₋₁, αₖ, βₖ) so far.
    pub norm: f64,
    /// The stored vectors, and then three slots that the later vectors use in turn.
    basis: Panel,
    /// The limit on stored vectors. `basis` grows to it only if the steps get that far.
    stored: usize,
}

impl Lanczos {
    /// Starts from the vector of length `n` that `fill` writes, and returns its norm.
    pub fn start(&mut self, n: usize, fill: impl FnOnce(&mut [f64])) -> Result<f64> {
        self.stored = (STORED_ENTRIES / n.max(1)).min(2 * n).max(STORED_VECTORS);
        self.basis.reshape(n, STORED_VECTORS + 3)?;
        self.alphas.clear();
        self.betas.clear();
        self.norm = 0.0;
        fill(&mut self.basis[0][..n]);
        Ok(scaling::normalise(&mut self.basis[0]))
    }

    /// The number of steps taken, which is the order of T.
    pub fn steps(&self) -> usize {
        self.alphas.len()
    }

    /// Whether the basis spans an invariant subspace, so that no step can follow.
    pub fn exhausted(&self) -> bool {
        self.betas.last().is_some_and(|&beta| beta <= EPS * self.norm)
    }

    /// The column of `basis` that holds vₖ.
    fn slot(&self, k: usize) -> usize {
        let stored = self.stored;
        if k < stored { k } else { stored + (k - stored) % 3 }
    }

    /// Takes one step of the recurrence, which adds a row and a column to T.
    pub fn step(&mut self, product: Product<'_>) -> Result<()> {
        let (alpha, beta) = self.next_vector(self.steps(), product)?;
        self.norm =
            self.norm.max(vector::norm(&[self.betas.last().copied().unwrap_or(0.0), alpha, beta]));
        self.alphas.push(alpha);
        self.betas.push(beta);
        Ok(())
    }

    /// Computes vₖ₊₁ from the two vectors before it, and returns αₖ and βₖ.
    fn next_vector(&mut self, k: usize, product: Product<'_>) -> Result<(f64, f64)> {
        let slots =
            [self.slot(k), self.slot(k + 1), if k > 0 { self.slot(k - 1) } else { self.slot(2) }];
        self.basis.resize(self.basis.columns().max(slots[1] + 1))?;
        let [current, out, previous] = self.basis.pick(slots);
        let current = &*current;
        let previous = &*previous;
        let coupling = k.checked_sub(1).map(|k| self.betas[k]);
        product(current, out)?;
        let alpha = parallel::sum_bands(out, |first, out| {
            coupling.inspect(|beta| vector::axpy(-beta, &previous[first..][..out.len()], out));
            vector::dot(out, &current[first..])
        })?;
        let square = parallel::sum_bands(out, |first, out| {
            vector::axpy(-alpha, &current[first..][..out.len()], out);
            vector::dot(out, out)
        })?;
        interrupt::poll(8 * out.len() + 256)?;
        if !MODERATE_SQUARES.contains(&square) {
            return Ok((alpha, scaling::normalise(out)));
        }
        parallel::sum_bands(out, |_, out| {
            vector::scale(square.sqrt().recip(), out);
            0.0
        })?;
        Ok((alpha, square.sqrt()))
    }

    /// Adds V·h to each vector of `sums`, for the matching h of `coefficients`. Each vector of V
    /// that was not stored costs one product with A. Recomputing them may overwrite the newest
    /// vector, so [`Self::start`] must come before any further step.
    pub fn expand<const N: usize>(
        &mut self,
        product: Product<'_>,
        coefficients: [&[f64]; N],
        mut sums: [&mut [f64]; N],
    ) -> Result<()> {
        let stored = self.steps().min(self.stored);
        for (h, sum) in coefficients.iter().zip(&mut sums) {
            parallel::sum_bands(sum, |first, sum| {
                self.basis.vectors().skip(first).subtract(stored, |k| (k, -h[k]), sum);
                0.0
            })?;
            interrupt::poll(stored * sum.len())?;
        }
        for k in stored..self.steps() {
            self.next_vector(k - 1, product)?;
            for (h, sum) in coefficients.iter().zip(&mut sums) {
                vector::axpy(h[k], &self.basis[self.slot(k)], sum);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;
    use crate::linalg::testing::assert_close;

    fn diagonal(entries: &[f64]) -> impl Fn(&[f64], &mut [f64]) -> Result<()> {
        move |x, out| {
            vector::multiply(entries, x, out);
            Ok(())
        }
    }

    #[test]
    fn two_distinct_eigenvalues_exhaust_the_space_in_two_steps() {
        let (product, mut lanczos) = (diagonal(&[1.0, 1.0, 3.0, 3.0]), Lanczos::default());
        assert_eq!(lanczos.start(4, |start| start.fill(1.0)).unwrap(), 2.0);
        for is_last in [false, true] {
            lanczos.step(&product).unwrap();
            assert_eq!(lanczos.exhausted(), is_last);
        }
        assert_eq!([lanczos.alphas, lanczos.betas], [[2.0, 2.0], [1.0, 0.0]]);
    }

    /// A·Vh = V·Th if the last entry of h is zero, even after V has lost its orthogonality.
    #[test]
    fn the_recurrence_holds_for_stored_and_recomputed_vectors() {
        let entries = Vec::from_iter((0..32).map(|i| (f64::from(i) / 31.0).powi(2)));
        let (product, mut lanczos) = (diagonal(&entries), Lanczos::default());
        for steps in [10, STORED_VECTORS + 10] {
            lanczos.start(32, |start| random::direction(1, start)).unwrap();
            (0..steps).for_each(|_| lanczos.step(&product).unwrap());
            let [mut h, mut th] = [vec![0.0; steps], vec![0.0; steps]];
            random::direction(2, &mut h[..steps - 1]);
            for k in 0..steps - 1 {
                th[k] += lanczos.alphas[k] * h[k] + lanczos.betas[k] * h[k + 1];
                th[k + 1] += lanczos.betas[k] * h[k];
            }
            let [mut vh, mut vth, mut avh] = [[0.0; 32]; 3];
            lanczos.expand(&product, [&h, &th], [&mut vh, &mut vth]).unwrap();
            product(&vh, &mut avh).unwrap();
            assert_close(&avh, &vth, 1e-14);
            assert!(vector::norm(&vh) > 0.1 && lanczos.norm <= 1.0 + 1e-14);
        }
    }
}
