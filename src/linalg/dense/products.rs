//! Dense matrix products, out ← out + α·left·right and AᵀA, and transposition in place.
//!
//! The result is cut into tiles, and faer computes each tile on one thread. This crate's own
//! parallel loop shares out the tiles, so that a product can be interrupted, and rounds the same
//! way on any number of threads.

use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower};
use faer::linalg::matmul::{matmul, triangular};
use faer::reborrow::ReborrowMut;
use faer::{Accum, MatMut, MatRef, Par};

use crate::Result;
use crate::linalg::Panel;
use crate::runtime::{interrupt, parallel};

/// The number of terms of each inner product that are summed between checks for interruption.
const DEPTH: usize = 2048;
/// The number of multiplications up to which faer's packing of the operands is not worth its time.
const SMALL_PRODUCT: usize = 1 << 21;

/// The side of a tile for a result of this size. It is large enough for faer to be efficient, but
/// leaves several tiles for each thread.
fn tile_side(size: usize) -> usize {
    (size / 4).clamp(96, 480).next_multiple_of(24)
}

/// The number of columns in one parallel task, out of `count`. The tasks are wide enough for
/// matrix products to be efficient, and their number is a power of two, so that they divide evenly
/// among the usual numbers of threads.
pub fn band_width(count: usize) -> usize {
    const WIDEST: usize = 144;
    count.div_ceil(count.div_ceil(WIDEST).next_power_of_two()).max(1)
}

/// Square tiles of `matrix` with the row and column where each starts.
fn tiles(matrix: MatMut<'_, f64>, side: usize) -> Vec<(usize, usize, MatMut<'_, f64>)> {
    let mut tiles = Vec::new();
    let mut right = matrix;
    let mut column = 0;
    while right.ncols() > 0 {
        let width = side.min(right.ncols());
        let (mut below, rest) = right.split_at_col_mut(width);
        let mut row = 0;
        while below.nrows() > 0 {
            let height = side.min(below.nrows());
            let (tile, rest) = below.split_at_row_mut(height);
            tiles.push((row, column, tile));
            below = rest;
            row += height;
        }
        right = rest;
        column += width;
    }
    tiles
}

/// Computes [`multiply`] tile by tile, on the lower triangle alone if `lower`.
fn tiled(
    out: MatMut<'_, f64>,
    accum: Accum,
    left: MatRef<'_, f64>,
    right: MatRef<'_, f64>,
    alpha: f64,
    lower: bool,
) -> Result<()> {
    let side = tile_side(out.nrows().max(out.ncols()));
    if out.nrows().max(out.ncols()) <= side {
        return one_tile(out, accum, left, right, alpha, lower);
    }
    let mut tiles = tiles(out, side);
    tiles.retain(|(row, column, _)| !lower || row >= column);
    // The most expensive tiles go first, so that the threads finish together.
    tiles.sort_by_key(|(row, column, tile)| {
        std::cmp::Reverse((tile.nrows() * tile.ncols()) >> usize::from(lower && row == column))
    });
    parallel::for_each(tiles.into_iter(), |(row, column, tile)| {
        let left = left.subrows(row, tile.nrows());
        let right = right.subcols(column, tile.ncols());
        one_tile(tile, accum, left, right, alpha, lower && row == column)
    })
}

/// Computes one tile of [`tiled`] on the calling thread, in steps of [`DEPTH`] terms.
fn one_tile(
    mut tile: MatMut<'_, f64>,
    accum: Accum,
    left: MatRef<'_, f64>,
    right: MatRef<'_, f64>,
    alpha: f64,
    lower: bool,
) -> Result<()> {
    for start in (0..left.ncols().max(1)).step_by(DEPTH) {
        let depth = DEPTH.min(left.ncols() - start);
        let left = left.subcols(start, depth);
        let right = right.subrows(start, depth);
        let accum = if start == 0 { accum } else { Accum::Add };
        if lower {
            triangular::matmul(
                tile.rb_mut(),
                TriangularLower,
                accum,
                left,
                Rectangular,
                right,
                Rectangular,
                alpha,
                Par::Seq,
            );
        } else {
            matmul(tile.rb_mut(), accum, left, right, alpha, Par::Seq);
        }
        interrupt::poll(tile.nrows() * tile.ncols() * depth)?;
    }
    Ok(())
}

/// out ← alpha·left·right for `Accum::Replace`, and out ← out + alpha·left·right for `Accum::Add`.
pub fn multiply(
    out: MatMut<'_, f64>,
    accum: Accum,
    left: MatRef<'_, f64>,
    right: MatRef<'_, f64>,
    alpha: f64,
) -> Result<()> {
    tiled(out, accum, left, right, alpha, false)
}

/// As [`multiply`] with alpha = 1, on the calling thread. It is for the tasks of a parallel loop.
pub fn multiply_serially(
    out: MatMut<'_, f64>,
    accum: Accum,
    left: MatRef<'_, f64>,
    right: MatRef<'_, f64>,
) -> Result<()> {
    one_tile(out, accum, left, right, 1.0, false)
}

/// As [`multiply`], but computes and writes only the lower triangle.
pub fn multiply_lower(
    out: MatMut<'_, f64>,
    accum: Accum,
    left: MatRef<'_, f64>,
    right: MatRef<'_, f64>,
    alpha: f64,
) -> Result<()> {
    tiled(out, accum, left, right, alpha, true)
}

/// Copies the lower triangle of a square panel onto the upper.
pub fn mirror_lower(square: &mut Panel) -> Result<()> {
    const SIDE: usize = 8;
    let n = square.columns();
    let stride = square.stride();
    let values = square.values_mut();
    for columns in (0..n).step_by(SIDE) {
        for row in columns + 1..n {
            for column in columns..row.min(columns + SIDE) {
                values[row * stride + column] = values[column * stride + row];
            }
        }
        interrupt::poll(SIDE * n)?;
    }
    Ok(())
}

/// gram ← AᵀA, both triangles, for the matrix A whose columns are `columns`.
pub fn gram(columns: &Panel, gram: &mut Panel) -> Result<()> {
    let n = columns.columns();
    gram.reshape(n, n)?;
    if columns.values().len().saturating_mul(n) <= SMALL_PRODUCT {
        columns.vectors().lower_gram(columns, gram);
    } else {
        let a = columns.matrix();
        multiply_lower(gram.matrix_mut(), Accum::Replace, a.transpose(), a, 1.0)?;
    }
    mirror_lower(gram)
}

/// out ← Aᵀx on all threads, for the matrix A whose columns are `columns` and padded `x`.
pub fn dots(columns: &Panel, x: &[f64], out: &mut [f64]) -> Result<()> {
    let width = ((1 << 16) / columns.stride().max(1)).max(1).next_multiple_of(4);
    if columns.columns() <= width {
        columns.vectors().dots(|j| j, x, &mut out[..columns.columns()]);
        return interrupt::poll(columns.values().len());
    }
    parallel::for_each(out[..columns.columns()].chunks_mut(width).enumerate(), |(band, out)| {
        columns.vectors().dots(|j| band * width + j, x, out);
        interrupt::poll(columns.stride() * out.len())
    })
}

/// Transposes a square panel.
pub fn transpose(square: &mut Panel) {
    let n = square.columns();
    let stride = square.stride();
    let values = square.values_mut();
    for columns in (0..n).step_by(8) {
        for row in columns + 1..n {
            (columns..row.min(columns + 8))
                .for_each(|column| values.swap(row * stride + column, column * stride + row));
        }
    }
}
