//! The arguments of a block of items, interleaved, and the products that need their matrices.

use pulp::Simd;

use super::products::{self, Table};
use crate::Result;
use crate::batch::Items;
use crate::linalg::Panel;
use crate::linalg::lanes::Lanes;
use crate::nnls::plan::Stack;
use crate::nnls::request::Request;
use crate::runtime::memory;

/// One vector for each item of a block.
#[derive(Default)]
pub(super) struct Interleaved {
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

    /// An entry, for the items of one of the block's two registers.
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, entry: usize, half: usize) -> Lanes<S> {
        Lanes::load(simd, &self.values()[(2 * entry + half) * S::F64_LANES..])
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, entry: usize, half: usize, value: Lanes<S>) {
        value.store(&mut self.values_mut()[(2 * entry + half) * S::F64_LANES..]);
    }

    /// Unless the argument is the same for all items and has been read, reads it.
    fn read(&mut self, given: &Items<'_>, items: &[usize], reader: &mut Reader) -> Result<()> {
        if reader.is_first || !given.is_shared() {
            self.resize(given.rows() * given.columns(), reader.width)?;
            given.read_interleaved(items, reader.width, &mut reader.staging, self.values_mut())?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Reader {
    width: usize,
    /// Whether this is the first block of a run.
    is_first: bool,
    staging: Vec<f64>,
}

#[derive(Default)]
pub(super) struct Block {
    reader: Reader,
    n: usize,
    is_gram: bool,
    /// The matrix if it is shared, with its offset in the stack.
    shared: Vec<f64>,
    shared_offset: Option<isize>,
    own: Interleaved,
    b: Interleaved,
    residual: Interleaved,
    /// The lower triangle of AᵀA, row after row. NaN where it was given and is not symmetric.
    pub gram: Interleaved,
    /// Aᵀb, or Aᵀ(b − Ax) once that is measured; and the squared norm of b, or of that residual.
    pub pull: Interleaved,
    pub square: Interleaved,
    pub x: Interleaved,
    pub ridge: Interleaved,
    pub start: Interleaved,
    pub bounds: [Interleaved; 2],
}

impl Block {
    /// Starts a run of items. `shared` is an item whose matrix they all have.
    pub fn begin(&mut self, stack: &Stack<'_>, shared: Option<usize>) -> Result<()> {
        let a = &stack.items;
        let width = products::width();
        self.n = a.columns();
        self.is_gram = stack.is_gram;
        self.reader.width = width;
        self.reader.is_first = true;
        self.residual.resize(a.rows(), width)?;
        self.gram.resize(self.n * (self.n + 1) / 2, width)?;
        self.pull.resize(self.n, width)?;
        self.x.resize(self.n, width)?;
        self.square.resize(1, width)?;
        let offset = shared.map(|item| a.offset(item));
        if let Some(item) =
            shared.filter(|_| std::mem::replace(&mut self.shared_offset, offset) != offset)
        {
            memory::resize(&mut self.shared, a.rows() * self.n, 0.0)?;
            a.read(item, &mut self.shared);
            self.form_gram();
        }
        self.shared_offset = offset;
        Ok(())
    }

    /// Whether the matrices are AᵀA, so that there is no residual.
    #[inline(always)]
    pub fn is_gram(&self) -> bool {
        self.is_gram
    }

    pub fn width(&self) -> usize {
        self.reader.width
    }

    /// Reads what the Gram matrices depend on, and says whether they differ from the last block's.
    pub fn read_matrices(
        &mut self,
        stack: &Stack<'_>,
        request: &Request<'_>,
        items: &[usize],
    ) -> Result<bool> {
        let mut changed = self.reader.is_first;
        if self.shared_offset.is_none() {
            self.own.read(&stack.items, items, &mut self.reader)?;
            self.form_gram();
            changed = true;
        }
        if let Some(ridge) = &request.ridge {
            self.ridge.read(ridge, items, &mut self.reader)?;
            changed |= !ridge.is_shared();
        }
        Ok(changed)
    }

    /// Reads the other arguments, and sets the pull at zero.
    pub fn read_vectors(&mut self, request: &Request<'_>, items: &[usize]) -> Result<()> {
        self.b.read(&request.b, items, &mut self.reader)?;
        if let Some(x0) = &request.x0 {
            self.start.read(x0, items, &mut self.reader)?;
        }
        for (bound, given) in self.bounds.iter_mut().zip(request.bounds.iter().flatten()) {
            bound.read(given, items, &mut self.reader)?;
        }
        self.reader.is_first = false;
        products::squares(self.b.values(), self.square.values_mut());
        if self.is_gram {
            self.pull.values_mut().copy_from_slice(self.b.values());
        } else {
            let a = table(&self.shared, self.shared_offset, &self.own, self.n);
            products::transposed(a, self.b.values(), self.pull.values_mut());
        }
        Ok(())
    }

    /// Sets the squared residual at x.
    pub fn measure_residual(&mut self) {
        let a = table(&self.shared, self.shared_offset, &self.own, self.n);
        products::residual(a, self.x.values(), self.b.values(), self.residual.values_mut());
        products::squares(self.residual.values(), self.square.values_mut());
    }

    /// Sets the squared residual and the pull at x.
    pub fn measure(&mut self) {
        self.measure_residual();
        if self.is_gram {
            self.pull.values_mut().copy_from_slice(self.residual.values());
        } else {
            let a = table(&self.shared, self.shared_offset, &self.own, self.n);
            products::transposed(a, self.residual.values(), self.pull.values_mut());
        }
    }

    fn form_gram(&mut self) {
        let a = table(&self.shared, self.shared_offset, &self.own, self.n);
        if !self.is_gram {
            return products::gram(a, self.gram.values_mut());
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
                let is_symmetric = (lower - entry(j, i, lane)).abs() <= SYMMETRIC * lower.abs();
                *out = if is_symmetric { lower } else { f64::NAN };
            }
        }
    }
}

/// The asymmetry of an entry that is too small to matter; more is left to the other methods.
const SYMMETRIC: f64 = 1e-14;

fn table<'a>(
    shared: &'a [f64],
    offset: Option<isize>,
    own: &'a Interleaved,
    columns: usize,
) -> Table<'a> {
    let is_shared = offset.is_some();
    Table { values: if is_shared { shared } else { own.values() }, columns, is_shared }
}
