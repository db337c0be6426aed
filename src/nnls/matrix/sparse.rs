//! A sparse matrix or an operator A, as the iterative method needs it: products with A and Aᵀ, the
//! column norms ‖aⱼ‖ and, for a sparse matrix, the normal equations and a dense copy.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::normal::NormalEquations;
use super::{Dense, GramForm};
use crate::batch::Items;
use crate::linalg::operator::require_finite_product;
use crate::linalg::{random, scaling};
use crate::nnls::model::scales::Scales;
use crate::nnls::model::weights::out_of_range;
use crate::runtime::{interrupt, memory};
use crate::{Operator, Result, SparseMatrix};

/// The number of random products that estimate an operator's column norms, each to about a fifth.
const PROBES: u64 = 16;
/// The number of products with random signs that estimate |A|x for an operator.
const SIGN_PROBES: u64 = 3;

/// A sparse matrix that has been prepared for solves.
pub(crate) struct Sparse<'a> {
    /// A, stored by rows.
    rows: Cow<'a, SparseMatrix>,
    /// Aᵀ, stored by rows.
    columns: SparseMatrix,
    scales: Scales,
    /// The rows that held NaN and are omitted.
    absent: Vec<usize>,
    /// The normal equations, formed when first needed: without the pattern of a penalty's LᵀL, and
    /// with it. A matrix is given an L by one call only, so one slot suffices.
    normal: [OnceLock<Option<NormalEquations>>; 2],
    /// Dense copies, made when first needed: without a Gram matrix, and with one.
    dense: [OnceLock<Dense<'static>>; 3],
}

impl<'a> Sparse<'a> {
    /// Checks that the matrix is finite, transposes it, and takes its column norms.
    pub fn new(a: &'a SparseMatrix) -> Result<Self> {
        a.require_finite("A")?;
        let (m, n) = a.shape();
        let columns =
            SparseMatrix::from_entries((n, m), || a.entries().map(|(i, j, value)| (j, i, value)))?;
        let mut scales = Scales::default();
        scales.load(n, |j| (scaling::norm(columns.row(j).1), 0))?;
        Ok(Self {
            rows: Cow::Borrowed(a),
            columns,
            scales,
            absent: Vec::new(),
            normal: Default::default(),
            dense: Default::default(),
        })
    }

    /// As [`Self::new`], but each row that holds NaN is set to zero and listed as absent.
    pub fn without_missing_rows(a: &'a SparseMatrix) -> Result<Self> {
        let has_gap = |i: &usize| a.row(*i).1.iter().any(|value| value.is_nan());
        let absent: Vec<usize> = (0..a.shape().0).filter(has_gap).collect();
        if absent.is_empty() {
            return Self::new(a);
        }
        let mut rows = a.clone();
        absent.iter().for_each(|&i| rows.row_values_mut(i).fill(0.0));
        Ok(Self { absent, ..Sparse::new(&rows)?.into_owned() })
    }

    /// Returns a copy whose row i is multiplied by `roots[i]`.
    pub fn weighted(&self, roots: &[f64]) -> Result<Sparse<'static>> {
        let mut rows = self.entries().clone();
        for (i, root) in roots.iter().enumerate() {
            rows.row_values_mut(i).iter_mut().for_each(|value| *value *= root);
        }
        rows.require_finite("A").map_err(|_| out_of_range())?;
        Ok(Sparse::new(&rows)?.into_owned())
    }

    pub fn into_owned(self) -> Sparse<'static> {
        Sparse {
            rows: Cow::Owned(self.rows.into_owned()),
            columns: self.columns,
            scales: self.scales,
            absent: self.absent,
            normal: self.normal,
            dense: self.dense,
        }
    }

    pub fn shape(&self) -> (usize, usize) {
        self.rows.shape()
    }

    /// The same matrix prepared for the dense methods. It is made once and kept.
    pub fn dense_copy(&self, gram_form: GramForm) -> Result<&Dense<'static>> {
        let slot = &self.dense[gram_form as usize];
        if let Some(dense) = slot.get() {
            return Ok(dense);
        }
        let mut dense = Dense::default();
        dense.load(&Items::matrices("A", (&self.rows.to_dense()?).into())?, 0, gram_form)?;
        Ok(slot.get_or_init(|| dense))
    }

    pub fn entries(&self) -> &SparseMatrix {
        &self.rows
    }
}

/// A matrix that is used through its products with vectors.
#[derive(Clone, Copy)]
pub(crate) enum Products<'a> {
    Sparse(&'a Sparse<'a>),
    /// An operator, with estimates of its column norms.
    Operator(&'a dyn Operator, &'a Scales),
}

impl<'a> Products<'a> {
    pub fn shape(self) -> (usize, usize) {
        match self {
            Self::Sparse(sparse) => sparse.shape(),
            Self::Operator(a, _) => a.shape(),
        }
    }

    /// The rows that are omitted because they held NaN.
    pub fn absent_rows(self) -> &'a [usize] {
        if let Self::Sparse(sparse) = self { &sparse.absent } else { &[] }
    }

    pub fn scales(self) -> &'a Scales {
        match self {
            Self::Sparse(sparse) => &sparse.scales,
            Self::Operator(_, scales) => scales,
        }
    }

    pub fn apply(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(sparse) => sparse.rows.apply(x, out),
            Self::Operator(a, _) => a.apply(x, out).and_then(|()| require_finite_product("A", out)),
        }
    }

    pub fn apply_transpose(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(sparse) => sparse.columns.apply(x, out),
            Self::Operator(a, _) => {
                a.apply_transpose(x, out).and_then(|()| require_finite_product("A", out))
            }
        }
    }

    /// out ← |A|·x or |A|ᵀ·x for x ≥ 0. An operator gives an estimate from below: the largest of
    /// its products with x, and with x under random signs.
    pub fn apply_magnitudes(self, transpose: bool, x: &[f64], out: &mut [f64]) -> Result<()> {
        if let Self::Sparse(sparse) = self {
            let rows = if transpose { &sparse.columns } else { &*sparse.rows };
            for (i, out) in out.iter_mut().enumerate() {
                *out = rows.row_entries(i).map(|(j, value)| value.abs() * x[j]).sum();
            }
            return interrupt::poll(rows.nnz());
        }
        let mut probe: Vec<f64> = memory::zeros(x.len())?;
        let mut image = memory::zeros(out.len())?;
        out.fill(0.0);
        for seed in 0..=SIGN_PROBES {
            random::direction(seed, &mut probe);
            // Multipliers of unequal size keep equal terms from cancelling exactly.
            let largest = scaling::largest(&probe).unwrap_or(1.0);
            let share =
                |probe: f64| if seed == 0 { 1.0 } else { 0.5 * (probe.signum() + probe / largest) };
            probe.iter_mut().zip(x).for_each(|(probe, x)| *probe = x * share(*probe));
            if transpose {
                self.apply_transpose(&probe, &mut image)?;
            } else {
                self.apply(&probe, &mut image)?;
            }
            out.iter_mut().zip(&image).for_each(|(out, entry)| *out = entry.abs().max(*out));
        }
        Ok(())
    }

    /// Estimates the cost of forming and factorising the normal equations, in iterations of
    /// conjugate gradients. A row with k entries takes k² products, and makes a dense k×k block.
    pub fn cost_of_factors(self) -> usize {
        let Self::Sparse(sparse) = self else { return usize::MAX };
        let (m, n) = sparse.shape();
        let lengths = || (0..m).map(|i| sparse.rows.row(i).0.len() as f64);
        let forming = 10.0 * lengths().map(|len| len * len).sum::<f64>();
        let factorising = 0.1 * lengths().fold(0.0, f64::max).powi(3);
        ((forming + factorising) / (4 * sparse.rows.nnz() + 16 * n) as f64) as usize
    }

    /// The number of stored entries, which measures the cost of a product; `None` for an operator.
    pub fn nnz(self) -> Option<usize> {
        if let Self::Sparse(sparse) = self { Some(sparse.rows.nnz()) } else { None }
    }

    /// The normal equations, whose pattern includes that of `added`. `None` for an operator, or if
    /// they would take too much work or fill.
    pub fn normal(self, added: Option<&SparseMatrix>) -> Result<Option<&'a NormalEquations>> {
        let Self::Sparse(sparse) = self else { return Ok(None) };
        let slot = &sparse.normal[usize::from(added.is_some())];
        if slot.get().is_none() {
            _ = slot.set(NormalEquations::new(
                &sparse.rows,
                &sparse.columns,
                &sparse.scales.factors,
                added,
            )?);
        }
        Ok(slot.get().and_then(Option::as_ref))
    }
}

/// Estimates the column norms of an operator with m rows. For a random unit vector z, entry j of
/// Aᵀz has the mean square ‖aⱼ‖²/m.
pub(crate) fn estimate_scales(a: &dyn Operator) -> Result<Scales> {
    let (m, n) = a.shape();
    let (mut probe, mut image, mut norms): (_, _, Vec<f64>) =
        (memory::zeros(m)?, memory::zeros(n)?, memory::zeros(n)?);
    for seed in 0..PROBES {
        random::direction(seed, &mut probe);
        a.apply_transpose(&probe, &mut image)?;
        require_finite_product("A", &image)?;
        norms.iter_mut().zip(&image).for_each(|(norm, entry)| *norm = norm.hypot(*entry));
    }
    // Differences within the noise of the estimate would only spoil the conditioning.
    let typical = scaling::norm(&norms) / (n as f64).sqrt();
    norms
        .iter_mut()
        .filter(|norm| (0.4 * typical..2.0 * typical).contains(*norm))
        .for_each(|norm| *norm = typical);
    let mut scales = Scales::default();
    let from_mean_square = (m as f64 / PROBES as f64).sqrt();
    scales.load(n, |j| (from_mean_square * norms[j], 0)).map(|()| scales)
}
