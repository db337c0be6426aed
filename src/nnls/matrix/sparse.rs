//! A sparse matrix or an operator A, as the iterative method needs it: products with A and Aᵀ, the
//! column norms ‖aⱼ‖ and, for a sparse matrix, the normal equations and a dense copy.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::cost::SparseCosts;
use super::normal::NormalEquations;
use super::{Dense, GramForm};
use crate::batch::Items;
use crate::linalg::operator::require_finite_product;
use crate::linalg::sparse::gram::Gram;
use crate::linalg::{random, scaling, vector};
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
    pub costs: SparseCosts,
    /// Whether the caller gave a dense array.
    pub was_dense: bool,
    /// The rows that held NaN and are omitted.
    absent: Vec<usize>,
    /// The normal equations, formed when first needed: without the pattern of a penalty's LᵀL, and
    /// with it. A matrix is given an L by one call only, so one slot suffices.
    normal: [OnceLock<Option<NormalEquations>>; 2],
    /// Dense copies, made when first needed, for each [`GramForm`].
    dense: [OnceLock<Dense<'static>>; 3],
}

impl<'a> Sparse<'a> {
    /// Checks that the matrix is finite, transposes it, and takes its column norms.
    pub fn new(a: &'a SparseMatrix) -> Result<Self> {
        Self::prepare(Cow::Borrowed(a))
    }

    /// Prepares the `entries` of a dense array. Returns `None` if it needs the dense route, because
    /// an entry is not finite or the norm of a column is out of range.
    pub fn of_dense(entries: SparseMatrix) -> Result<Option<Self>> {
        if entries.require_finite("A").is_err() {
            return Ok(None);
        }
        let own = Self::prepare(Cow::Owned(entries))?;
        let is_in_range = |j: usize| {
            own.columns.row(j).0.is_empty()
                || (own.scales.nonzero[j] > 0.0 && own.scales.factors[j].is_normal())
        };
        Ok((0..own.shape().1).all(is_in_range).then_some(Self { was_dense: true, ..own }))
    }

    fn prepare(a: Cow<'a, SparseMatrix>) -> Result<Self> {
        a.require_finite("A")?;
        let (m, n) = a.shape();
        let columns =
            SparseMatrix::from_entries((n, m), || a.entries().map(|(i, j, value)| (j, i, value)))?;
        let mut scales = Scales::default();
        scales.load(n, |j| (scaling::norm(columns.row(j).1), 0))?;
        Ok(Self {
            costs: SparseCosts::new(&a)?,
            was_dense: false,
            rows: a,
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
        Ok(Self { absent, ..Self::prepare(Cow::Owned(rows))? })
    }

    /// Returns a copy whose row i is multiplied by `roots[i]`.
    pub fn weighted(&self, roots: &[f64]) -> Result<Sparse<'static>> {
        let mut rows = self.entries().clone();
        for (i, root) in roots.iter().enumerate() {
            rows.row_values_mut(i).iter_mut().for_each(|value| *value *= root);
        }
        rows.require_finite("A").map_err(|_| out_of_range())?;
        Ok(Sparse { was_dense: self.was_dense, ..Sparse::prepare(Cow::Owned(rows))? })
    }

    pub fn into_owned(self) -> Sparse<'static> {
        Sparse {
            rows: Cow::Owned(self.rows.into_owned()),
            columns: self.columns,
            scales: self.scales,
            costs: self.costs,
            was_dense: self.was_dense,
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

    /// The factors of AAᵀ.
    pub fn gram_of_rows(&self) -> Gram<'_> {
        Gram { rows: &self.rows, transpose: &self.columns }
    }
}

/// A matrix that is used through its products with vectors.
#[derive(Clone, Copy)]
pub(crate) enum Products<'a> {
    Sparse(&'a Sparse<'a>),
    /// The stored columns of a wide dense matrix. Vectors of the length of b are padded.
    Dense(&'a Dense<'a>),
    /// An operator, with estimates of its column norms.
    Operator(&'a dyn Operator, &'a Scales),
}

impl<'a> Products<'a> {
    pub fn shape(self) -> (usize, usize) {
        match self {
            Self::Sparse(sparse) => sparse.shape(),
            Self::Dense(dense) => dense.shape(),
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
            Self::Dense(dense) => &dense.scales,
            Self::Operator(_, scales) => scales,
        }
    }

    pub fn apply(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(sparse) => sparse.rows.apply(x, out),
            Self::Dense(dense) => {
                let used = memory::collect((0..x.len()).filter(|&j| x[j] != 0.0))?;
                out.fill(0.0);
                dense.columns.vectors().subtract(used.len(), |k| (used[k], -x[used[k]]), out);
                interrupt::poll(used.len() * out.len())
            }
            Self::Operator(a, _) => a.apply(x, out).and_then(|()| require_finite_product("A", out)),
        }
    }

    pub fn apply_transpose(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(sparse) => sparse.columns.apply(x, out),
            Self::Dense(dense) => dense.transposed_product(x, out),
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
        out.fill(0.0);
        if let Self::Dense(Dense { columns, .. }) = self {
            for j in 0..columns.columns() {
                if transpose {
                    out[j] = vector::dot_magnitudes(x, &columns[j]);
                } else {
                    vector::add_magnitudes(x[j], &columns[j], out);
                }
            }
            return interrupt::poll(columns.values().len());
        }
        let mut probe: Vec<f64> = memory::zeros(x.len())?;
        let mut image = memory::zeros(out.len())?;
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

    /// The normal equations, whose pattern includes that of `added`. `None` unless A is sparse,
    /// or if they would take too much memory.
    pub fn normal(self, added: Option<&SparseMatrix>) -> Result<Option<&'a NormalEquations>> {
        let Self::Sparse(sparse) = self else { return Ok(None) };
        let slot = &sparse.normal[usize::from(added.is_some())];
        if slot.get().is_none() {
            _ = slot.set(NormalEquations::new(
                [&sparse.rows, &sparse.columns],
                sparse.costs.gram(added.is_some()),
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
