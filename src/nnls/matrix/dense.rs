//! A dense matrix, known by its columns, its Gram matrix, or both.

use std::sync::{Mutex, OnceLock, PoisonError};

use ndarray::{ArrayView2, ShapeBuilder};

use crate::Result;
use crate::batch::Items;
use crate::linalg::{Panel, cholesky, products, scaling, symmetric};
use crate::nnls::scales::Scales;
use crate::runtime::{interrupt, memory};

/// Added to a singular Gram matrix when nothing else is known: enough to outweigh its rounding,
/// and too little to show in the test of optimality.
pub(in crate::nnls) const GRAM_SHIFT: f64 = 4e-13;
/// The least eigenvalue of the unit Gram matrix at which columns are independent beyond doubt.
const CLEAR_MARGIN: f64 = 1e-10;
/// The least product of a column with the sum of all that shows them to lean the same way.
const LEAST_LEAN: f64 = 1e-6;

#[derive(Default)]
pub(in crate::nnls) struct Dense {
    /// The columns as given, each divided by its power of two. They are not rounded to unit norm,
    /// so that residuals are those of the caller's own matrix.
    pub columns: Panel,
    pub has_columns: bool,
    pub scales: Scales,
    /// That of the unit columns, if `has_gram`.
    gram: Panel,
    pub has_gram: bool,
    /// Whether that is not stored, and its rows are computed from the columns as they are needed.
    pub is_on_demand: bool,
    image: Mutex<Vec<f64>>,
    /// The caller's own AᵀA over a power of two, free of rounding, if `has_given`.
    pub given: Panel,
    pub has_given: bool,
    pointedness: OnceLock<f64>,
    factor: Panel,
}

impl Dense {
    /// Prepares one item of `a`, reusing the storage. Says whether it is finite.
    pub fn load(&mut self, a: &Items<'_>, item: usize, with_gram: bool) -> Result<bool> {
        a.read_columns(item, &mut self.columns)?;
        self.prepare(with_gram)
    }

    /// As [`Self::load`], for `columns` that were written directly.
    pub fn prepare(&mut self, with_gram: bool) -> Result<bool> {
        self.prepare_with(|_, _| {}, with_gram)
    }

    /// As [`Self::prepare`], where `fill` writes each column just before it is measured.
    pub fn prepare_with(
        &mut self,
        fill: impl Fn(usize, &mut [f64]),
        with_gram: bool,
    ) -> Result<bool> {
        self.is_on_demand = false;
        self.has_columns = true;
        self.has_gram = with_gram;
        self.has_given = false;
        self.pointedness = OnceLock::new();
        let mut finite = true;
        self.scales.load(self.columns.columns(), |j| {
            fill(j, &mut self.columns[j]);
            let size = scaling::moderate(&mut self.columns[j]);
            finite &= size.is_some();
            size.map_or((0.0, 0), |size| (size.norm, size.exponent))
        })?;
        interrupt::poll(self.columns.values().len())?;
        if finite && with_gram {
            products::gram(&self.columns, &mut self.gram)?;
            self.scale_gram()?;
        }
        Ok(finite)
    }

    /// Prepares one item of AᵀA, which must be semidefinite. Says whether it is finite.
    pub fn load_gram(&mut self, given: &Items<'_>, item: usize) -> Result<bool> {
        let Some(exponent) = given.read_symmetric(item, &mut self.given)? else { return Ok(false) };
        let n = self.given.columns();
        let allowed = symmetric::tolerance(given.epsilon());
        let indefinite =
            || given.invalid(item, "must be positive semidefinite, but has a negative eigenvalue");
        let has_entries = |j: usize| self.given[j].iter().any(|entry| entry.abs() > allowed);
        if (0..n).any(|j| self.given[j][j] <= 0.0 && has_entries(j)) {
            return Err(indefinite());
        }
        self.is_on_demand = false;
        self.has_columns = false;
        self.has_gram = true;
        self.pointedness = OnceLock::new();
        self.scales.load(n, |j| (self.given[j][j].max(0.0).sqrt(), exponent / 2))?;
        self.gram.copy_from(&self.given)?;
        self.scale_gram()?;
        // A singular matrix that was rounded to f32 needs a visible shift, which then stays.
        let mut shift = 0.5 * GRAM_SHIFT;
        while !self.is_definite_with(shift)? {
            if shift > allowed * n as f64 {
                return Err(indefinite());
            }
            shift *= 4.0;
        }
        self.has_given = shift <= GRAM_SHIFT;
        if !self.has_given {
            (0..n).for_each(|j| self.gram[j][j] += shift * self.scales.live[j]);
        }
        Ok(true)
    }

    /// Makes a matrix that was prepared without a Gram matrix act as if it had one.
    pub fn offer_rows_on_demand(&mut self) -> Result<()> {
        self.has_gram = true;
        self.is_on_demand = true;
        let image = self.image.get_mut().unwrap_or_else(PoisonError::into_inner);
        memory::resize(image, self.columns.stride(), 0.0)
    }

    /// Row j of the Gram matrix, if it is stored.
    #[inline]
    pub fn stored_row(&self, j: usize) -> Option<&[f64]> {
        (!self.is_on_demand).then(|| &self.gram[j])
    }

    #[inline]
    pub fn write_gram_row(&self, j: usize, row: &mut [f64]) {
        match self.stored_row(j) {
            Some(stored) => row.copy_from_slice(stored),
            None => self.correlate(&self.columns[j], self.scales.factors[j], row),
        }
    }

    /// pull ← pull − the Gram matrix times x, where `term(k)` is a column and its coefficient.
    #[inline]
    pub fn subtract_gram_product(
        &self,
        terms: usize,
        term: impl Fn(usize) -> (usize, f64),
        pull: &mut [f64],
    ) {
        if self.is_on_demand {
            self.subtract_by_columns(terms, &term, pull)
        } else {
            self.gram.vectors().subtract(terms, term, pull)
        }
    }

    #[inline(never)]
    fn subtract_by_columns(
        &self,
        terms: usize,
        term: &dyn Fn(usize) -> (usize, f64),
        pull: &mut [f64],
    ) {
        const STRIP: usize = 64;
        let factors = &self.scales.factors;
        let columns = self.columns.vectors();
        let mut image = self.image.lock().unwrap_or_else(PoisonError::into_inner);
        image.fill(0.0);
        columns.subtract(terms, |k| (term(k).0, term(k).1 * factors[term(k).0]), &mut image);
        for (strip, pull) in pull[..self.scales.len()].chunks_mut(STRIP).enumerate() {
            let dots = &mut [0.0; STRIP][..pull.len()];
            columns.dots(|k| strip * STRIP + k, &image, dots);
            for ((pull, dot), factor) in pull.iter_mut().zip(dots).zip(&factors[strip * STRIP..]) {
                *pull += *dot * factor;
            }
        }
    }

    /// out ← `factor` times the products of the unit columns with v.
    fn correlate(&self, v: &[f64], factor: f64, out: &mut [f64]) {
        let (dots, padding) = out.split_at_mut(self.scales.len());
        self.columns.vectors().dots(|k| k, v, dots);
        dots.iter_mut().zip(&self.scales.factors).for_each(|(dot, own)| *dot *= factor * own);
        padding.fill(0.0);
    }

    fn scale_gram(&mut self) -> Result<()> {
        let Scales { factors, live, .. } = &self.scales;
        for j in 0..self.gram.columns() {
            let own = factors[j] * live[j];
            for ((entry, factor), live) in self.gram[j].iter_mut().zip(factors).zip(live) {
                *entry *= own * (factor * live);
            }
            interrupt::poll(factors.len())?;
        }
        Ok(())
    }

    fn is_definite_with(&mut self, shift: f64) -> Result<bool> {
        self.factor.copy_from(&self.gram)?;
        (0..self.scales.len()).for_each(|j| self.factor[j][j] += shift);
        cholesky::factorise(&mut self.factor)
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.columns.rows(), self.scales.len())
    }

    /// The matrix as it was given, unless its columns had to be rescaled.
    pub fn entries(&self) -> Option<ArrayView2<'_, f64>> {
        let layout = self.shape().strides((1, self.columns.stride()));
        ArrayView2::from_shape(layout, self.columns.values()).ok().filter(|_| !self.scales.rescaled)
    }

    /// Whether the columns are independent beyond doubt, so that every optimum is unique.
    pub fn has_full_rank(&mut self) -> Result<bool> {
        let (m, n) = self.shape();
        Ok(self.has_gram && n <= m && self.is_definite_with(-CLEAR_MARGIN)?)
    }

    /// A number c ≥ 0 with ‖Ux‖ ≥ c·Σxⱼ for all x ≥ 0: positive if the columns all lean the same
    /// way, as spectra and decays do. Needs the Gram matrix.
    pub fn pointedness(&self) -> f64 {
        *self.pointedness.get_or_init(|| {
            let live = (0..self.scales.len()).filter(|&j| self.scales.live[j] > 0.0);
            let mut sums = vec![0.0; self.scales.live.len()];
            self.subtract_gram_product(self.scales.len(), |j| (j, -1.0), &mut sums);
            let along_sum = live.map(|j| sums[j]);
            let (least, square) = along_sum
                .fold((f64::INFINITY, 0.0), |(least, sum), dot| (dot.min(least), sum + dot));
            if least > LEAST_LEAN { least / square.sqrt() } else { 0.0 }
        })
    }
}
