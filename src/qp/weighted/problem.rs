//! The data of min ½Σwⱼ(yⱼ − xⱼ)² + ½λ‖M(y − c)‖², with bounds on y and limits on Ay.
//!
//! Constraints are numbered with the bounds of the n variables first, and then the rows of A. A
//! vector of *values* is numbered likewise: it holds y, and then Ay.

use ndarray::{Array1, Array2, ShapeBuilder};

use crate::linalg::dense::products;
use crate::linalg::{Panel, vector};
use crate::qp::Bounds;
use crate::runtime::{interrupt, memory};
use crate::{Result, SparseMatrix};

/// A polyhedron, with its bounds set apart from its other rows.
pub(crate) struct Constraints {
    /// A, whose rows have unit norm and at least two entries.
    pub rows: SparseMatrix,
    /// The lower and upper limit of each constraint.
    pub ranges: Vec<[f64; 2]>,
}

impl Constraints {
    /// Sorts rows of unit norm into bounds and others. The polyhedron is taken not to be empty.
    pub fn new(given: &SparseMatrix, limits: &[[f64; 2]]) -> Result<Self> {
        let Bounds { mut ranges, general, .. } = Bounds::new(given, limits)?;
        let rows = SparseMatrix::from_entries((general.len(), ranges.len()), || {
            let row = |(k, &i)| given.row_entries(i).map(move |(j, entry)| (k, j, entry));
            general.iter().enumerate().flat_map(row)
        })?;
        memory::extend(&mut ranges, general.iter().map(|&i| limits[i]))?;
        Ok(Self { rows, ranges })
    }

    /// The number of variables.
    pub fn order(&self) -> usize {
        self.rows.shape().1
    }

    pub fn is_equality(&self, constraint: usize) -> bool {
        self.ranges[constraint][0] == self.ranges[constraint][1]
    }

    /// The value of a constraint at y, and the sum of the magnitudes of its terms.
    pub fn evaluate(&self, constraint: usize, y: &[f64]) -> (f64, f64) {
        let Some(row) = constraint.checked_sub(self.order()) else {
            return (y[constraint], y[constraint].abs());
        };
        let terms = self.rows.row_entries(row).map(|(j, entry)| entry * y[j]);
        terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()))
    }

    /// The work of one iteration on these rows, of which `held` are in the working set. Its unit is
    /// one multiplication within a dense product.
    pub fn iteration_work(rows: &SparseMatrix, held: usize) -> usize {
        Self::iteration_work_of(rows.shape().1, rows.nnz(), held)
    }

    /// The same for rows on n variables that have this many `entries`.
    pub fn iteration_work_of(n: usize, entries: usize, held: usize) -> usize {
        let k = held.min(n);
        (8 * k * k).saturating_mul(n + k).saturating_add(8 * entries + 64 * n)
    }
}

/// Where a constraint stands with respect to the working set.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Free,
    /// It is not in the working set, but that fixes its value. So it cannot block a step.
    Implied,
    /// It is *held* at its lower limit. Equalities always are.
    Lower,
    /// It is held at its upper limit.
    Upper,
}

impl Side {
    pub fn is_held(self) -> bool {
        matches!(self, Self::Lower | Self::Upper)
    }

    /// The limit at which a held constraint stands.
    pub fn limit(self, range: [f64; 2]) -> f64 {
        range[usize::from(self == Self::Upper)]
    }
}

/// The function ‖M(y − c)‖².
pub(crate) struct Quadratic {
    /// c.
    pub center: Vec<f64>,
    /// M by columns.
    pub(super) root: Panel,
    /// MᵀM.
    pub(super) gram: Panel,
    /// The norm of each column of M.
    norms: Vec<f64>,
}

impl Quadratic {
    pub fn new(center: Vec<f64>, root: Panel) -> Result<Self> {
        let mut gram = Panel::default();
        products::gram(&root, &mut gram)?;
        let norms = memory::collect((0..center.len()).map(|j| gram[j][j].sqrt()))?;
        Ok(Self { center, root, gram, norms })
    }

    /// image ← M(y − c), padded.
    pub fn image(&self, y: &[f64], image: &mut Vec<f64>) -> Result<()> {
        memory::refill(image, self.root.stride(), 0.0)?;
        self.root.vectors().subtract(self.center.len(), |j| (j, self.center[j] - y[j]), image);
        interrupt::poll(self.root.values().len())
    }

    /// out ← Mᵀ·image.
    pub fn normal(&self, image: &[f64], out: &mut [f64]) {
        self.root.vectors().dots(|j| j, image, out);
    }

    /// A bound on the terms of M(y − c), given a bound on each |yⱼ|.
    pub fn terms(&self, sizes: &[f64]) -> f64 {
        vector::dot_magnitudes(&self.norms, &sizes[..self.norms.len()])
            + vector::dot_magnitudes(&self.norms, &self.center)
    }
}

/// The objective. Its Hessian is H = diag(w) + λMᵀM.
#[derive(Clone, Copy)]
pub(crate) struct Objective<'a> {
    /// x.
    pub point: &'a [f64],
    /// w, whose largest entry is 1.
    pub weights: &'a [f64],
    /// The second term and its λ, unless that is zero.
    pub penalty: Option<(&'a Quadratic, f64)>,
}

impl Objective<'_> {
    /// Hⱼⱼ.
    pub(super) fn curvature(&self, j: usize) -> f64 {
        self.weights[j] + self.penalty.map_or(0.0, |(term, factor)| factor * term.norms[j].powi(2))
    }

    /// The matrix and the right-hand side of the least-squares problem with the same minimiser:
    /// (√w, √λ·M) and (√w·x, √λ·Mc).
    pub fn as_least_squares(&self) -> Result<(Array2<f64>, Array1<f64>)> {
        let n = self.point.len();
        let m = n + self.penalty.map_or(0, |(term, _)| term.root.rows());
        let (mut matrix, mut right) = (memory::zeros(m * n)?, memory::zeros::<f64>(m)?);
        for (j, column) in matrix.chunks_mut(m).enumerate() {
            column[j] = self.weights[j].sqrt();
            right[j] = column[j] * self.point[j];
            if let Some((term, factor)) = self.penalty {
                vector::axpy(factor.sqrt(), &term.root[j][..m - n], &mut column[n..]);
                vector::axpy(term.center[j], &column[n..], &mut right[n..]);
            }
        }
        let matrix = Array2::from_shape_vec((m, n).f(), matrix).expect("it has m·n entries");
        Ok((matrix, right.into()))
    }

    /// out ← the gradient at y. `image` is overwritten.
    pub(super) fn gradient(
        &self,
        y: &[f64],
        out: &mut Vec<f64>,
        image: &mut Vec<f64>,
    ) -> Result<()> {
        memory::refill(out, self.point.len(), 0.0)?;
        if let Some((term, factor)) = self.penalty {
            term.image(y, image)?;
            term.normal(image, out);
            vector::scale(factor, out);
        }
        for (((out, y), x), weight) in out.iter_mut().zip(y).zip(self.point).zip(self.weights) {
            *out += weight * (y - x);
        }
        Ok(())
    }

    /// out ← a bound on the terms of each entry of the gradient, given a bound on each |yⱼ|.
    pub(super) fn gradient_terms(&self, sizes: &[f64], out: &mut Vec<f64>) -> Result<()> {
        out.clear();
        let own = self.weights.iter().zip(self.point).zip(sizes);
        memory::extend(out, own.map(|((weight, x), size)| weight * (x.abs() + size)))?;
        if let Some((term, factor)) = self.penalty {
            vector::axpy(factor * term.terms(sizes), &term.norms, out);
        }
        Ok(())
    }
}
