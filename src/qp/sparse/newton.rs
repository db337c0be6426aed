//! The system H·dx + Cᵀdy = pull, C·dx − dy/W = shortfall, for diagonal H and W.
//!
//! Variables are eliminated first wherever that is sparse. What is left then needs a shift no larger
//! than rounding, so rows that are nearly dependent are still resolved.

use super::problem::Program;
use crate::linalg::sparse::cholesky::SparseCholesky;
use crate::linalg::vector;
use crate::runtime::memory;
use crate::{Operator, Result};

/// The shift of a unit diagonal, and that of an entry which would otherwise be zero.
const SHIFT: f64 = 1e-15;
const FLOOR: f64 = 1e-9;

pub(super) struct Newton<'a> {
    program: &'a Program,
    factors: SparseCholesky,
    /// W for each constraint: zero if it is absent, and infinite if it holds exactly.
    pub weights: Vec<f64>,
    /// 1/H for the variables that are eliminated, and zero for the others.
    inverses: Vec<f64>,
    /// What gives the system a unit diagonal; zero for what is absent or fixed.
    scales: Vec<f64>,
    reduced: Vec<f64>,
    pub dx: Vec<f64>,
    pub dy: Vec<f64>,
    work: Vec<f64>,
}

impl<'a> Newton<'a> {
    pub fn new(program: &'a Program) -> Result<Self> {
        let (m, n) = program.shape();
        let order = m + program.kept.len();
        Ok(Self {
            program,
            factors: program.analysis.fresh(),
            weights: memory::zeros(m + n)?,
            inverses: memory::zeros(n)?,
            scales: memory::zeros(order)?,
            reduced: memory::zeros(order)?,
            dx: memory::zeros(n)?,
            dy: memory::zeros(m)?,
            work: memory::zeros(n)?,
        })
    }

    pub fn factorise(&mut self) -> Result<()> {
        let Program { rows, columns, kept, elimination, curvature, .. } = self.program;
        let pattern = &elimination.pattern;
        let m = self.dy.len();
        let stiffness = &mut self.work;
        for ((stiffness, p), weight) in stiffness.iter_mut().zip(curvature).zip(&self.weights[m..])
        {
            *stiffness = p + weight;
        }
        self.inverses.iter_mut().zip(&*stiffness).for_each(|(inverse, h)| *inverse = h.recip());
        kept.iter().for_each(|&j| self.inverses[j] = 0.0);
        let mut values = elimination.values(
            [rows, columns],
            &self.inverses,
            &self.weights,
            &mut self.reduced,
        )?;
        let mut end = 0;
        for (i, diagonal) in self.scales[..m].iter_mut().enumerate() {
            end += pattern.row(i).0.len();
            *diagonal = values[end - 1];
        }
        self.find_scales();

        let scales = &self.scales;
        let mut rest = &mut values[..];
        for (i, &scale) in scales[..m].iter().enumerate() {
            let earlier = pattern.row(i).0;
            let row = rest.split_off_mut(..earlier.len()).unwrap_or_default();
            for (value, &k) in row.iter_mut().zip(earlier) {
                *value = -*value * scale * scales[k as usize];
            }
            row[earlier.len() - 1] = -1.0 - SHIFT;
        }
        for (&j, &scale) in kept.iter().zip(&scales[m..]) {
            let row = rest.split_off_mut(..columns.row(j).0.len() + 1).unwrap_or_default();
            row.fill(1.0);
            row.iter_mut()
                .zip(columns.row_entries(j))
                .for_each(|(value, (i, entry))| *value = entry * scale * scales[i]);
        }
        self.factors.factorise_quasi_definite(values, m)
    }

    /// From the diagonal of C·H⁻¹·Cᵀ in the scales, and H in `work`.
    fn find_scales(&mut self) {
        let Program { columns, kept, .. } = self.program;
        let Self { weights, scales, reduced: left_out, work: stiffness, .. } = self;
        let (of_rows, of_kept) = scales.split_at_mut(self.dy.len());
        left_out.fill(0.0);
        for (&j, scale) in kept.iter().zip(of_kept) {
            *scale = stiffness[j].max(FLOOR).sqrt().recip();
            for (i, own) in columns.row_entries(j) {
                left_out[i] += own * own / stiffness[j].max(1.0);
            }
        }
        for ((scale, weight), left_out) in of_rows.iter_mut().zip(&*weights).zip(&*left_out) {
            let diagonal = (*scale + weight.recip()).max(FLOOR * left_out);
            *scale = if diagonal > 0.0 { diagonal.sqrt().recip() } else { 0.0 };
        }
    }

    /// Sets the steps, up to the shifts.
    pub fn solve(&mut self, pull: &[f64], shortfall: &[f64]) -> Result<()> {
        self.dx.fill(0.0);
        self.dy.fill(0.0);
        self.add_steps(pull, shortfall)
    }

    /// Takes most of the effect of the shifts out of the steps. The right-hand sides are overwritten.
    pub fn refine(&mut self, pull: &mut [f64], shortfall: &mut [f64]) -> Result<()> {
        let program = self.program;
        let m = shortfall.len();
        program.columns.apply(&self.dy, &mut self.work)?;
        for &j in program.kept.iter().filter(|&&j| self.weights[m + j].is_finite()) {
            self.work[j] =
                pull[j] - self.work[j] - (program.curvature[j] + self.weights[m + j]) * self.dx[j];
        }
        pull.fill(0.0);
        program.kept.iter().for_each(|&j| pull[j] = self.work[j]);
        program.rows.apply(&self.dx, &mut self.reduced[..m])?;
        for i in (0..m).filter(|&i| self.weights[i] > 0.0) {
            shortfall[i] += self.dy[i] / self.weights[i] - self.reduced[i];
        }
        self.add_steps(pull, shortfall)
    }

    fn add_steps(&mut self, pull: &[f64], shortfall: &[f64]) -> Result<()> {
        let Self { program, reduced, work, .. } = self;
        let m = shortfall.len();
        vector::multiply(&self.inverses, pull, work);
        program.rows.apply(work, &mut reduced[..m])?;
        reduced
            .iter_mut()
            .zip(shortfall)
            .for_each(|(entry, shortfall)| *entry = shortfall - *entry);
        reduced[m..].iter_mut().zip(&program.kept).for_each(|(entry, &j)| *entry = pull[j]);
        reduced.iter_mut().zip(&self.scales).for_each(|(entry, scale)| *entry *= scale);
        self.factors.solve_quasi_definite(reduced)?;
        reduced.iter_mut().zip(&self.scales).for_each(|(entry, scale)| *entry *= scale);
        vector::axpy(1.0, &reduced[..m], &mut self.dy);
        program.columns.apply(&reduced[..m], work)?;
        for ((dx, inverse), (pull, held)) in
            self.dx.iter_mut().zip(&self.inverses).zip(pull.iter().zip(&*work))
        {
            *dx += inverse * (pull - held);
        }
        reduced[m..].iter().zip(&program.kept).for_each(|(step, &j)| self.dx[j] += step);
        Ok(())
    }
}
