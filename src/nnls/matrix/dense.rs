//! A dense matrix A, known by its columns, its Gram matrix, or both.
//!
//! The methods work on the *unit columns* aⱼ/‖aⱼ‖. G is their Gram matrix, so its diagonal is one,
//! or zero for a zero column.

use std::sync::OnceLock;

use ndarray::{ArrayView2, ShapeBuilder};

use super::Tall;
use crate::Result;
use crate::batch::Items;
use crate::linalg::dense::gram_root::GramRoot;
use crate::linalg::dense::{cholesky, products};
use crate::linalg::{Panel, symmetric, vector};
use crate::nnls::model::kkt::CERTIFIABLE_PIVOT;
use crate::nnls::model::scales::Scales;
use crate::numerics::tolerances::CLEAR_PIVOT;
use crate::runtime::interrupt;
use crate::runtime::simd::arch;

/// How the Gram matrix G is offered to the methods.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum GramForm {
    /// The methods must do without it.
    #[default]
    Absent,
    /// Its rows are computed from the columns as they are needed.
    ByRows,
    /// It is stored.
    Whole,
}

/// A dense matrix that has been prepared for solves.
#[derive(Default)]
pub(crate) struct Dense<'a> {
    /// The columns as given, each divided by its power of two. They are not rounded to unit norm,
    /// so that residuals are those of the caller's own matrix. With `tall`, this panel has the
    /// right length of column, but none of the columns.
    pub columns: Panel,
    /// The caller's own storage, if the matrix is read there.
    pub tall: Option<Tall<'a>>,
    /// The columns of `tall`, once a method has needed them all.
    copied: OnceLock<Panel>,
    /// False if the caller gave only AᵀA.
    pub has_columns: bool,
    /// The column norms.
    pub scales: Scales,
    pub gram_form: GramForm,
    /// G, if its form is [`GramForm::Whole`].
    gram: Panel,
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

impl<'a> Dense<'a> {
    /// Prepares a matrix that stays where the caller keeps it. Returns `None` if it must be copied,
    /// because a column is not finite or needs rescaling.
    pub fn in_place(tall: Tall<'a>) -> Result<Option<Self>> {
        let Some(mut gram) = tall.gram()? else { return Ok(None) };
        let mut scales = Scales::default();
        scales.load(gram.columns(), |j| (gram[j][j].sqrt(), 0))?;
        scale_gram(&scales, &mut gram)?;
        Ok(Some(Self {
            columns: Panel::zeros(tall.a.rows(), 0)?,
            tall: Some(tall),
            has_columns: true,
            scales,
            gram_form: GramForm::Whole,
            gram,
            ..Self::default()
        }))
    }

    /// Prepares matrix number `item` of `a`, reusing the storage. Returns whether it is finite.
    pub fn load(&mut self, a: &Items<'_>, item: usize, gram_form: GramForm) -> Result<bool> {
        a.read_columns(item, &mut self.columns)?;
        self.prepare(gram_form)
    }

    /// As [`Self::load`], for the `columns` as they stand.
    pub fn prepare(&mut self, gram_form: GramForm) -> Result<bool> {
        self.has_columns = true;
        self.gram_form = gram_form;
        let finite = self.scales.moderate(&mut self.columns)?;
        interrupt::poll(self.columns.values().len())?;
        if finite && gram_form == GramForm::Whole {
            products::gram(&self.columns, &mut self.gram)?;
            scale_gram(&self.scales, &mut self.gram)?;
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
        self.has_columns = false;
        self.gram_form = GramForm::Whole;
        self.root = OnceLock::new();
        self.scales.load(n, |j| (self.given[j][j].max(0.0).sqrt(), exponent / 2))?;
        self.gram.copy_from(&self.given)?;
        scale_gram(&self.scales, &mut self.gram)?;
        self.is_strongly_convex = self.is_definite_with(-CERTIFIABLE_PIVOT)?;
        // Rounding each entry of a singular matrix can make an eigenvalue this negative.
        if !(self.is_strongly_convex || self.is_definite_with(2.0 * allowed * n as f64)?) {
            return Err(indefinite());
        }
        Ok(true)
    }

    /// Whether the methods may use G.
    #[inline]
    pub fn has_gram(&self) -> bool {
        self.gram_form != GramForm::Absent
    }

    /// G, if it is stored.
    #[inline]
    pub fn stored_gram(&self) -> Option<&Panel> {
        (self.gram_form == GramForm::Whole).then_some(&self.gram)
    }

    /// gram ← G, computed from the columns.
    pub fn write_gram(&self, gram: &mut Panel) -> Result<()> {
        products::gram(&self.columns, gram)?;
        scale_gram(&self.scales, gram)
    }

    /// row ← row j of G, computed from the columns.
    pub fn write_gram_row(&self, j: usize, row: &mut [f64]) -> Result<()> {
        let factors = &self.scales.factors;
        products::dots(&self.columns, &self.columns[j], row)?;
        let own = factors[j];
        row.iter_mut().zip(factors).for_each(|(dot, factor)| *dot *= own * factor);
        Ok(())
    }

    /// descent ← descent − Gx, by a product with the columns and then with their transpose.
    /// `term(k)` for k < `terms` gives each j with its nonzero xⱼ.
    pub fn subtract_gram_product(
        &self,
        terms: usize,
        term: &dyn Fn(usize) -> (usize, f64),
        descent: &mut [f64],
    ) {
        /// The numbers of rows and of columns whose products are held on the stack at once.
        const TILE: [usize; 2] = [256, 64];
        let factors = &self.scales.factors;
        let stored_term = |k: usize| (term(k).0, term(k).1 * factors[term(k).0]);
        for first_row in (0..self.columns.stride()).step_by(TILE[0]) {
            let columns = self.columns.vectors().skip(first_row);
            let image = &mut [0.0; TILE[0]][..columns.len.min(TILE[0])];
            columns.subtract(terms, stored_term, image);
            for (strip, descent) in descent[..self.scales.len()].chunks_mut(TILE[1]).enumerate() {
                let first = strip * TILE[1];
                let dots = &mut [0.0; TILE[1]][..descent.len()];
                columns.dots(|k| first + k, image, dots);
                for ((descent, dot), factor) in descent.iter_mut().zip(dots).zip(&factors[first..])
                {
                    *descent += *dot * factor;
                }
            }
        }
    }

    /// out ← the products of the stored columns with v. Both are padded.
    pub fn transposed_product(&self, v: &[f64], out: &mut [f64]) -> Result<()> {
        match self.tall {
            Some(tall) => tall.transposed_product(v, out),
            None => products::dots(&self.columns, v, out),
        }
    }

    /// The stored columns. A matrix that is read in place is copied by the first call.
    pub fn all_columns(&self) -> Result<&Panel> {
        let Some(tall) = self.tall else { return Ok(&self.columns) };
        if let Some(copied) = self.copied.get() {
            return Ok(copied);
        }
        let mut copied = Panel::default();
        tall.read(0..self.columns.rows(), &mut copied)?;
        Ok(self.copied.get_or_init(|| copied))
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
        if n <= m && self.gram_form != GramForm::Whole {
            products::gram(&self.columns, &mut self.gram)?;
            scale_gram(&self.scales, &mut self.gram)?;
        }
        Ok(n <= m && self.is_definite_with(-CLEAR_PIVOT)?)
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

    /// Prepares the matrix of these `columns` with row i multiplied by `roots[i]`. Returns whether
    /// the result is finite.
    pub fn load_weighted(
        &mut self,
        columns: &Panel,
        roots: &[f64],
        gram_form: GramForm,
    ) -> Result<bool> {
        self.columns.reshape(columns.rows(), columns.columns())?;
        (0..columns.columns())
            .for_each(|j| vector::multiply(roots, &columns[j], &mut self.columns[j]));
        self.prepare(gram_form)
    }

    /// Becomes `base` with row i multiplied by `roots[i]`. Returns whether the result is finite.
    pub fn reweigh(
        &mut self,
        base: &Dense<'_>,
        roots: &[f64],
        gram_form: GramForm,
    ) -> Result<bool> {
        let finite = self.load_weighted(base.all_columns()?, roots, gram_form)?;
        self.scales
            .exponents
            .iter_mut()
            .zip(&base.scales.exponents)
            .for_each(|(own, base)| *own += base);
        self.scales.rescaled |= base.scales.rescaled;
        Ok(finite)
    }
}

/// Turns the Gram matrix of the stored columns into G.
#[pulp::with_simd(scale_gram = arch())]
#[inline(always)]
fn scale_gram_with<'a, S: pulp::Simd>(
    _simd: S,
    scales: &'a Scales,
    gram: &'a mut Panel,
) -> Result<()> {
    let Scales { factors, nonzero, .. } = scales;
    for j in 0..gram.columns() {
        let own = factors[j] * nonzero[j];
        for ((entry, factor), nonzero) in gram[j].iter_mut().zip(factors).zip(nonzero) {
            *entry *= own * (factor * nonzero);
        }
        interrupt::poll(factors.len())?;
    }
    Ok(())
}
