//! The projection of a point x onto the cone {Ac : c ≥ 0}, by solving min ‖Ac − x‖ over c ≥ 0.

use ndarray::aview1;

use super::plan;
use super::request::{Call, Job, Output, Request};
use crate::batch::{Items, ReportSlices, Rows};
use crate::linalg::scaling::times_power_of_two;
use crate::linalg::vector;
use crate::nnls::NnlsOptions;
use crate::nnls::dense::Blocks;
use crate::nnls::matrix::Dense;
use crate::runtime::memory;
use crate::{Input, NanPolicy, Result, Status};

/// The matrix A, whose columns generate the cone, prepared for many projections.
pub(crate) struct Generators(Dense<'static>);

impl Generators {
    /// Prepares the columns, which must form one finite matrix.
    pub fn new(columns: Input<'_>) -> Result<Self> {
        let columns = Items::matrices("generators", columns)?.single()?;
        let mut matrix = Dense::default();
        let gram_form = plan::lasting_gram_form((columns.rows(), columns.columns()));
        if !matrix.load(&columns, 0, gram_form)? {
            columns.skip_or_refuse(0, NanPolicy::Raise)?;
        }
        Ok(Self(matrix))
    }

    /// The length of each generator.
    pub fn dimension(&self) -> usize {
        self.0.columns.rows()
    }

    /// The generators, each divided by a power of two that brings it to a moderate size.
    pub fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.0.columns.columns()).map(|j| &self.0.columns[j][..self.dimension()])
    }
}

/// One thread's storage for projections onto cones.
#[derive(Default)]
pub(crate) struct Projector {
    blocks: Blocks,
    coefficients: Vec<f64>,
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
            evidence: ReportSlices(&mut status, &mut [0], &mut [0.0]),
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
}
