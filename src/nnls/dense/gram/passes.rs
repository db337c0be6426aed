//! The passes over all n columns that update QᵀU when the free set changes; see [`super::updated`].
//!
//! Each change adds a row q to QᵀU or takes one away. With z the coordinate of the residual along
//! that row, `descent` changes by ∓z·q and the squared `distances` by ∓q∘q. One pass forms q a few
//! registers at a time, applies both changes, and finds the column that would enter next.

use pulp::Simd;

use crate::linalg::vector::Rotation;
use crate::numerics::lanes::{Lanes, MOST_LANES, Mask};
use crate::runtime::simd::arch;

/// The least squared distance from the span of the free columns that the Gram matrix resolves.
pub(crate) const LEAST_PIVOT: f64 = 1e-12;

/// The column that enters maximises descent²/(distance² + `DAMPING`).
///
/// Without the damping that is the decrease of the objective if no bound were in the way. It favours
/// the nearest neighbour of a free column, whose long step soon meets a bound, so that a peak moves
/// along a fine grid by one column in each iteration. With it, a decay on 120 columns takes 14
/// iterations rather than 43. And of the columns that would complete an exact fit, the one farthest
/// from the span of the free ones wins, so ‖x‖ stays small.
const DAMPING: f64 = 1e-4;

/// What is known of every column. All vectors are padded.
pub(super) struct Columns<'a> {
    /// The negative gradient at the minimiser over the free set.
    pub descent: &'a mut [f64],
    /// The squared distances from the span of the free columns.
    pub distances: &'a mut [f64],
    /// The `descent` that a variable must exceed to enter, if the pass is to choose one. That needs
    /// the bounds to be x ≥ 0.
    pub least_violation: Option<f64>,
}

/// A row that joins QᵀU or leaves it.
trait Row {
    /// −1 if it joins, and +1 if it leaves.
    const SIGN: f64;

    /// Computes T registers of the row, from register `first` on. Rows have `len` registers.
    fn form<S: Simd, const T: usize>(&mut self, simd: S, first: usize, len: usize)
    -> [Lanes<S>; T];
}

/// The row (gⱼ − Σᵢ Rᵢⱼ·rowᵢ)/Rⱼⱼ of a column j that enters.
pub(super) struct Joining<'a> {
    /// The rows of QᵀU, with room for the new one at the end.
    pub rows: &'a mut [f64],
    /// gⱼ, which is row j of the Gram matrix.
    pub gram_row: &'a [f64],
    /// Rᵢⱼ for each earlier row i.
    pub above: &'a [f64],
    /// 1/Rⱼⱼ.
    pub inverse_pivot: f64,
}

impl Row for Joining<'_> {
    const SIGN: f64 = -1.0;

    #[inline(always)]
    fn form<S: Simd, const T: usize>(
        &mut self,
        simd: S,
        first: usize,
        len: usize,
    ) -> [Lanes<S>; T] {
        let rows = S::as_mut_simd_f64s(self.rows).0;
        let mut sums = load::<S, T>(simd, &S::as_simd_f64s(self.gram_row).0[first..]);
        let mut start = first;
        for &entry in self.above {
            let entry = Lanes::splat(simd, entry);
            for (sum, &earlier) in sums.iter_mut().zip(&rows[start..start + T]) {
                *sum = sum.minus(entry, Lanes::new(simd, earlier));
            }
            start += len;
        }
        for (sum, slot) in sums.iter_mut().zip(&mut rows[start..start + T]) {
            *sum = *sum * self.inverse_pivot;
            *slot = sum.register();
        }
        sums
    }
}

/// The last row, after plane rotations have made R triangular again without a column that left.
pub(super) struct Leaving<'a> {
    /// The rows of QᵀU from that column's own on.
    pub rows: &'a mut [f64],
    /// Rotation i acts on rows i and i + 1 of them.
    pub rotations: &'a [Rotation],
}

impl Row for Leaving<'_> {
    const SIGN: f64 = 1.0;

    #[inline(always)]
    fn form<S: Simd, const T: usize>(
        &mut self,
        simd: S,
        first: usize,
        len: usize,
    ) -> [Lanes<S>; T] {
        let rows = S::as_mut_simd_f64s(self.rows).0;
        let mut carried = load::<S, T>(simd, &rows[first..]);
        let mut start = first;
        for rotation in self.rotations {
            let (upper, lower) = rows[start..].split_at_mut(len);
            for ((carried, upper), &lower) in
                carried.iter_mut().zip(&mut upper[..T]).zip(&lower[..T])
            {
                let rotated = rotation.of_lanes(*carried, Lanes::new(simd, lower));
                (*upper, *carried) = (rotated.0.register(), rotated.1);
            }
            start += len;
        }
        carried
    }
}

#[inline(always)]
fn load<S: Simd, const T: usize>(simd: S, registers: &[S::f64s]) -> [Lanes<S>; T] {
    let mut loaded = [Lanes::splat(simd, 0.0); T];
    for (loaded, &register) in loaded.iter_mut().zip(&registers[..T]) {
        *loaded = Lanes::new(simd, register);
    }
    loaded
}

/// Appends a row to QᵀU, and returns the column that would enter next, if asked.
#[pulp::with_simd(join = arch())]
#[inline(always)]
pub(super) fn join_with<'a, S: Simd>(
    simd: S,
    row: Joining<'a>,
    coordinate: f64,
    columns: Columns<'a>,
) -> Option<usize> {
    pass(simd, row, coordinate, columns)
}

/// Rotates the rows of QᵀU, gives up the last, and returns the column that would enter next, if asked.
#[pulp::with_simd(leave = arch())]
#[inline(always)]
pub(super) fn leave_with<'a, S: Simd>(
    simd: S,
    row: Leaving<'a>,
    coordinate: f64,
    columns: Columns<'a>,
) -> Option<usize> {
    pass(simd, row, coordinate, columns)
}

/// Returns the column that would enter next, given `descent` and the squared distances. `bounds` are
/// x with its lower and upper bounds, unless those are 0 and ∞.
#[pulp::with_simd(choose = arch())]
#[inline(always)]
pub(super) fn choose_with<'a, S: Simd>(
    simd: S,
    columns: [&'a [f64]; 2],
    least_violation: f64,
    bounds: Option<[&'a [f64]; 3]>,
) -> Option<usize> {
    let (descent, distances) = (S::as_simd_f64s(columns[0]).0, S::as_simd_f64s(columns[1]).0);
    let least_violation = Lanes::splat(simd, least_violation);
    let mut best = Best::new(simd);
    for (k, (&descent, &distance)) in descent.iter().zip(distances).enumerate() {
        let descent = Lanes::new(simd, descent);
        let mut violates = descent.gt(least_violation);
        if let Some([x, lower, upper]) = bounds {
            let start = k * S::F64_LANES;
            let x = Lanes::load(simd, &x[start..]);
            violates = (violates & Lanes::load(simd, &upper[start..]).gt(x))
                | ((-descent).gt(least_violation) & x.gt(Lanes::load(simd, &lower[start..])));
        }
        best.compare(descent, Lanes::new(simd, distance), violates);
    }
    best.column()
}

/// The best column that each lane has seen so far.
struct Best<S: Simd> {
    gain: Lanes<S>,
    column: Lanes<S>,
    /// The columns that the lanes will see next.
    next: Lanes<S>,
}

impl<S: Simd> Best<S> {
    #[inline(always)]
    fn new(simd: S) -> Self {
        const POSITIONS: [f64; MOST_LANES] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
        let zero = Lanes::splat(simd, 0.0);
        Self { gain: zero, column: zero, next: Lanes::load(simd, &POSITIONS) }
    }

    /// Considers the next columns, of which those that `violate` the KKT conditions may enter.
    #[inline(always)]
    fn compare(&mut self, descent: Lanes<S>, distance: Lanes<S>, violate: Mask<S>) {
        let is_eligible = violate & distance.gt(distance.constant(LEAST_PIVOT));
        let gain = is_eligible.keep(descent * descent) / (distance + distance.constant(DAMPING));
        self.column = gain.gt(self.gain).select(self.next, self.column);
        self.gain = gain.max(self.gain);
        self.next = self.next + gain.constant(S::F64_LANES as f64);
    }

    /// The first of the columns with the greatest gain, if that is positive.
    #[inline(always)]
    fn column(self) -> Option<usize> {
        let gain = self.gain.largest();
        let first =
            self.gain.constant(gain).le(self.gain).select(self.column, self.next).smallest();
        // The conversion to a signed integer is a single instruction.
        (gain > 0.0).then_some(first as isize as usize)
    }
}

/// Goes over the columns in tiles, which are as wide as the registers allow.
#[inline(always)]
fn pass<S: Simd, R: Row>(
    simd: S,
    mut row: R,
    coordinate: f64,
    mut columns: Columns<'_>,
) -> Option<usize> {
    let len = columns.descent.len() / S::F64_LANES;
    let coordinate = Lanes::splat(simd, R::SIGN * coordinate);
    let mut best = Best::new(simd);
    let mut first = 0;
    while first + 8 <= len {
        let tile = row.form::<S, 8>(simd, first, len);
        first = account::<S, R, 8>(simd, tile, first, coordinate, &mut columns, &mut best);
    }
    if first + 4 <= len {
        let tile = row.form::<S, 4>(simd, first, len);
        first = account::<S, R, 4>(simd, tile, first, coordinate, &mut columns, &mut best);
    }
    if first + 2 <= len {
        let tile = row.form::<S, 2>(simd, first, len);
        first = account::<S, R, 2>(simd, tile, first, coordinate, &mut columns, &mut best);
    }
    if first < len {
        let tile = row.form::<S, 1>(simd, first, len);
        account::<S, R, 1>(simd, tile, first, coordinate, &mut columns, &mut best);
    }
    columns.least_violation.and(best.column())
}

/// Applies the `tile` of a row to the columns from register `first` on, and compares them with the
/// `best`. `coordinate` carries the row's sign. Returns the register after the tile.
#[inline(always)]
fn account<S: Simd, R: Row, const T: usize>(
    simd: S,
    tile: [Lanes<S>; T],
    first: usize,
    coordinate: Lanes<S>,
    columns: &mut Columns<'_>,
    best: &mut Best<S>,
) -> usize {
    let all_descent = &mut S::as_mut_simd_f64s(columns.descent).0[first..first + T];
    let all_distances = &mut S::as_mut_simd_f64s(columns.distances).0[first..first + T];
    for k in 0..T {
        let entry = tile[k];
        let descent = Lanes::new(simd, all_descent[k]).plus(coordinate, entry);
        let distance = Lanes::new(simd, all_distances[k]);
        let distance =
            if R::SIGN < 0.0 { distance.minus(entry, entry) } else { distance.plus(entry, entry) };
        (all_descent[k], all_distances[k]) = (descent.register(), distance.register());
        if let Some(least) = columns.least_violation {
            best.compare(descent, distance, descent.gt(descent.constant(least)));
        }
    }
    first + T
}
