//! Nonnegative least squares as a step inside a projection.

use ndarray::aview1;

use super::limits::{Anchor, Limits};
use super::matrix::Matrix;
use super::problem::Problem;
use super::qr_face::QrWorkspace;
use super::request::{Output, Request};
use super::solver::Solver;
use super::{NnlsMethod, NnlsOptions};
use crate::batch::{Entries, Items, Rows};
use crate::linalg::scaling::times_power_of_two;
use crate::linalg::{Panel, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Input, NanPolicy, Result, Status};

/// The prepared columns of a cone.
pub(crate) struct Generators(Matrix);

impl Generators {
    pub fn new(columns: Input<'_>) -> Result<Self> {
        let (columns, mut matrix) =
            (Items::matrices("generators", columns)?.single()?, Matrix::default());
        if !matrix.load(&columns, 0, NnlsMethod::Auto, false)? {
            columns.skip_or_refuse(0, NanPolicy::Raise)?;
        }
        Ok(Self(matrix))
    }

    pub fn dimension(&self) -> usize {
        self.0.columns.rows()
    }
}

#[derive(Default)]
pub(crate) struct Projector {
    solver: Solver,
    matrix: Matrix,
    qr: QrWorkspace,
    target: Panel,
    coefficients: Vec<f64>,
    step: Vec<f64>,
}

impl Projector {
    /// x ← the nearest nonnegative combination of the columns.
    pub fn onto_cone(&mut self, cone: &Generators, x: &mut [f64]) -> Result<Status> {
        let (matrix, mut status) = (&cone.0, [Status::Skipped]);
        let n = matrix.order();
        memory::resize(&mut self.coefficients, n, 0.0)?;
        let output = Output {
            x: Rows { values: &mut self.coefficients, width: n },
            rnorm: &mut [0.0],
            evidence: Entries(&mut status, &mut [0], &mut [0.0]),
        };
        let request = Request::new(
            ["generators", "x"],
            (x.len(), n),
            aview1(x).into(),
            None,
            &NnlsOptions::default(),
        )?;
        self.solver.solve(matrix, &request, 0..1, output)?;
        x.fill(0.0);
        for (j, &weight) in
            self.coefficients.iter().enumerate().filter(|(_, weight)| **weight != 0.0)
        {
            vector::axpy(
                times_power_of_two(weight, matrix.exponents[j]),
                &matrix.columns[j][..x.len()],
                x,
            );
        }
        Ok(status[0])
    }

    /// Moves `point` by the shortest z with normalₖ·z ≤ −violationₖ, for the normals from `first`
    /// on (Lawson and Hanson, chapter 23). Some violation must be positive.
    pub fn least_distance(
        &mut self,
        normals: &Panel,
        first: usize,
        violations: &[f64],
        point: &mut [f64],
    ) -> Result<Status> {
        let (n, count) = (normals.rows(), violations.len());
        self.target.reshape(n + 1, 1)?;
        self.target[0].fill(0.0);
        self.target[0][n] = 1.0;
        // In units of about ‖z‖ the residual, of norm 1/√(1 + ‖z‖²), keeps all its digits.
        let mut unit = violations.iter().fold(0.0, |most: f64, &violation| most.max(violation));
        for attempt in 0..2 {
            self.matrix.columns.reshape(n + 1, count)?;
            for (k, &violation) in violations.iter().enumerate() {
                let column = &mut self.matrix.columns[k];
                column[..n]
                    .iter_mut()
                    .zip(&normals[first + k])
                    .for_each(|(entry, normal)| *entry = -normal);
                column[n] = (violation / unit).max(-1e30);
            }
            self.matrix.prepare(NnlsMethod::ActiveSet, false)?;
            memory::refill(&mut self.coefficients, Panel::padded(count), 0.0)?;
            let problem = Problem {
                matrix: &self.matrix,
                b: &self.target[0],
                correlations: &[],
                b_norm: 1.0,
                limits: &Limits::default(),
                anchor: None,
                origin: None,
                terms: None,
            };
            let status = self.qr.solve(
                problem,
                &mut Anchor::default(),
                &mut self.coefficients,
                &mut self.step,
                &mut Budget::new(100 + 30 * count),
            )?;
            let residual = self.qr.residual();
            let rnorm = vector::norm(residual);
            if rnorm <= 1e-13 * (1.0 + vector::norm_l1(&self.coefficients)) {
                return Ok(Status::Infeasible);
            }
            if rnorm > 0.02 || attempt == 1 {
                vector::axpy(-unit / (rnorm * rnorm), &residual[..n], point);
                return Ok(status);
            }
            unit /= rnorm;
        }
        unreachable!("the second attempt returns")
    }
}
