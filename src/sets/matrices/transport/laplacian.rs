//! The Newton system. Its matrix is the signless Laplacian of the graph of free edges: the diagonal
//! matrix of weighted degrees plus the weighted adjacency matrix. That has a null vector for each
//! connected component, so a positive diagonal matrix, the *damping*, is added.
//!
//! A well-connected graph is solved by a few steps of conjugate gradients. A graph on which those
//! are slow, such as a tree or a narrow band, has small separators and so a sparse Cholesky factor.

use pulp::Simd;

use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::{conjugate_gradients, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::TOLERANCE;
use crate::runtime::simd::arch;
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix};

/// The steps of conjugate gradients that cost about as much as a factorisation.
const MOST_STEPS: usize = 100;

/// An edge between the node of a row and that of a column, which has the higher number.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    nodes: [u32; 2],
    pub weight: f64,
}

impl Edge {
    #[inline(always)]
    pub fn new(row: usize, column: usize, weight: f64) -> Self {
        Self { nodes: [row as u32, column as u32], weight }
    }

    #[inline(always)]
    pub fn nodes(self) -> [usize; 2] {
        [self.nodes[0] as usize, self.nodes[1] as usize]
    }
}

/// A weighted bipartite graph, and storage for solving with its Laplacian.
#[derive(Default)]
pub(super) struct Laplacian {
    pub edges: Vec<Edge>,
    /// The sum of the weights at each node.
    pub degrees: Vec<f64>,
    /// The degrees plus the damping.
    diagonal: Vec<f64>,
    /// The vectors of conjugate gradients.
    work: [Vec<f64>; 3],
}

impl Laplacian {
    /// xᵀLx for the Laplacian L, without the damping.
    pub fn curvature(&self, x: &[f64]) -> f64 {
        let term = |edge: &Edge| {
            let [i, j] = edge.nodes();
            edge.weight * (x[i] + x[j]) * (x[i] + x[j])
        };
        self.edges.iter().map(term).sum()
    }

    /// Sets the diagonal of the system to the weighted degrees plus `damping`·`scales`. The degrees
    /// are raised by the share [`TOLERANCE`], so that rounding cannot make the matrix indefinite.
    pub fn damp(&mut self, damping: f64, scales: &[f64]) -> Result<()> {
        memory::copy(&self.degrees, &mut self.diagonal)?;
        for (entry, scale) in self.diagonal.iter_mut().zip(scales) {
            *entry += TOLERANCE * *entry + damping * scale;
        }
        Ok(())
    }

    /// Solves the damped system until [`weighted_norm`] of the residual is at most `target`.
    pub fn solve(
        &mut self,
        right: &[f64],
        weights: &[f64],
        target: f64,
        x: &mut [f64],
    ) -> Result<()> {
        let mut work = std::mem::take(&mut self.work);
        work.iter_mut().try_for_each(|vector| memory::resize(vector, x.len(), 0.0))?;
        let [residual, direction, product] = &mut work;
        residual.copy_from_slice(right);
        let mut system = Iteration { matrix: self, weights, target, steps: 0 };
        if !conjugate_gradients::solve(&mut system, x, residual, [direction, product])? {
            self.solve_directly(right, x)?;
        }
        self.work = work;
        Ok(())
    }

    /// Solves by Cholesky's method. If rounding makes that break down, x is left as it is.
    fn solve_directly(&self, right: &[f64], x: &mut [f64]) -> Result<()> {
        let lower = SparseMatrix::from_entries((x.len(), x.len()), || {
            let below =
                self.edges.iter().map(|edge| (edge.nodes()[1], edge.nodes()[0], edge.weight));
            below.chain(self.diagonal.iter().enumerate().map(|(k, &degree)| (k, k, degree)))
        })?;
        let mut factor = SparseCholesky::analyse(&lower)?;
        if factor.factorise(lower.values().to_vec())? {
            x.copy_from_slice(right);
            factor.solve(x)?;
        }
        Ok(())
    }
}

/// The root mean square of the products wₖxₖ.
#[pulp::with_simd(weighted_norm = arch())]
#[inline(always)]
pub(super) fn weighted_norm_with<'a, S: Simd>(simd: S, x: &'a [f64], weights: &'a [f64]) -> f64 {
    let (entries, weights) = (S::as_simd_f64s(x), S::as_simd_f64s(weights));
    let mut sum = Lanes::splat(simd, 0.0);
    for (&x, &w) in entries.0.iter().zip(weights.0) {
        let product = Lanes::new(simd, x) * Lanes::new(simd, w);
        sum = sum.plus(product, product);
    }
    let rest: f64 = entries.1.iter().zip(weights.1).map(|(x, w)| (x * w) * (x * w)).sum();
    ((sum.total() + rest) / x.len() as f64).sqrt()
}

/// Conjugate gradients with the diagonal as preconditioner, broken off after [`MOST_STEPS`].
struct Iteration<'a> {
    matrix: &'a Laplacian,
    weights: &'a [f64],
    target: f64,
    steps: usize,
}

impl conjugate_gradients::System for Iteration<'_> {
    fn apply(&mut self, direction: &[f64], out: &mut [f64]) -> Result<Option<f64>> {
        vector::multiply(&self.matrix.diagonal, direction, out);
        for edge in &self.matrix.edges {
            let [i, j] = edge.nodes();
            out[i] += edge.weight * direction[j];
            out[j] += edge.weight * direction[i];
        }
        self.steps += 1;
        interrupt::poll(8 * self.matrix.edges.len())?;
        Ok((self.steps <= MOST_STEPS).then(|| vector::dot(direction, out)))
    }

    fn should_continue(&mut self, residual: &[f64], _: f64) -> bool {
        weighted_norm(residual, self.weights) > self.target
    }

    fn precondition(&mut self, residual: &mut [f64], out: &mut [f64]) {
        for ((out, residual), degree) in out.iter_mut().zip(residual).zip(&self.matrix.diagonal) {
            *out = *residual / degree;
        }
    }
}
