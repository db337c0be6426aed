//! Nonnegative least squares as a step inside a projection.

use ndarray::aview1;

use super::constraints::Constraints;
use super::dense::{Anchor, Blocks, Problem, QrStorage};
use super::kkt::EXACT_FIT;
use super::matrix::Dense;
use super::objective::Objective;
use super::request::{Call, Job, Output, Request};
use super::{NnlsOptions, plan};
use crate::batch::{Entries, Items, Rows};
use crate::linalg::scaling::times_power_of_two;
use crate::linalg::{Panel, vector};
use crate::runtime::memory;
use crate::status::Budget;
use crate::{Input, NanPolicy, Result, Status};

/// A constraint with more room than this, in units of the worst violation, will never bind.
const FURTHEST_SLACK: f64 = 1e30;
/// The residual above which the unit was near enough to ‖z‖.
const WELL_SCALED: f64 = 0.02;

/// The prepared columns of a cone.
pub(crate) struct Generators(Dense);

impl Generators {
    pub fn new(columns: Input<'_>) -> Result<Self> {
        let columns = Items::matrices("generators", columns)?.single()?;
        let mut matrix = Dense::default();
        let with_gram =
            plan::wants_gram((columns.rows(), columns.columns()), &NnlsOptions::default());
        if !matrix.load(&columns, 0, with_gram)? {
            columns.skip_or_refuse(0, NanPolicy::Raise)?;
        }
        Ok(Self(matrix))
    }

    pub fn dimension(&self) -> usize {
        self.0.columns.rows()
    }

    /// Each is scaled to a moderate size.
    pub fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.0.columns.columns()).map(|j| &self.0.columns[j][..self.dimension()])
    }
}

#[derive(Default)]
pub(crate) struct Projector {
    blocks: Blocks,
    matrix: Dense,
    qr: QrStorage,
    target: Panel,
    coefficients: Vec<f64>,
    step: Vec<f64>,
}

impl Projector {
    /// x ← the nearest nonnegative combination of the columns.
    pub fn onto_cone(&mut self, cone: &Generators, x: &mut [f64]) -> Result<Status> {
        let matrix = &cone.0;
        let mut status = [Status::Skipped];
        let n = matrix.scales.len();
        memory::resize(&mut self.coefficients, n, 0.0)?;
        let mut output = Output {
            x: Rows { values: &mut self.coefficients, width: n },
            rnorm: &mut [0.0],
            ridge: &mut [0.0],
            multipliers: Rows { values: &mut [], width: 0 },
            evidence: Entries(&mut status, &mut [0], &mut [0.0]),
        };
        let options = &NnlsOptions::default();
        let call = Call { b: aview1(x).into(), bounds: None, options };
        let request = &Request::new(["generators", "x"], (x.len(), n), call)?;
        self.blocks.solve(
            matrix,
            None,
            &[0],
            &mut Job { request, first: 0, output: &mut output },
        )?;
        x.fill(0.0);
        for (j, &weight) in
            self.coefficients.iter().enumerate().filter(|(_, weight)| **weight != 0.0)
        {
            vector::axpy(
                times_power_of_two(weight, matrix.scales.exponents[j]),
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
        let n = normals.rows();
        let count = violations.len();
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
                column[n] = (violation / unit).max(-FURTHEST_SLACK);
            }
            self.matrix.prepare(false)?;
            memory::refill(&mut self.coefficients, Panel::padded(count), 0.0)?;
            let matrix = &self.matrix;
            let objective = Objective {
                matrix,
                penalty: None,
                linear: None,
                scales: &matrix.scales,
                b: &self.target[0],
                b_norm: 1.0,
            };
            let nonnegative = Constraints::default();
            let problem = Problem::new(objective, &nonnegative, &[]);
            let status = self.qr.solve(
                problem,
                &mut Anchor::default(),
                &mut self.coefficients,
                &mut self.step,
                &mut Budget::new(100 + 30 * count),
            )?;
            let residual = self.qr.residual();
            let rnorm = vector::norm(residual);
            if rnorm <= EXACT_FIT * (1.0 + vector::norm_l1(&self.coefficients)) {
                return Ok(Status::Infeasible);
            }
            if rnorm > WELL_SCALED || attempt == 1 {
                vector::axpy(-unit / (rnorm * rnorm), &residual[..n], point);
                return Ok(status);
            }
            unit /= rnorm;
        }
        unreachable!("the second attempt returns")
    }
}
