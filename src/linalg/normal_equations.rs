//! BᵀB·x = v, for columns of any size and rank.

use super::{EPS, Panel, ThinQr, cholesky, products, scaling};
use crate::Result;
use crate::runtime::{interrupt, memory};

/// The squared distance of a unit column from the others below which the Gram matrix is too blunt.
const WELL_CONDITIONED: f64 = 1e-5;
const DEPENDENT: f64 = 64.0 * EPS;

#[derive(Default)]
pub struct NormalEquations {
    /// B, which solving overwrites.
    pub basis: Panel,
    /// It comes in as v.
    pub solution: Vec<f64>,
    lengths: Vec<f64>,
    gram: Panel,
    qr: ThinQr,
    independent: Vec<usize>,
    reduced: Vec<f64>,
}

impl NormalEquations {
    pub fn solve(&mut self) -> Result<()> {
        let count = self.basis.columns();
        self.lengths.clear();
        memory::extend(
            &mut self.lengths,
            (0..count).map(|k| scaling::normalise(&mut self.basis[k])),
        )?;
        self.divide_by_lengths();
        products::gram(&self.basis, &mut self.gram)?;
        let is_definite = cholesky::factorise(&mut self.gram)?;
        if is_definite && (0..count).all(|k| self.gram[k][k].powi(2) > WELL_CONDITIONED) {
            cholesky::solve(&self.gram, &mut self.solution);
        } else {
            self.solve_by_qr()?;
        }
        self.divide_by_lengths();
        Ok(())
    }

    fn divide_by_lengths(&mut self) {
        for (entry, &length) in self.solution.iter_mut().zip(&self.lengths) {
            *entry = if length > 0.0 { *entry / length } else { 0.0 };
        }
    }

    /// A column that depends on those before it gets zero.
    fn solve_by_qr(&mut self) -> Result<()> {
        let Self { basis, solution, qr, independent, reduced, .. } = self;
        qr.reset(basis.rows())?;
        independent.clear();
        for k in 0..basis.columns() {
            qr.stage(|column| column.copy_from_slice(&basis[k]))?;
            if qr.rank() < basis.rows() && qr.staged_is_independent(DEPENDENT, reduced) {
                qr.commit();
                independent.push(k);
            }
            interrupt::poll(8 * basis.rows() * qr.rank())?;
        }
        reduced.clear();
        reduced.extend(independent.iter().map(|&k| solution[k]));
        qr.solve_transpose(reduced);
        qr.solve(reduced);
        solution.fill(0.0);
        independent.iter().zip(reduced).for_each(|(&k, value)| solution[k] = *value);
        Ok(())
    }
}
