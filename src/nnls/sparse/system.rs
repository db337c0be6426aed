//! What is computed once for a sparse matrix or an operator.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::normal::Normal;
use crate::batch::Items;
use crate::linalg::operator::require_finite_product;
use crate::linalg::{random, scaling, vector};
use crate::nnls::NnlsMethod;
use crate::nnls::matrix::Matrix;
use crate::runtime::{interrupt, memory};
use crate::{Operator, Result, SparseMatrix};

/// The entries up to which a dense copy may finish a doubtful solve.
const LARGEST_DENSE: usize = 1 << 22;
/// Products that estimate an operator's column norms, each to about a fifth.
const PROBES: u64 = 16;
/// Products that estimate the size of the terms of another.
const SIGN_PROBES: u64 = 3;

pub(in crate::nnls) struct System<'a> {
    rows: Cow<'a, SparseMatrix>,
    columns: SparseMatrix,
    norms: Vec<f64>,
    normal: OnceLock<Option<Normal>>,
    dense: OnceLock<Matrix>,
}

impl<'a> System<'a> {
    pub fn new(a: &'a SparseMatrix) -> Result<Self> {
        a.require_finite("A")?;
        let (m, n) = a.shape();
        let columns =
            SparseMatrix::from_entries((n, m), || a.entries().map(|(i, j, value)| (j, i, value)))?;
        let norms = memory::collect((0..n).map(|j| scaling::norm(columns.row(j).1)))?;
        Ok(Self {
            rows: Cow::Borrowed(a),
            columns,
            norms,
            normal: OnceLock::new(),
            dense: OnceLock::new(),
        })
    }

    pub fn into_owned(self) -> System<'static> {
        System {
            rows: Cow::Owned(self.rows.into_owned()),
            columns: self.columns,
            norms: self.norms,
            normal: self.normal,
            dense: self.dense,
        }
    }

    pub fn shape(&self) -> (usize, usize) {
        self.rows.shape()
    }

    pub fn entries(&self) -> &SparseMatrix {
        &self.rows
    }
}

#[derive(Clone, Copy)]
pub(in crate::nnls) enum Products<'a> {
    Sparse(&'a System<'a>),
    /// With estimates of its column norms.
    Operator(&'a dyn Operator, &'a [f64]),
}

impl<'a> Products<'a> {
    pub fn shape(self) -> (usize, usize) {
        match self {
            Self::Sparse(system) => system.shape(),
            Self::Operator(a, _) => a.shape(),
        }
    }

    pub fn norms(self) -> &'a [f64] {
        match self {
            Self::Sparse(system) => &system.norms,
            Self::Operator(_, norms) => norms,
        }
    }

    pub fn apply(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(system) => system.rows.apply(x, out),
            Self::Operator(a, _) => a.apply(x, out).and_then(|()| require_finite_product("A", out)),
        }
    }

    pub fn apply_transpose(self, x: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(system) => system.columns.apply(x, out),
            Self::Operator(a, _) => {
                a.apply_transpose(x, out).and_then(|()| require_finite_product("A", out))
            }
        }
    }

    /// out ← |A|·x or |A|ᵀ·x for x ≥ 0. An operator gives an estimate, from random signs.
    pub fn apply_magnitudes(self, transpose: bool, x: &[f64], out: &mut [f64]) -> Result<()> {
        if let Self::Sparse(system) = self {
            let rows = if transpose { &system.columns } else { &*system.rows };
            for (i, out) in out.iter_mut().enumerate() {
                *out = rows.row_entries(i).map(|(j, value)| value.abs() * x[j]).sum();
            }
            return interrupt::poll(rows.nnz());
        }
        let mut probe: Vec<f64> = memory::zeros(x.len())?;
        let mut image = memory::zeros(out.len())?;
        out.fill(0.0);
        for seed in 0..SIGN_PROBES {
            random::direction(seed, &mut probe);
            probe.iter_mut().zip(x).for_each(|(probe, x)| *probe = x.copysign(*probe));
            if transpose {
                self.apply_transpose(&probe, &mut image)?;
            } else {
                self.apply(&probe, &mut image)?;
            }
            out.iter_mut().zip(&image).for_each(|(out, entry)| *out = entry.abs().max(*out));
        }
        Ok(())
    }

    /// About how many iterations it costs to form and factorise the normal equations, which one
    /// long row makes dense.
    pub fn cost_of_factors(self) -> usize {
        let Self::Sparse(system) = self else { return usize::MAX };
        let (m, n) = system.shape();
        let lengths = || (0..m).map(|i| system.rows.row(i).0.len() as f64);
        let forming = 10.0 * lengths().map(|len| len * len).sum::<f64>();
        let factorising = 0.1 * lengths().fold(0.0, f64::max).powi(3);
        ((forming + factorising) / (4 * system.rows.nnz() + 16 * n) as f64) as usize
    }

    /// The stored entries, which measure the cost of a product; `None` for an operator.
    pub fn nnz(self) -> Option<usize> {
        if let Self::Sparse(system) = self { Some(system.rows.nnz()) } else { None }
    }

    /// The normal equations, if their fill allows factorising them.
    pub(super) fn normal(self) -> Result<Option<&'a Normal>> {
        let Self::Sparse(system) = self else { return Ok(None) };
        if system.normal.get().is_none() {
            _ = system.normal.set(Normal::new(&system.rows, &system.columns, &system.norms)?);
        }
        Ok(system.normal.get().and_then(Option::as_ref))
    }

    pub(super) fn is_small(self) -> bool {
        let (m, n) = self.shape();
        m.max(n).saturating_mul(n) <= LARGEST_DENSE
    }

    pub(super) fn dense_copy(self) -> Result<Option<&'a Matrix>> {
        let (Self::Sparse(system), true) = (self, self.is_small()) else { return Ok(None) };
        if system.dense.get().is_none() {
            let mut matrix = Matrix::default();
            matrix.load(
                &Items::matrices("A", (&system.rows.to_dense()?).into())?,
                0,
                NnlsMethod::Auto,
                false,
            )?;
            _ = system.dense.set(matrix);
        }
        Ok(system.dense.get())
    }
}

/// Entry j of Aᵀ times a random unit vector has mean square ‖aⱼ‖²/m.
pub(in crate::nnls) fn estimate_norms(a: &dyn Operator) -> Result<Vec<f64>> {
    let (m, n) = a.shape();
    let (mut probe, mut image, mut norms): (_, _, Vec<f64>) =
        (memory::zeros(m)?, memory::zeros(n)?, memory::zeros(n)?);
    for seed in 0..PROBES {
        random::direction(seed, &mut probe);
        Products::Operator(a, &[]).apply_transpose(&probe, &mut image)?;
        norms.iter_mut().zip(&image).for_each(|(norm, entry)| *norm = norm.hypot(*entry));
    }
    // Differences within the noise of the estimate would only spoil the conditioning.
    let typical = scaling::norm(&norms) / (n as f64).sqrt();
    norms
        .iter_mut()
        .filter(|norm| (0.4 * typical..2.0 * typical).contains(*norm))
        .for_each(|norm| *norm = typical);
    vector::scale((m as f64 / PROBES as f64).sqrt(), &mut norms);
    Ok(norms)
}
