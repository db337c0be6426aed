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
    pub shares: Vec<f64>,
    /// The norm of the penalty's part.
    strengths: Vec<f64>,
    /// L, unless that is the identity.
    pub roughness: Option<Arc<Roughness>>,
}

impl Penalty {
    /// For a positive ridge on a matrix with these scales, in time linear in its columns.
    pub fn load(&mut self, data: &Scales, ridge: f64) -> Result<()> {
        let n = data.len();
        let root = ridge.sqrt();
        let Self { scales, data_factors, shares, strengths, roughness } = self;
        for vector in [&mut *data_factors, &mut *shares, &mut *strengths] {
            memory::refill(vector, Panel::padded(n), 0.0)?;
        }
        if !data.rescaled && exponent_of(root).abs() <= MODERATE_EXPONENT && roughness.is_none() {
            self.load_moderate(data, root);
            return Ok(());
        }
        scales.load(n, |j| {
            let root = roughness.as_ref().map_or(root, |l| (root * l.norms[j]).min(f64::MAX));
            let excess = exponent_of(root) - data.exponents[j];
            let fits =
                excess <= MODERATE_EXPONENT && (data.live[j] > 0.0 || excess >= -MODERATE_EXPONENT);
            let exponent = if fits || root == 0.0 { data.exponents[j] } else { exponent_of(root) };
            shares[j] =
                times_power_of_two(data.live[j] / data.factors[j], data.exponents[j] - exponent);
            strengths[j] = times_power_of_two(root, -exponent);
            (hypotenuse(shares[j], strengths[j]), exponent)
        })?;
        for j in 0..n {
            shares[j] *= scales.factors[j];
            strengths[j] *= scales.factors[j];
            let exponent = data.exponents[j] - scales.exponents[j];
            data_factors[j] = times_power_of_two(scales.factors[j], exponent).min(f64::MAX);
        }
        Ok(())
    }

    /// The usual case, which a rule meets at every trial, in one pass that is free of exponents.
    fn load_moderate(&mut self, data: &Scales, root: f64) {
        let n = data.len();
        let Self { scales, data_factors, shares, strengths, .. } = self;
        scales.exponents.clone_from(&data.exponents);
        scales.rescaled = false;
        scales.live.clone_from(&data.live);
        scales.live[..n].fill(1.0);
        let columns = data.factors[..n].iter().zip(&data.live);
        let parts = shares.iter_mut().zip(strengths.iter_mut()).zip(data_factors.iter_mut());
        for ((factor, live), ((share, strength), own)) in columns.zip(parts) {
            let relative = root * factor;
            let shrinkage = (live + relative * relative).sqrt().recip();
            *share = live * shrinkage;
            *strength = relative * shrinkage;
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
        let own = self.strengths[j];
        match &self.roughness {
            None => visit(j, own),
            Some(l) => l.columns.row_entries(j).for_each(|(i, entry)| visit(i, own * entry)),
        }
    }

    /// The product of the penalty's part of column j with `rows`.
    #[inline]
    pub fn dot(&self, j: usize, rows: &[f64]) -> f64 {
        self.strengths[j]
            * match &self.roughness {
                None => rows[j],
                Some(l) => l.columns.row_entries(j).map(|(i, entry)| entry * rows[i]).sum(),
            }
    }

    #[inline]
    pub fn gram_entry(&self, i: usize, j: usize) -> f64 {
        let unit = self.roughness.as_ref().map_or(f64::from(i == j), |l| l.gram.get(i, j));
        self.strengths[i] * self.strengths[j] * unit
    }

    /// Calls `visit` with the entries of column j of the penalty's part of the Gram matrix.
    #[inline]
    pub fn visit_gram_column(&self, j: usize, mut visit: impl FnMut(usize, f64)) {
        let own = self.strengths[j];
        match &self.roughness {
            None => visit(j, own * own),
            Some(l) => l
                .gram
                .row_entries(j)
                .for_each(|(i, entry)| visit(i, own * self.strengths[i] * entry)),
        }
    }
}

/// `f64::hypot` is slow, and needed only at the ends of the range.
fn hypotenuse(a: f64, b: f64) -> f64 {
    let square = a * a + b * b;
    if square.is_normal() { square.sqrt() } else { a.hypot(b) }
}
