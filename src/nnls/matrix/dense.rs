//! A dense matrix A, known by its columns, its Gram matrix, or both.
//!
//! The methods work on the *unit columns* aⱼ/‖aⱼ‖. G is their Gram matrix, so its diagonal is one,
//! or zero for a zero column.

use std::sync::{Mutex, OnceLock, PoisonError};

use ndarray::{ArrayView2, ShapeBuilder};

use crate::Result;
use crate::batch::Items;
use crate::linalg::dense::gram_root::GramRoot;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::{Panel, scaling, symmetric, vector};
use crate::nnls::model::kkt::CERTIFIABLE_PIVOT;
use crate::nnls::model::scales::Scales;
use crate::numerics::tolerances::CLEAR_PIVOT;
use crate::runtime::{interrupt, memory};

/// A dense matrix that has been prepared for solves.
#[derive(Default)]
pub(crate) struct Dense {
    /// The columns as given, each divided by its power of two. They are not rounded to unit norm,
    /// so that residuals are those of the caller's own matrix.
    pub columns: Panel,
    /// False if the caller gave only AᵀA.
    pub has_columns: bool,
    /// The column norms.
    pub scales: Scales,
    /// G, if `has_gram` is set and `is_on_demand` is not.
    gram: Panel,
    /// Whether the methods may use G.
    pub has_gram: bool,
    /// Whether G is not stored, and its rows are computed from the columns as they are needed.
    pub is_on_demand: bool,
    /// Scratch for a product with the columns, where G is not stored.
    image: Mutex<Vec<f64>>,
    /// If there are no columns, the caller's AᵀA divided by a power of two, and so free of
    /// rounding.
    pub given: Panel,
    /// Whether that AᵀA is so well conditioned that a small gradient proves a small error.
    pub is_strongly_convex: bool,
    /// The cache of [`Self::root`].
    root: OnceLock<GramRoot>,
    /// Scratch for the Cholesky factorisations that test definiteness.
    factor: Panel,
}

impl Dense {
    /// Prepares matrix number `item` of `a`, reusing the storage. Returns whether it is finite.
    pub fn load(&mut self, a: &Items<'_>, item: usize, with_gram: bool) -> Result<bool> {
        a.read_columns(item, &mut self.columns)?;
        self.prepare_with(|_, _| {}, with_gram)
    }

    /// As [`Self::load`], where `fill` writes each of the `columns` just before its norm is taken.
    pub fn prepare_with(
        &mut self,
        fill: impl Fn(usize, &mut [f64]),
        with_gram: bool,
    ) -> Result<bool> {
        self.is_on_demand = false;
        self.has_columns = true;
        self.has_gram = with_gram;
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

    /// Prepares matrix number `item` of a stack of AᵀA, which must be positive semidefinite.
    /// Returns whether it is finite.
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
        self.root = OnceLock::new();
        self.scales.load(n, |j| (self.given[j][j].max(0.0).sqrt(), exponent / 2))?;
        self.gram.copy_from(&self.given)?;
        self.scale_gram()?;
        self.is_strongly_convex = self.is_definite_with(-CERTIFIABLE_PIVOT)?;
        // Rounding each entry of a singular matrix can make an eigenvalue this negative.
        if !(self.is_strongly_convex || self.is_definite_with(2.0 * allowed * n as f64)?) {
            return Err(indefinite());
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

    /// Row j of G, if it is stored.
    #[inline]
    pub fn stored_row(&self, j: usize) -> Option<&[f64]> {
        (!self.is_on_demand).then(|| &self.gram[j])
    }

    /// row ← row j of G, copied or computed.
    #[inline]
    pub fn write_gram_row(&self, j: usize, row: &mut [f64]) {
        match self.stored_row(j) {
            Some(stored) => row.copy_from_slice(stored),
            None => self.correlate(&self.columns[j], self.scales.factors[j], row),
        }
    }

    /// descent ← descent − Gx, where `term(k)` for k < `terms` gives each j with its nonzero xⱼ.
    #[inline]
    pub fn subtract_gram_product(
        &self,
        terms: usize,
        term: impl Fn(usize) -> (usize, f64),
        descent: &mut [f64],
    ) {
        if self.is_on_demand {
            self.subtract_by_columns(terms, &term, descent)
        } else {
            self.gram.vectors().subtract(terms, term, descent)
        }
    }

    /// [`Self::subtract_gram_product`] without G: a product with the columns, and then with their
    /// transpose.
    #[inline(never)]
    fn subtract_by_columns(
        &self,
        terms: usize,
        term: &dyn Fn(usize) -> (usize, f64),
        descent: &mut [f64],
    ) {
        /// The number of inner products that are held on the stack at once.
        const STRIP: usize = 64;
        let factors = &self.scales.factors;
        let columns = self.columns.vectors();
        let mut image = self.image.lock().unwrap_or_else(PoisonError::into_inner);
        image.fill(0.0);
        columns.subtract(terms, |k| (term(k).0, term(k).1 * factors[term(k).0]), &mut image);
        for (strip, descent) in descent[..self.scales.len()].chunks_mut(STRIP).enumerate() {
            let dots = &mut [0.0; STRIP][..descent.len()];
            columns.dots(|k| strip * STRIP + k, &image, dots);
            for ((descent, dot), factor) in
                descent.iter_mut().zip(dots).zip(&factors[strip * STRIP..])
            {
                *descent += *dot * factor;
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

    /// Turns the Gram matrix of the stored columns into G.
    fn scale_gram(&mut self) -> Result<()> {
        let Scales { factors, nonzero, .. } = &self.scales;
        for j in 0..self.gram.columns() {
            let own = factors[j] * nonzero[j];
            for ((entry, factor), nonzero) in self.gram[j].iter_mut().zip(factors).zip(nonzero) {
                *entry *= own * (factor * nonzero);
            }
            interrupt::poll(factors.len())?;
        }
        Ok(())
    }

    /// Whether G + shift·I has a Cholesky factorisation.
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
        Ok(self.has_gram && n <= m && self.is_definite_with(-CLEAR_PIVOT)?)
    }

    /// A matrix R with RᵀR ≈ AᵀA, which stands in for A where only AᵀA is known. It is computed
    /// when first needed.
    pub fn root(&self) -> Result<&GramRoot> {
        if let Some(root) = self.root.get() {
            return Ok(root);
        }
        let root = GramRoot::new(&self.given)?;
        Ok(self.root.get_or_init(|| root))
    }

    /// Becomes `base` with row i multiplied by `roots[i]`. Returns whether the result is finite.
    pub fn reweigh(&mut self, base: &Self, roots: &[f64], with_gram: bool) -> Result<bool> {
        let (m, n) = base.shape();
        self.columns.reshape(m, n)?;
        let fill = |j: usize, column: &mut [f64]| vector::multiply(roots, &base.columns[j], column);
        let finite = self.prepare_with(fill, with_gram)?;
        self.scales
            .exponents
            .iter_mut()
            .zip(&base.scales.exponents)
            .for_each(|(own, base)| *own += base);
        self.scales.rescaled |= base.scales.rescaled;
        Ok(finite)
    }
}
