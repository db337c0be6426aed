//! From arguments to runs of right-hand sides that share a matrix, and from there to results.

use std::cell::Cell;
use std::ops::Range;

use super::matrix::Matrix;
use super::solver::{Output, Solver};
use super::{NnlsBatch, NnlsOptions, NnlsResult};
use crate::batch::{Batch, Entries, Items, Ledger, Rows, Split, flat};
use crate::error::Tuple;
use crate::linalg::lanes::MOST_LANES;
use crate::runtime::memory;
use crate::{Error, Input, Result, Status};

/// Entries of A up to which a thread keeps its workspace from one call to the next, because
/// allocating it would cost as much as the solve.
const KEPT_WORKSPACE: usize = 4096;

#[allow(clippy::large_enum_variant, reason = "one lives on the stack for each call")]
pub(super) enum Matrices<'a> {
    Prepared(&'a Matrix),
    Raw(Items<'a>),
}

impl Matrices<'_> {
    fn shape(&self) -> (usize, usize) {
        match self {
            Self::Prepared(matrix) => matrix.shape(),
            Self::Raw(a) => (a.rows(), a.columns()),
        }
    }
}

#[derive(Default)]
struct Workspace {
    solver: Solver,
    matrix: Matrix,
    /// The offset of the item in `matrix`, and whether it is finite.
    loaded: Option<(isize, bool)>,
}

thread_local! {
    static SPARE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

impl Workspace {
    fn solve(
        &mut self,
        matrices: &Matrices<'_>,
        b: &Items<'_>,
        items: Range<usize>,
        options: &NnlsOptions,
        mut output: Output<'_>,
    ) -> Result<()> {
        let a = match matrices {
            Matrices::Prepared(matrix) => {
                return self.solver.solve(matrix, b, items, options, output);
            }
            Matrices::Raw(a) => a,
        };
        let mut item = items.start;
        while item < items.end {
            let (offset, run) = (a.offset(item), a.repeats(item).min(items.end - item));
            let finite = match self.loaded {
                Some((loaded, finite)) if loaded == offset => finite,
                _ => self.matrix.load(
                    a,
                    item,
                    options.method,
                    b.is_batch() && a.repeats(0) >= MOST_LANES,
                )?,
            };
            self.loaded = Some((offset, finite));
            let mut output = output.split_front(run);
            if finite {
                let solved = self.solver.solve(&self.matrix, b, item..item + run, options, output);
                solved.map_err(|error| error.at(a.index(item)))?;
            } else {
                a.excuse(item, options.nan_policy)?;
                (0..run).for_each(|item| output.skip(item));
            }
            item += run;
        }
        Ok(())
    }
}

fn right_hand_sides<'a>(b: Input<'a>, rows: usize, axis: isize) -> Result<Items<'a>> {
    let b = Items::vectors_along("b", b, axis)?;
    if b.columns() == rows {
        return Ok(b);
    }
    let hint = match b.shape().iter().position(|&len| len == rows) {
        Some(fitting) => format!("; it fits along axis {fitting}, so try axis={fitting}"),
        None => String::new(),
    };
    let (shape, len) = (Tuple(b.shape()), b.columns());
    Err(Error::shape(
        "b",
        format!("of shape {shape} has length {len} along axis {axis}, but A has {rows} rows{hint}"),
    ))
}

pub(super) fn solve_one(
    matrices: Matrices<'_>,
    b: Input<'_>,
    options: &NnlsOptions,
) -> Result<NnlsResult> {
    let (m, n) = matrices.shape();
    let b = right_hand_sides(b, m, options.axis)?.single()?;
    let mut x = memory::zeros(n)?;
    let (mut rnorm, mut status, mut iterations, mut optimality) =
        ([0.0], [Status::Skipped], [0], [0.0]);
    let output = Output {
        x: Rows { values: &mut x, width: n },
        rnorm: &mut rnorm,
        evidence: Entries(&mut status, &mut iterations, &mut optimality),
    };
    let mut workspace = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    workspace.loaded = None;
    workspace.solve(&matrices, &b, 0..1, options, output)?;
    if m.max(1).saturating_mul(n.max(1)) <= KEPT_WORKSPACE {
        _ = SPARE.try_with(|spare| spare.set(Some(workspace)));
    }
    Ok(NnlsResult {
        x: x.into(),
        rnorm: rnorm[0],
        status: status[0],
        iterations: iterations[0],
        optimality: optimality[0],
    })
}

pub(super) fn solve_batch(
    matrices: Matrices<'_>,
    b: Input<'_>,
    options: &NnlsOptions,
) -> Result<NnlsBatch> {
    let (m, n) = matrices.shape();
    let mut b = right_hand_sides(b, m, options.axis)?;
    let mut matrices = matrices;
    let batch = match &mut matrices {
        Matrices::Prepared(_) => Batch::broadcast([&mut b])?,
        Matrices::Raw(a) => Batch::broadcast([a, &mut b])?,
    };
    let (mut x, mut rnorm, mut ledger) =
        (batch.zeros(&[n])?, batch.zeros(&[])?, Ledger::new(&batch)?);

    // One matrix for the whole batch is prepared once, on all threads.
    let mut shared = Matrix::default();
    if let Matrices::Raw(a) = &matrices
        && a.is_shared()
        && shared.load(a, 0, options.method, true)?
    {
        matrices = Matrices::Prepared(&shared);
    }
    let output = Output {
        x: Rows { values: flat(&mut x), width: n },
        rnorm: flat(&mut rnorm),
        evidence: ledger.entries(),
    };
    batch.run(
        (m + 16).saturating_mul(n + 4),
        output,
        |workspace: &mut Workspace, items, output| {
            workspace.solve(&matrices, &b, items, options, output)
        },
    )?;

    let mut axes: Vec<usize> = (0..batch.shape.len()).collect();
    axes.insert(axes.len() - b.axes_after_core(), axes.len());
    let Ledger { status, iterations, optimality } = ledger;
    Ok(NnlsBatch { x: x.permuted_axes(axes), rnorm, status, iterations, optimality })
}
