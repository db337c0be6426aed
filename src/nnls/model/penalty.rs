//! ridge·‖Lx‖², as rows below A that are never stored.

use std::sync::Arc;

use super::roughness::Roughness;
use super::scales::Scales;
use crate::Result;
use crate::linalg::scaling::{MODERATE_EXPONENT, exponent_of, times_power_of_two};
use crate::linalg::{Components, Panel};
use crate::runtime::memory;

/// The penalty's part of the unit columns. Vectors are padded.
#[derive(Default)]
pub(crate) struct Penalty {
    /// Those of the whole columns, data and penalty.
    pub scales: Scales,
    /// What makes the stored columns of A the data part of the unit columns.
    pub data_factors: Vec<f64>,
    /// The norm of that part.
    pub data_norms: Vec<f64>,
    /// The norm of the penalty's part.
    penalty_norms: Vec<f64>,
    /// L, unless that is the identity.
    pub roughness: Option<Arc<Roughness>>,
}

impl Penalty {
    /// For a positive ridge on a matrix with these scales, in time linear in its columns.
    pub fn load(&mut self, data: &Scales, ridge: f64) -> Result<()> {
        let n = data.len();
        let root = ridge.sqrt();
        let Self { scales, data_factors, data_norms, penalty_norms, roughness } = self;
        for vector in [&mut *data_factors, &mut *data_norms, &mut *penalty_norms] {
            memory::refill(vector, Panel::padded(n), 0.0)?;
        }
        if !data.rescaled && exponent_of(root).abs() <= MODERATE_EXPONENT && roughness.is_none() {
            self.load_moderate(data, root);
            return Ok(());
        }
        scales.load(n, |j| {
            let root = roughness.as_ref().map_or(root, |l| (root * l.norms[j]).min(f64::MAX));
            let excess = exponent_of(root) - data.exponents[j];
            let fits = excess <= MODERATE_EXPONENT
                && (data.nonzero[j] > 0.0 || excess >= -MODERATE_EXPONENT);
            let exponent = if fits || root == 0.0 { data.exponents[j] } else { exponent_of(root) };
            data_norms[j] =
                times_power_of_two(data.nonzero[j] / data.factors[j], data.exponents[j] - exponent);
            penalty_norms[j] = times_power_of_two(root, -exponent);
            (hypotenuse(data_norms[j], penalty_norms[j]), exponent)
        })?;
        for j in 0..n {
            data_norms[j] *= scales.factors[j];
            penalty_norms[j] *= scales.factors[j];
            let exponent = data.exponents[j] - scales.exponents[j];
            data_factors[j] = times_power_of_two(scales.factors[j], exponent).min(f64::MAX);
        }
        Ok(())
    }

    /// The usual case, which a rule meets at every trial, in one pass that is free of exponents.
    fn load_moderate(&mut self, data: &Scales, root: f64) {
        let n = data.len();
        let Self { scales, data_factors, data_norms, penalty_norms, .. } = self;
        scales.exponents.clone_from(&data.exponents);
        scales.rescaled = false;
        scales.nonzero.clone_from(&data.nonzero);
        scales.nonzero[..n].fill(1.0);
        let columns = data.factors[..n].iter().zip(&data.nonzero);
        let parts =
            data_norms.iter_mut().zip(penalty_norms.iter_mut()).zip(data_factors.iter_mut());
        for ((factor, nonzero), ((data_norm, penalty_norm), own)) in columns.zip(parts) {
            let relative = root * factor;
            let shrinkage = (nonzero + relative * relative).sqrt().recip();
            *data_norm = nonzero * shrinkage;
            *penalty_norm = relative * shrinkage;
            *own = factor * shrinkage;
        }
        scales.factors.clone_from(data_factors);
    }

    /// Joins the unknowns that share a row of L.
    pub fn join(&self, blocks: &mut Components) -> Result<()> {
        self.roughness.as_ref().map_or(Ok(()), |l| blocks.join_rows(&l.gram))
    }

    pub fn rows(&self) -> usize {
        self.roughness.as_ref().map_or(self.scales.len(), |l| l.rows())
    }

    /// rows ← rows + `factor` times the penalty's part of column j.
    #[inline]
    pub fn add_column(&self, j: usize, factor: f64, rows: &mut [f64]) {
        self.visit_column(j, |i, entry| rows[i] += factor * entry);
    }

    /// Calls `visit` with the entries of the penalty's part of column j.
    #[inline]
    pub fn visit_column(&self, j: usize, mut visit: impl FnMut(usize, f64)) {
        let own = self.penalty_norms[j];
        match &self.roughness {
            None => visit(j, own),
            Some(l) => l.columns.row_entries(j).for_each(|(i, entry)| visit(i, own * entry)),
        }
    }

    /// The product of the penalty's part of column j with `rows`.
    #[inline]
    pub fn dot(&self, j: usize, rows: &[f64]) -> f64 {
        self.penalty_norms[j]
            * match &self.roughness {
                None => rows[j],
                Some(l) => l.columns.row_entries(j).map(|(i, entry)| entry * rows[i]).sum(),
            }
    }

    #[inline]
    pub fn gram_entry(&self, i: usize, j: usize) -> f64 {
        let unit = self.roughness.as_ref().map_or(f64::from(i == j), |l| l.gram.get(i, j));
        self.penalty_norms[i] * self.penalty_norms[j] * unit
    }

    /// Calls `visit` with the entries of column j of the penalty's part of the Gram matrix.
    #[inline]
    pub fn visit_gram_column(&self, j: usize, mut visit: impl FnMut(usize, f64)) {
        let own = self.penalty_norms[j];
        match &self.roughness {
            None => visit(j, own * own),
            Some(l) => l
                .gram
                .row_entries(j)
                .for_each(|(i, entry)| visit(i, own * self.penalty_norms[i] * entry)),
        }
    }
}

/// `f64::hypot` is slow, and needed only at the ends of the range.
fn hypotenuse(a: f64, b: f64) -> f64 {
    let square = a * a + b * b;
    if square.is_normal() { square.sqrt() } else { a.hypot(b) }
}
