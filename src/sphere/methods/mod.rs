//! The methods that minimise ½xᵀAx + bᵀx over the unit sphere or ball.
//!
//! - [`small`]: eigendecomposition and the secular equation, for small matrices in SIMD lanes.
//! - [`more_sorensen`]: Newton's method for the multiplier λ, by factorisations of A + λI.
//! - [`shifted`]: those factorisations, for tridiagonal and dense matrices.
//! - [`krylov`]: projection onto a Krylov space by Lanczos's method.
//! - [`gradient`]: Hamaker's gradient iterations.
//! - [`refined`]: Moré and Sorensen's method with iterative refinement, for badly scaled problems.

pub(crate) mod gradient;
pub(crate) mod krylov;
pub(crate) mod more_sorensen;
pub(crate) mod refined;
pub(crate) mod shifted;
pub(crate) mod small;
