//! The penalty ridge·‖Lx‖², as rows √ridge·L below A that are never stored.
//!
//! The methods divide each stacked column (aⱼ; √ridge·lⱼ) by its norm νⱼ. The scaled penalty rows
//! are called P here. Column j of P is a scalar times the unit vector lⱼ/‖lⱼ‖, so a change of the
//! ridge changes only O(n) numbers.

use std::sync::Arc;

use super::roughness::Roughness;
use super::scales::Scales;
use crate::Result;
use crate::linalg::scaling::{MODERATE_EXPONENT, exponent_of, times_power_of_two};
use crate::linalg::{Components, Panel};
use crate::runtime::memory;

/// The scaling of the stacked columns for one ridge. Vectors are padded.
#[derive(Default)]
pub(crate) struct Penalty {
    /// The norms νⱼ.
    pub scales: Scales,
    /// The factors that turn the stored columns of A into aⱼ/νⱼ.
    pub data_factors: Vec<f64>,
    /// ‖aⱼ‖/νⱼ.
    pub data_norms: Vec<f64>,
    /// √ridge·‖lⱼ‖/νⱼ.
    penalty_norms: Vec<f64>,
    /// L, unless that is the identity.
    pub roughness: Option<Arc<Roughness>>,
}

impl Penalty {
    /// Computes the scaling for a positive ridge in O(n) time. `data` holds the column norms of A.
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

    /// [`Self::load`] where L = I and no power of two is needed to stay in range. A ridge rule
    /// meets this case at every trial, so it takes a single pass.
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

    /// The number of rows of L.
    pub fn rows(&self) -> usize {
        self.roughness.as_ref().map_or(self.scales.len(), |l| l.rows())
    }

    /// rows ← rows + `factor` times column j of P.
    #[inline]
    pub fn add_column(&self, j: usize, factor: f64, rows: &mut [f64]) {
        self.visit_column(j, |i, entry| rows[i] += factor * entry);
    }

    /// Calls `visit` with the row and the value of each entry of column j of P.
    #[inline]
    pub fn visit_column(&self, j: usize, mut visit: impl FnMut(usize, f64)) {
        let own = self.penalty_norms[j];
        match &self.roughness {
            None => visit(j, own),
            Some(l) => l.columns.row_entries(j).for_each(|(i, entry)| visit(i, own * entry)),
        }
    }

    /// The inner product of column j of P with `rows`.
    #[inline]
    pub fn dot(&self, j: usize, rows: &[f64]) -> f64 {
        self.penalty_norms[j]
            * match &self.roughness {
                None => rows[j],
                Some(l) => l.columns.row_entries(j).map(|(i, entry)| entry * rows[i]).sum(),
            }
    }

    /// Entry (i, j) of PᵀP.
    #[inline]
    pub fn gram_entry(&self, i: usize, j: usize) -> f64 {
        let unit = self.roughness.as_ref().map_or(f64::from(i == j), |l| l.gram.get(i, j));
        self.penalty_norms[i] * self.penalty_norms[j] * unit
    }

    /// Calls `visit` with the row and the value of each entry of column j of PᵀP.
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

/// √(a² + b²). `f64::hypot` is slow, so it is used only where the squares leave the normal range.
fn hypotenuse(a: f64, b: f64) -> f64 {
    let square = a * a + b * b;
    if square.is_normal() { square.sqrt() } else { a.hypot(b) }
}
