//! The choice of a solver for each pair of a group.
//!
//! In up to three dimensions a group of pairs is first solved together, one in each SIMD lane. A
//! pair that is badly scaled or does not converge there goes to the general solver, as does every
//! pair in more dimensions.

use super::general::GeneralSolver;
use super::methods::balls::BallMethod;
use super::methods::spatial::PairGroup;
use super::pair::{PairAnswer, PairSettings};
use super::shape::record::PrincipalAxes;
use crate::Result;
use crate::numerics::lanes::MOST_LANES;

/// The SIMD method does not watch the iteration limit, so it is used only if the limit is at least
/// this, which covers all its Newton steps.
const LEAST_LIMIT_FOR_SIMD: usize = 40;

/// One thread's workspaces for the three solvers.
#[derive(Default)]
pub(crate) struct PairSolvers {
    group: PairGroup,
    pub general: GeneralSolver,
    pub balls: BallMethod,
}

impl PairSolvers {
    /// Solves `len` pairs of dimension `n`, at most `MOST_LANES`, and passes each answer to
    /// `deliver` with the number of its lane. The answer is `None` for a pair that is skipped.
    ///
    /// `records` gives the two stored ellipsoids of a lane for the SIMD method; the record of a
    /// point is its coordinates alone. `frames` gives them for the general solver. It is called
    /// only for lanes that the SIMD method did not solve, and returns `None` to skip the pair.
    #[inline(always)]
    pub fn solve_group<'a>(
        &mut self,
        (len, n, settings): (usize, usize, &PairSettings),
        records: Option<impl Fn(usize) -> [&'a [f64]; 2]>,
        frames: impl Fn(usize) -> Result<Option<[PrincipalAxes<'a>; 2]>>,
        mut deliver: impl FnMut(usize, Option<&PairAnswer<'_>>) -> Result<()>,
    ) -> Result<()> {
        let records = records.filter(|_| n <= 3 && settings.limit >= LEAST_LIMIT_FOR_SIMD);
        if let Some(records) = &records {
            // Spare lanes repeat the last pair.
            (0..MOST_LANES).for_each(|lane| self.group.set(lane, n, records(lane.min(len - 1))));
            self.group.solve(len, settings.question);
        }
        for lane in 0..len {
            let in_lanes = records.is_some() && !self.group.is_badly_scaled(lane);
            if in_lanes && let Some((summary, vectors)) = self.group.answer(lane, settings)? {
                deliver(
                    lane,
                    Some(&PairAnswer {
                        summary,
                        vectors: [&vectors[0][..n], &vectors[1][..n], &vectors[2][..n]],
                    }),
                )?;
            } else {
                let answer = frames(lane)?
                    .map(|frames| self.general.solve(frames, settings, in_lanes))
                    .transpose()?;
                deliver(lane, answer.as_ref())?;
            }
        }
        Ok(())
    }
}
