//! The Cholesky factorisation A = LLᵀ, in place in the lower triangle of a square panel, and the
//! triangular solves with L.
//!
//! Tiny matrices take plain loops, and medium ones take one call of faer. Large ones take the
//! right-looking blocked method, whose updates run in parallel and can be interrupted.

use faer::dyn_stack::{MemStack, StackReq};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, Par};
use std::mem::MaybeUninit;

use super::products;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::{memory, parallel};
use crate::{Error, Result};

/// The largest block that faer factorises in one piece.
const BLOCK: usize = 256;
/// The largest order for which plain loops beat faer.
const TINY: usize = 16;

/// Overwrites the lower triangle of `square` with L, and says whether every pivot was positive.
pub fn factorise(square: &mut Panel) -> Result<bool> {
    if square.columns() <= TINY {
        return Ok(factorise_tiny(square));
    }
    let mut rest = square.matrix_mut();
    while rest.nrows() > BLOCK {
        let (mut corner, _, mut below, mut trailing) = rest.split_at_mut(BLOCK / 2, BLOCK / 2);
        if !factorise_block(corner.rb_mut()) {
            return Ok(false);
        }
        parallel::for_each(row_bands(below.rb_mut()), |band| {
            solve_lower_triangular_in_place(corner.rb(), band.transpose_mut(), Par::Seq);
            Ok(())
        })?;
        products::multiply_lower(
            trailing.rb_mut(),
            Accum::Add,
            below.rb(),
            below.rb().transpose(),
            -1.0,
        )?;
        rest = trailing;
    }
    Ok(factorise_block(rest))
}

/// Splits a matrix into bands of rows, each a task for a parallel pass.
fn row_bands(mut rest: MatMut<'_, f64>) -> std::vec::IntoIter<MatMut<'_, f64>> {
    let mut bands = Vec::new();
    while rest.nrows() > 0 {
        let height = rest.nrows().min(192);
        let (band, below) = rest.split_at_row_mut(height);
        bands.push(band);
        rest = below;
    }
    bands.into_iter()
}

/// Factorises a block of order at most [`BLOCK`] by faer, and says whether it was definite.
fn factorise_block(block: MatMut<'_, f64>) -> bool {
    let mut scratch = [MaybeUninit::<u8>::uninit(); 16 * BLOCK];
    let stack = MemStack::new(&mut scratch);
    let needed: StackReq =
        cholesky_in_place_scratch::<f64>(block.nrows(), Par::Seq, Default::default());
    debug_assert!(stack.can_hold(needed));
    cholesky_in_place(block, Default::default(), Par::Seq, stack, Default::default()).is_ok()
}

/// Factorises by the outer-product method, and says whether the matrix was definite.
fn factorise_tiny(square: &mut Panel) -> bool {
    let n = square.columns();
    let stride = square.stride();
    let values = square.values_mut();
    for j in 0..n {
        let (column, later) = values[j * stride..].split_at_mut(stride);
        if column[j].is_nan() || column[j] <= 0.0 {
            return false;
        }
        let inverse = column[j].sqrt().recip();
        column[j..n].iter_mut().for_each(|entry| *entry *= inverse);
        for (k, other) in (j + 1..n).zip(later.chunks_exact_mut(stride)) {
            for (entry, below) in other[k..n].iter_mut().zip(&column[k..n]) {
                *entry -= column[k] * below;
            }
        }
    }
    true
}

/// x ← (LLᵀ)⁻¹x.
pub fn solve(factor: &Panel, x: &mut [f64]) {
    if factor.columns() <= TINY {
        return solve_tiny(factor, &mut x[..factor.columns()]);
    }
    solve_lower(factor, x);
    solve_upper(factor, x);
}

/// [`solve`] by plain loops, for columns so short that a call of a SIMD kernel costs more than they.
fn solve_tiny(factor: &Panel, x: &mut [f64]) {
    let mut inverses = [0.0; TINY];
    for j in 0..x.len() {
        let column = &factor[j][j..];
        inverses[j] = column[0].recip();
        let known = x[j] * inverses[j];
        x[j] = known;
        x[j + 1..].iter_mut().zip(&column[1..]).for_each(|(x, entry)| *x -= known * entry);
    }
    for j in (0..x.len()).rev() {
        let later = x[j + 1..].iter().zip(&factor[j][j + 1..]).rev();
        x[j] = later.fold(x[j], |left, (x, entry)| left - x * entry) * inverses[j];
    }
}

/// x ← L⁻¹x.
pub fn solve_lower(factor: &Panel, x: &mut [f64]) {
    let n = factor.columns();
    for j in 0..n {
        x[j] /= factor[j][j];
        vector::axpy(-x[j], &factor[j][j + 1..n], &mut x[j + 1..n]);
    }
}

/// x ← L⁻ᵀx.
pub fn solve_upper(factor: &Panel, x: &mut [f64]) {
    let n = factor.columns();
    for j in (0..n).rev() {
        x[j] = (x[j] - vector::dot(&factor[j][j + 1..n], &x[j + 1..n])) / factor[j][j];
    }
}

/// square ← L⁻¹·square·L⁻ᵀ for a symmetric panel, which stays exactly symmetric.
pub fn reduce(factor: &Panel, square: &mut Panel) -> Result<()> {
    let n = square.columns();
    let stride = square.stride();
    for _ in 0..2 {
        products::transpose(square);
        if n <= TINY {
            (0..n).for_each(|j| solve_lower(factor, &mut square[j]));
            continue;
        }
        parallel::for_each(square.values_mut().chunks_mut(48 * stride), |band| {
            let width = band.len() / stride;
            let band = MatMut::from_column_major_slice_mut(band, stride, width);
            solve_lower_triangular_in_place(factor.matrix(), band.subrows_mut(0, n), Par::Seq);
            Ok(())
        })?;
    }
    products::mirror_lower(square)
}

/// As [`factorise`], but returns an error that names `argument` unless every pivot passes
/// [`pivot_is_resolved`].
pub fn factorise_definite(argument: &'static str, square: &mut Panel) -> Result<()> {
    let n = square.columns();
    let resolved = |factor: &Panel, i: usize| {
        let diagonal: f64 = (0..=i).map(|j| factor[j][i].powi(2)).sum();
        pivot_is_resolved(factor[i][i].powi(2), diagonal, n)
    };
    if factorise(square)? && (0..n).all(|i| resolved(square, i)) {
        Ok(())
    } else {
        Err(not_definite(argument))
    }
}

/// Estimates ‖(D⁻¹AD⁻¹)⁻¹‖₂ by two steps of inverse iteration, where D² is the `diagonal` of the
/// definite matrix A of order n. That is about the condition number of A after scaling to a unit
/// diagonal. `solve` sets x ← A⁻¹x.
pub fn scaled_condition(
    n: usize,
    diagonal: impl Fn(usize) -> f64,
    solve: impl Fn(&mut [f64]),
    scratch: &mut Vec<f64>,
) -> Result<f64> {
    memory::resize(scratch, 2 * n, 0.0)?;
    let (roots, x) = scratch.split_at_mut(n);
    for i in 0..n {
        roots[i] = diagonal(i).sqrt();
        // An irregular start is unlikely to be orthogonal to the wanted eigenvector.
        x[i] = (i * i * 7919 % 1009) as f64 - 487.3;
    }
    let mut growth = scaling::normalise(x);
    for _ in 0..2 {
        x.iter_mut().zip(roots.iter()).for_each(|(x, root)| *x *= root);
        solve(x);
        x.iter_mut().zip(roots.iter()).for_each(|(x, root)| *x *= root);
        growth = scaling::normalise(x);
    }
    Ok(growth.max(1.0))
}

/// Whether a squared pivot lᵢᵢ² exceeds the rounding error of computing it from the diagonal entry
/// aᵢᵢ, in a matrix of order n.
pub fn pivot_is_resolved(pivot: f64, diagonal: f64, n: usize) -> bool {
    pivot > (n.min(64) + 2) as f64 * crate::numerics::tolerances::EPS * diagonal
}

/// The error for an argument that is not positive definite.
pub fn not_definite(argument: &'static str) -> Error {
    Error::invalid(
        argument,
        "must be positive definite, but has an eigenvalue that is negative or zero to rounding",
    )
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, array};

    use super::*;
    use crate::linalg::testing::*;

    /// The orders cover the plain loops, one call of faer, and the blocked method.
    #[test]
    fn finds_the_known_factor_of_a_toeplitz_matrix() {
        for n in [1, TINY, TINY + 1, BLOCK + 3] {
            let a = toeplitz(n);
            let mut factor = to_panel(&a);
            assert!(factorise(&mut factor).unwrap());
            for j in 0..n {
                let scale = if j == 0 { 1.0 } else { 0.75f64.sqrt() };
                assert_close(&factor[j][j..n], (&a.column(j) * scale).iter().skip(j), 1e-14);
            }
        }
    }

    #[test]
    fn solving_and_reducing_undo_the_matrix() {
        for n in [5, TINY + 4] {
            let a = toeplitz(n);
            let (mut factor, mut reduced) = (to_panel(&a), to_panel(&a));
            factorise_definite("A", &mut factor).unwrap();
            let x = random_matrix(1, (n, 1));
            let mut b = to_panel(&a.dot(&x));
            solve(&factor, &mut b[0]);
            assert_close(&b[0][..n], &x, 1e-13);
            reduce(&factor, &mut reduced).unwrap();
            assert_close(&to_array(&reduced), &Array2::<f64>::eye(n), 1e-14);
        }
    }

    #[test]
    fn refuses_an_indefinite_matrix() {
        for n in [3, TINY + 1, BLOCK + 3] {
            let mut a = to_panel(&toeplitz(n));
            // The last squared pivot is this entry less 1/4.
            a[n - 1][n - 1] = 0.24;
            assert!(!factorise(&mut a).unwrap());
        }
    }

    #[test]
    fn a_pivot_that_is_only_rounding_is_not_definite() {
        let a = array![[1.0, 1.0], [1.0, 1.0 + f64::EPSILON]];
        assert!(factorise(&mut to_panel(&a)).unwrap());
        assert!(factorise_definite("A", &mut to_panel(&a)).is_err());
    }
}
