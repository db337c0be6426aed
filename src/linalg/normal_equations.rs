//! BᵀB·x = v, for columns of any size and rank.

use super::scaling::MODERATE_SQUARES;
use super::{EPS, Panel, ThinQr, cholesky, products, scaling};
use crate::Result;
use crate::runtime::{interrupt, memory};

/// The squared distance of a unit column from the others below which the Gram matrix is too blunt.
const WELL_CONDITIONED: f64 = 1e-5;
const DEPENDENT: f64 = 64.0 * EPS;

#[derive(Default)]
pub struct NormalEquations {
    /// B, which factorising overwrites.
    pub basis: Panel,
    /// Whether the columns are so near to dependent that a solution is worth refining.
    pub is_delicate: bool,
    lengths: Vec<f64>,
    gram: Panel,
    qr: ThinQr,
    independent: Vec<usize>,
    reduced: Vec<f64>,
}

impl NormalEquations {
    /// Tries to factorise from the entries of BᵀB alone, and says whether that was good enough.
    pub fn factorise_gram(
        &mut self,
        count: usize,
        entry: impl Fn(usize, usize) -> f64,
    ) -> Result<bool> {
        if !(0..count).all(|k| MODERATE_SQUARES.contains(&entry(k, k))) {
            return Ok(false);
        }
        self.lengths.clear();
        memory::extend(&mut self.lengths, (0..count).map(|k| entry(k, k).sqrt()))?;
        self.reduced.clear();
        memory::extend(&mut self.reduced, self.lengths.iter().map(|length| length.recip()))?;
        self.gram.reshape(count, count)?;
        for k in 0..count {
            let column = &mut self.gram[k];
            (k..count).for_each(|i| column[i] = entry(k, i) * (self.reduced[k] * self.reduced[i]));
        }
        self.is_delicate = !is_well_conditioned(&mut self.gram)?;
        Ok(!self.is_delicate)
    }

    pub fn factorise(&mut self) -> Result<()> {
        let Self { basis, lengths, gram, qr, independent, reduced, .. } = self;
        let count = basis.columns();
        lengths.clear();
        memory::extend(lengths, (0..count).map(|k| scaling::normalise(&mut basis[k])))?;
        products::gram(basis, gram)?;
        self.is_delicate = !is_well_conditioned(gram)?;
        if !self.is_delicate {
            return Ok(());
        }
        qr.reset(basis.rows())?;
        independent.clear();
        for k in 0..count {
            qr.stage(|column| column.copy_from_slice(&basis[k]))?;
            if qr.rank() < basis.rows() && qr.staged_is_independent(DEPENDENT, reduced) {
                qr.commit();
                independent.push(k);
            }
            interrupt::poll(8 * basis.rows() * qr.rank())?;
        }
        Ok(())
    }

    /// v ← x. A column that depends on those before it gets zero.
    pub fn solve(&mut self, v: &mut [f64]) {
        self.divide_by_lengths(v);
        if self.is_delicate {
            self.reduced.clear();
            self.reduced.extend(self.independent.iter().map(|&k| v[k]));
            self.qr.solve_transpose(&mut self.reduced);
            self.qr.solve(&mut self.reduced);
            v.fill(0.0);
            self.independent.iter().zip(&self.reduced).for_each(|(&k, &value)| v[k] = value);
        } else {
            cholesky::solve(&self.gram, v);
        }
        self.divide_by_lengths(v);
    }

    fn divide_by_lengths(&self, v: &mut [f64]) {
        for (entry, &length) in v.iter_mut().zip(&self.lengths) {
            *entry = if length > 0.0 { *entry / length } else { 0.0 };
        }
    }
}

/// Factorises a matrix of unit diagonal.
fn is_well_conditioned(gram: &mut Panel) -> Result<bool> {
    Ok(cholesky::factorise(gram)?
        && (0..gram.columns()).all(|k| gram[k][k].powi(2) > WELL_CONDITIONED))
}
