//! The reduction A = QTQᵀ of a symmetric matrix to a tridiagonal one, by Householder reflections in
//! blocks (Dongarra, Sorensen and Hammarling, J. Comput. Appl. Math. 27, 1989).
//!
//! Q is the product of the reflections Hⱼ = I − vⱼvⱼᵀ, where ‖vⱼ‖² is 2 or 0 and vⱼ is zero up to
//! entry j. With p = Av and w = p − ½(pᵀv)v, a reflection gives HAH = A − vwᵀ − wvᵀ. These updates
//! are collected for a block of columns, and then applied as one matrix product.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_unit_upper_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use crate::Result;
use crate::linalg::dense::products;
use crate::linalg::dense::symmetric_product::{DIAGONAL_BLOCK, SymmetricProduct};
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::LEAST_SQUARABLE;
use crate::runtime::{interrupt, memory, parallel};

/// The number of reflections whose updates of A are applied together.
const UPDATE_BLOCK: usize = 32;
/// The number of reflections that are applied to the eigenvectors together.
const BACK_BLOCK: usize = 48;

/// T, and the workspace of the reduction.
#[derive(Default)]
pub(super) struct Reduction {
    pub diagonal: Vec<f64>,
    /// Entry j is T(j + 1, j). The last one is zero.
    pub off_diagonal: Vec<f64>,
    /// The pending updates as [V W V], so that [V W] and [W V] are both submatrices.
    updates: Panel,
    /// The current v and w.
    current: Panel,
    product: SymmetricProduct,
}

impl Reduction {
    /// Computes T for a symmetric `a` whose largest entry is about 1, and overwrites column j of `a`
    /// with vⱼ.
    pub fn reduce(&mut self, a: &mut Panel) -> Result<()> {
        let n = a.columns();
        memory::resize(&mut self.diagonal, n, 0.0)?;
        memory::resize(&mut self.off_diagonal, n, 0.0)?;
        self.updates.reshape(n, 3 * UPDATE_BLOCK)?;
        self.current.reshape(n, 2)?;
        for start in (0..n).step_by(UPDATE_BLOCK) {
            let end = n.min(start + UPDATE_BLOCK);
            (start..end).try_for_each(|j| self.reduce_column(a, j, j - start))?;
            if end < n {
                self.update_trailing(a, end)?;
            }
        }
        Ok(())
    }

    /// Finds v and w for column j, when `pending` updates have not yet been applied to `a`.
    fn reduce_column(&mut self, a: &mut Panel, j: usize, pending: usize) -> Result<()> {
        let n = a.columns();
        let top = j - j % DIAGONAL_BLOCK;
        let [v, w] = self.current.split();
        let updates = self.updates.vectors().skip(top);
        // Term k of VWᵀ + WVᵀ is column `left(k)` of the updates times column `left(k ^ 1)`.
        let left = |k: usize| k / 2 + k % 2 * UPDATE_BLOCK;
        v[top..].copy_from_slice(&a[j][top..]);
        let term = |k: usize| (left(k), updates.entry(left(k ^ 1), j - top));
        updates.subtract(2 * pending, term, &mut v[top..]);
        self.diagonal[j] = v[j];
        v[..=j].fill(0.0);
        self.off_diagonal[j] = make_reflection(&mut v[j + 1..n]);

        self.product.apply(a, top, v, w)?;
        let mut dots = [0.0; 2 * UPDATE_BLOCK];
        updates.dots(left, &v[top..], &mut dots[..2 * pending]);
        updates.subtract(2 * pending, |k| (left(k), dots[k ^ 1]), &mut w[top..]);
        w[..=j].fill(0.0);
        vector::axpy(-0.5 * vector::dot(&v[top..], &w[top..]), &v[top..], &mut w[top..]);

        a[j].copy_from_slice(v);
        for (part, vector) in [&*v, &*w, &*v].into_iter().enumerate() {
            self.updates[part * UPDATE_BLOCK + pending][top..].copy_from_slice(&vector[top..]);
        }
        Ok(())
    }

    /// A ← A − VWᵀ − WVᵀ from row and column `first` on, in the entries that a
    /// [`SymmetricProduct`] reads.
    fn update_trailing(&self, a: &mut Panel, first: usize) -> Result<()> {
        let n = a.columns();
        let updates = self.updates.matrix().subrows(first, n - first);
        products::multiply_lower(
            a.matrix_mut().submatrix_mut(first, first, n - first, n - first),
            Accum::Add,
            updates.subcols(0, 2 * UPDATE_BLOCK),
            updates.subcols(UPDATE_BLOCK, 2 * UPDATE_BLOCK).transpose(),
            -1.0,
        )?;
        for j in first..n {
            (j - j % DIAGONAL_BLOCK..j).for_each(|i| a[j][i] = a[i][j]);
        }
        Ok(())
    }
}

/// Replaces x by the v with (I − vvᵀ)x = βe₁, and returns β. If the entries after the first are
/// negligible beside 1, then v = 0.
fn make_reflection(x: &mut [f64]) -> f64 {
    let Some((&mut head, tail)) = x.split_first_mut() else { return 0.0 };
    let tail_square = vector::dot(tail, tail);
    if tail_square.sqrt() <= LEAST_SQUARABLE {
        x.fill(0.0);
        return head;
    }
    let beta = -(head * head + tail_square).sqrt().copysign(head);
    x[0] = head - beta;
    vector::scale((beta * (beta - head)).sqrt().recip(), x);
    beta
}

/// Z ← QZ, where the columns of `reflections` are the vⱼ.
///
/// The product of a block of reflections is I − VSVᵀ, where S⁻¹ is the upper triangle of VᵀV with a
/// unit diagonal (Puglisi, SIAM J. Sci. Stat. Comput. 13, 1992).
pub(super) fn transform_back(reflections: &Panel, z: &mut Panel) -> Result<()> {
    let n = reflections.columns();
    if z.columns() == 0 {
        return Ok(());
    }
    let block = |k: usize| -> MatRef<'_, f64> {
        let first = k * BACK_BLOCK;
        reflections.matrix().submatrix(first, first, n - first, BACK_BLOCK.min(n - first))
    };
    let mut triangles = Vec::from_iter((0..n.div_ceil(BACK_BLOCK)).map(|_| Panel::default()));
    parallel::for_each_with(triangles.iter_mut().enumerate(), |gram: &mut Panel, (k, s)| {
        let v = block(k);
        gram.reshape(v.ncols(), v.ncols())?;
        matmul(gram.matrix_mut(), Accum::Replace, v.transpose(), v, 1.0, Par::Seq);
        *s = Panel::zeros(v.ncols(), v.ncols())?;
        (0..v.ncols()).for_each(|i| s[i][i] = 1.0);
        solve_unit_upper_triangular_in_place(gram.matrix(), s.matrix_mut(), Par::Seq);
        Ok(())
    })?;
    let stride = z.stride();
    let width = products::band_width(z.columns());
    let bands = z.values_mut().chunks_mut(width * stride);
    parallel::for_each_with(bands, |[dots, weights]: &mut [Panel; 2], band| {
        let width = band.len() / stride;
        let mut band = MatMut::from_column_major_slice_mut(band, stride, width);
        for (k, s) in triangles.iter().enumerate().rev() {
            let v = block(k);
            let rows = band.rb_mut().subrows_mut(n - v.nrows(), v.nrows());
            dots.reshape(v.ncols(), width)?;
            weights.reshape(v.ncols(), width)?;
            matmul(dots.matrix_mut(), Accum::Replace, v.transpose(), rows.rb(), 1.0, Par::Seq);
            matmul(weights.matrix_mut(), Accum::Replace, s.matrix(), dots.matrix(), 1.0, Par::Seq);
            matmul(rows, Accum::Add, v, weights.matrix(), -1.0, Par::Seq);
            interrupt::poll(v.nrows() * v.ncols() * width)?;
        }
        Ok(())
    })
}
