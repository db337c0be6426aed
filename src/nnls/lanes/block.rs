//! The arguments of a block of small problems min ‖W^½(Ax − b)‖², and the products that need their
//! matrices: AᵀWA, the residual r = b − Ax, rᵀWr and AᵀWr. W is the diagonal matrix of weights.
//!
//! A block fills two SIMD registers, with one problem in each lane. Everything here is in the
//! caller's units.

use pulp::Simd;

use super::products::{self, SmallMatrix};
use crate::Result;
use crate::batch::Items;
use crate::linalg::{Panel, vector};
use crate::nnls::call::request::Request;
use crate::nnls::call::stack::Stack;
use crate::numerics::lanes::Lanes;
use crate::numerics::tolerances::ROUNDING;
use crate::runtime::{memory, simd};

/// One vector for each problem of a block, stored so that entry i of all of them is contiguous.
#[derive(Default)]
pub(crate) struct Interleaved {
    storage: Panel,
    len: usize,
}

impl Interleaved {
    fn resize(&mut self, entries: usize, width: usize) -> Result<()> {
        self.len = entries * width;
        self.storage.reshape(self.len, 1)
    }

    #[inline(always)]
    pub fn values(&self) -> &[f64] {
        &self.storage[0][..self.len]
    }

    #[inline(always)]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.storage[0][..self.len]
    }

    /// Loads an entry for the problems of one of the block's two registers, which `half` selects.
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, entry: usize, half: usize) -> Lanes<S> {
        Lanes::load(simd, &self.values()[(2 * entry + half) * S::F64_LANES..])
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, entry: usize, half: usize, value: Lanes<S>) {
        value.store(&mut self.values_mut()[(2 * entry + half) * S::F64_LANES..]);
    }

    /// Reads an argument for the problems numbered `items`.
    fn read(&mut self, given: &Items<'_>, items: &[usize], reader: &mut Reader) -> Result<()> {
        self.resize(given.rows() * given.columns(), reader.width)?;
        given.read_interleaved(items, reader.width, &mut reader.staging, self.values_mut())
    }

    /// Reads an argument, unless it is the same for all items and has been read.
    fn update(
        &mut self,
        given: Option<&Items<'_>>,
        items: &[usize],
        reader: &mut Reader,
    ) -> Result<()> {
        given
            .filter(|given| reader.is_first || !given.is_shared())
            .map_or(Ok(()), |given| self.read(given, items, reader))
    }
}

/// What is needed to interleave the arguments of a block.
#[derive(Default)]
struct Reader {
    /// The number of problems in a block.
    width: usize,
    /// Whether this is the first block of a run.
    is_first: bool,
    staging: Vec<f64>,
}

/// The arguments and the intermediate vectors of a block.
#[derive(Default)]
pub(crate) struct Block {
    reader: Reader,
    /// The number of columns.
    n: usize,
    is_gram: bool,
    /// The matrix if it is shared, with its offset in the stack.
    shared: Vec<f64>,
    shared_offset: Option<isize>,
    /// The rows of that matrix that hold NaN and are omitted. They are zero here.
    absent: Vec<usize>,
    /// The matrix of each problem, if they do not share one.
    own: Interleaved,
    is_weighted: bool,
    weights: Interleaved,
    /// The weights times b, or times the residual.
    weighted: Interleaved,
    /// Whether `gram` is that of a shared matrix with the weights that all items share.
    has_common_gram: bool,
    b: Interleaved,
    residual: Interleaved,
    /// The lower triangle of AᵀWA, row after row. NaN where it was given and is not symmetric.
    pub gram: Interleaved,
    /// AᵀWr for the residual r that was last measured, which at first is b.
    pub correlations: Interleaved,
    /// rᵀWr for the same residual.
    pub square: Interleaved,
    pub x: Interleaved,
    pub ridge: Interleaved,
    pub l1: Interleaved,
    pub total: Interleaved,
    pub start: Interleaved,
    pub bounds: [Interleaved; 2],
}

impl Block {
    /// Prepares for a run of problems. `shared` is the number of the matrix that they all have, if
    /// any.
    pub fn begin(
        &mut self,
        stack: &Stack<'_>,
        request: &Request<'_>,
        shared: Option<usize>,
    ) -> Result<()> {
        let a = &stack.items;
        self.is_weighted = request.is_weighted();
        let width = 2 * simd::lanes();
        self.n = a.columns();
        self.is_gram = stack.is_gram;
        self.reader.width = width;
        self.reader.is_first = true;
        self.residual.resize(a.rows(), width)?;
        if self.is_weighted {
            self.weights.resize(a.rows(), width)?;
            self.weighted.resize(a.rows(), width)?;
        }
        self.gram.resize(self.n * (self.n + 1) / 2, width)?;
        self.correlations.resize(self.n, width)?;
        self.x.resize(self.n, width)?;
        self.square.resize(1, width)?;
        let offset = shared.map(|item| a.offset(item));
        if let Some(item) =
            shared.filter(|_| std::mem::replace(&mut self.shared_offset, offset) != offset)
        {
            memory::resize(&mut self.shared, a.rows() * self.n, 0.0)?;
            a.read(item, &mut self.shared);
            self.has_common_gram = false;
            self.absent.clear();
            if request.omits() {
                self.omit_rows();
            }
        }
        self.shared_offset = offset;
        Ok(())
    }

    /// Lists the rows of the shared matrix that hold NaN as absent, and sets them to zero.
    fn omit_rows(&mut self) {
        for (i, row) in self.shared.chunks_exact_mut(self.n).enumerate() {
            if row.iter().any(|entry| entry.is_nan()) {
                row.fill(0.0);
                self.absent.push(i);
            }
        }
    }

    /// Whether the matrices are AᵀA, so that there is no residual.
    #[inline(always)]
    pub fn is_gram(&self) -> bool {
        self.is_gram
    }

    /// The number of problems in a block.
    pub fn width(&self) -> usize {
        self.reader.width
    }

    /// Reads the arguments of the problems `items`, and forms their Gram matrices. Returns whether
    /// those or the ridges may differ from the last block's.
    pub fn read(
        &mut self,
        stack: &Stack<'_>,
        request: &Request<'_>,
        items: &[usize],
        matrices: &[usize],
    ) -> Result<bool> {
        self.b.read(&request.b, items, &mut self.reader)?;
        let mut is_common = self.shared_offset.is_some();
        if !is_common {
            self.own.read(&stack.items, matrices, &mut self.reader)?;
        }
        if self.is_weighted {
            is_common &= self.read_weights(request, items)?;
        }
        let mut changed = self.reader.is_first || !(is_common && self.has_common_gram);
        if !(is_common && self.has_common_gram) {
            self.form_gram(stack.items.in_place(matrices[matrices.len() - 1]));
        }
        self.has_common_gram = is_common;
        changed |= request.ridge.as_ref().is_some_and(|ridge| !ridge.is_shared());
        self.ridge.update(request.ridge.as_deref(), items, &mut self.reader)?;
        self.l1.update(request.l1.as_deref(), items, &mut self.reader)?;
        self.total.update(request.total.as_deref(), items, &mut self.reader)?;
        self.start.update(request.x0.as_deref(), items, &mut self.reader)?;
        for (bound, given) in
            self.bounds.iter_mut().zip(request.bounds.as_deref().into_iter().flatten())
        {
            bound.update(Some(given), items, &mut self.reader)?;
        }
        self.reader.is_first = false;
        Ok(changed)
    }

    /// Reads the weights, with zero for each omitted row. Returns whether they are the same for all
    /// problems of the call that have no missing value.
    fn read_weights(&mut self, request: &Request<'_>, items: &[usize]) -> Result<bool> {
        match &request.weights {
            Some(given) => self.weights.read(given, items, &mut self.reader)?,
            None => self.weights.values_mut().fill(1.0),
        }
        let width = self.reader.width;
        for &row in &self.absent {
            // A negative weight must stay invalid.
            self.weights.values_mut()[row * width..][..width]
                .iter_mut()
                .filter(|weight| **weight >= 0.0)
                .for_each(|weight| *weight = 0.0);
        }
        let has_gaps =
            products::reconcile(self.weights.values_mut(), self.b.values_mut(), request.omits());
        Ok(!has_gaps && request.weights.as_deref().is_none_or(Items::is_shared))
    }

    /// Sets `square` to bᵀWb and `correlations` to AᵀWb, their values at x = 0.
    pub fn measure_at_zero(&mut self) {
        std::mem::swap(&mut self.b, &mut self.residual);
        self.measure_square();
        self.measure_correlations();
        std::mem::swap(&mut self.b, &mut self.residual);
    }

    /// Computes r = b − Ax, and sets `square` to rᵀWr.
    pub fn measure_residual(&mut self) {
        let a = matrix_of(&self.shared, self.shared_offset, &self.own, self.n);
        products::residual(a, self.x.values(), self.b.values(), self.residual.values_mut());
        self.measure_square();
    }

    /// Computes Wr, and sets `square` to rᵀWr.
    fn measure_square(&mut self) {
        if self.is_weighted {
            vector::multiply(
                self.weights.values(),
                self.residual.values(),
                self.weighted.values_mut(),
            );
        }
        let weighted = if self.is_weighted { &self.weighted } else { &self.residual };
        products::squares(weighted.values(), self.residual.values(), self.square.values_mut());
    }

    /// Sets `correlations` to AᵀWr, for the residual that was last measured. Where the matrices are
    /// AᵀA, that residual is Aᵀb − AᵀAx already.
    pub fn measure_correlations(&mut self) {
        let weighted = if self.is_weighted { &self.weighted } else { &self.residual };
        if self.is_gram {
            self.correlations.values_mut().copy_from_slice(weighted.values());
        } else {
            let a = matrix_of(&self.shared, self.shared_offset, &self.own, self.n);
            products::transposed(a, weighted.values(), self.correlations.values_mut());
        }
    }

    /// Computes AᵀWA, or copies it if it was given. `last` is the block's last matrix where the
    /// caller stores it, and serves for prefetching.
    fn form_gram(&mut self, last: Option<&[f64]>) {
        let a = matrix_of(&self.shared, self.shared_offset, &self.own, self.n);
        if !self.is_gram {
            return products::gram(
                a,
                self.is_weighted.then(|| self.weights.values()),
                self.gram.values_mut(),
                last,
            );
        }
        let width = self.reader.width;
        let entry = |i: usize, j: usize, lane: usize| {
            let place = i * a.columns + j;
            a.values[if a.is_shared { place } else { place * width + lane }]
        };
        let triangle = (0..self.n).flat_map(|i| (0..=i).map(move |j| (i, j)));
        for ((i, j), out) in triangle.zip(self.gram.values_mut().chunks_exact_mut(width)) {
            for (lane, out) in out.iter_mut().enumerate() {
                let lower = entry(i, j, lane);
                // Any asymmetry beyond rounding error is left to the other methods.
                let is_symmetric = (lower - entry(j, i, lane)).abs() <= ROUNDING * lower.abs();
                *out = if is_symmetric { lower } else { f64::NAN };
            }
        }
    }
}

/// The shared matrix if there is one, and otherwise the interleaved ones.
fn matrix_of<'a>(
    shared: &'a [f64],
    offset: Option<isize>,
    own: &'a Interleaved,
    columns: usize,
) -> SmallMatrix<'a> {
    let is_shared = offset.is_some();
    SmallMatrix { values: if is_shared { shared } else { own.values() }, columns, is_shared }
}
