//! The cyclic Jacobi method for one symmetric matrix of any order (Golub and Van Loan, "Matrix
//! Computations", section 8.5). Its rounding is relative to the rows and columns that a rotation
//! meets, so small eigenvalues of a graded matrix keep their digits (Demmel and Veselić, SIAM J.
//! Matrix Anal. Appl. 13, 1992).
//!
//! The matrix may be stored, or be the Gram matrix of some rows that are rotated instead. The
//! second is the one-sided method of Hestenes (J. SIAM 6, 1958), which never squares the condition
//! number. Batches of small matrices have a SIMD version in [`crate::linalg::lanes::jacobi`].

use crate::Result;
use crate::linalg::vector::Rotation;
use crate::runtime::interrupt;

/// The limit on sweeps. The method converges quadratically, and needs about ten.
pub const MOST_SWEEPS: usize = 60;

/// A symmetric matrix S on which plane rotations J act as S ← JSJᵀ.
pub trait Rotatable {
    /// The order of S, and the multiplications that one rotation takes.
    fn size(&self) -> (usize, usize);
    /// The entries of S at (p, p), (q, q) and (p, q) for p < q, or `None` if the last is
    /// negligible.
    fn block(&self, p: usize, q: usize) -> Option<[f64; 3]>;
    /// Applies the rotation that makes the entry at (p, q) zero. `diagonal` holds the entries that
    /// result at (p, p) and (q, q).
    fn rotate(&mut self, p: usize, q: usize, rotation: Rotation, diagonal: [f64; 2]);
}

/// Rotates each pair of indices once, and says whether any pair needed it.
#[inline]
pub fn sweep(matrix: &mut impl Rotatable) -> Result<bool> {
    let (n, work) = matrix.size();
    let mut has_rotated = false;
    for p in 0..n {
        for q in p + 1..n {
            let Some([first, second, off]) = matrix.block(p, q) else { continue };
            // The tangent of the angle is the smaller root of t² + 2t·half_gap/off = 1.
            let half_gap = 0.5 * (second - first);
            let root = (half_gap * half_gap + off * off).sqrt();
            let root = if root.is_normal() { root } else { half_gap.hypot(off) };
            let tan = off / (half_gap + root.copysign(half_gap));
            let diagonal = [first - tan * off, second + tan * off];
            matrix.rotate(p, q, Rotation::zeroing(1.0, -tan).0, diagonal);
            has_rotated = true;
        }
        interrupt::poll((n - p) * work)?;
    }
    Ok(has_rotated)
}

/// Sweeps until the matrix is diagonal.
#[inline]
pub fn diagonalise(matrix: &mut impl Rotatable) -> Result<()> {
    for _ in 0..MOST_SWEEPS {
        if !sweep(matrix)? {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::testing::assert_close;
    use crate::linalg::{Panel, vector};

    /// The Gram matrix of some vectors, for the one-sided method.
    struct GramOf(Panel);

    impl Rotatable for GramOf {
        fn size(&self) -> (usize, usize) {
            (self.0.columns(), 1)
        }

        fn block(&self, p: usize, q: usize) -> Option<[f64; 3]> {
            let block = [(p, p), (q, q), (p, q)].map(|(i, j)| vector::dot(&self.0[i], &self.0[j]));
            (block[2].abs() > 1e-15).then_some(block)
        }

        fn rotate(&mut self, p: usize, q: usize, rotation: Rotation, diagonal: [f64; 2]) {
            let [x, y] = self.0.pick([p, q]);
            vector::rotate(rotation, x, y);
            assert_close(&[vector::dot(x, x), vector::dot(y, y)], &diagonal, 1e-14);
        }
    }

    /// The Laplacian of a path of n nodes is singular, with the eigenvalues 2 − 2·cos(kπ/n).
    #[test]
    fn finds_the_spectrum_of_a_path() {
        let mut incidence = GramOf(Panel::zeros(5, 6).unwrap());
        (0..5)
            .for_each(|edge| (incidence.0[edge][edge], incidence.0[edge + 1][edge]) = (1.0, -1.0));
        diagonalise(&mut incidence).unwrap();
        assert!(!sweep(&mut incidence).unwrap());
        let mut found = Vec::from_iter((0..6).map(|k| vector::norm(&incidence.0[k]).powi(2)));
        found.sort_by(f64::total_cmp);
        let expected =
            (0..6).map(|k| 2.0 - 2.0 * (f64::from(k) * std::f64::consts::PI / 6.0).cos());
        assert_close(&found, &Vec::from_iter(expected), 1e-14);
    }
}
