//! The choice of the violated constraint that the dual active-set method adds next.

use super::dual::DualActiveSet;
use super::working_set::{Normals, SignedConstraint};
use crate::Result;
use crate::linalg::dense::products;
use crate::qp::acceptance::beyond;

/// If the normals have more entries than this, a scan of them all leaves a shortlist of violated
/// constraints, from which the next few are chosen (partial pricing).
const LARGE_SCAN: usize = 1 << 11;
/// The share of the worst violation that a constraint on the shortlist must exceed.
const SHORTLIST_SHARE: f64 = 0.4;

impl DualActiveSet {
    /// The constraint to enter next, with its violation.
    pub(super) fn most_violated(
        &mut self,
        normals: Normals<'_>,
        u: &[f64],
        noise: f64,
    ) -> Result<Option<(SignedConstraint, f64)>> {
        if self.set.active.len() == self.step_limits.len() {
            return Ok(None);
        }
        let found = match self.best_of_shortlist(normals, u) {
            None => self.scan(normals, u, noise)?,
            found => found,
        };
        let Some((row, beyond)) = found else { return Ok(None) };
        let [lower, upper] = self.step_limits[row];
        let is_above = lower == f64::NEG_INFINITY
            || (upper < f64::INFINITY && normals.dot(row, u) > lower.midpoint(upper));
        let side = SignedConstraint {
            row,
            sign: if is_above { 1.0 } else { -1.0 },
            is_equality: lower == upper,
        };
        Ok(Some((side, beyond + self.allowed[row])))
    }

    /// The worst of the constraints that the last scan listed, and by how much it is worse than
    /// allowed.
    fn best_of_shortlist(&mut self, normals: Normals<'_>, u: &[f64]) -> Option<(usize, f64)> {
        let Self { shortlist, set, values, step_limits, allowed, .. } = self;
        if shortlist.is_empty() {
            return None;
        }
        let stored = normals.by_row.columns();
        let (of_rows, of_axes) = values[0][..shortlist.len()]
            .split_at_mut(shortlist.partition_point(|&row| row < stored));
        normals.by_row.vectors().dots(|k| shortlist[k], u, of_rows);
        of_axes
            .iter_mut()
            .zip(&shortlist[of_rows.len()..])
            .for_each(|(value, row)| *value = u[row - stored]);
        let mut worst = self.shortlist_threshold;
        let mut found = None;
        let mut kept = 0;
        for k in 0..shortlist.len() {
            let row = shortlist[k];
            let beyond =
                beyond(values[0][k], step_limits[row]) - allowed[row] + set.exclusions[row];
            shortlist[kept] = row;
            kept += usize::from(beyond > 0.0);
            if beyond > worst {
                worst = beyond;
                found = Some(row);
            }
        }
        shortlist.truncate(kept);
        found.map(|row| (row, worst))
    }

    /// Evaluates all constraints at u, and renews the shortlist. Returns the most violated one with
    /// its violation beyond what is allowed, if that exceeds `noise`.
    fn scan(
        &mut self,
        normals: Normals<'_>,
        u: &[f64],
        noise: f64,
    ) -> Result<Option<(usize, f64)>> {
        let (count, stored) = (self.step_limits.len(), normals.by_row.columns());
        let values = &mut self.values[0];
        if normals.by_column.columns() == 0 {
            products::dots(normals.by_row, u, values)?;
        } else {
            let of_rows = &mut values[..normals.by_column.stride()];
            of_rows.fill(0.0);
            let columns = normals.by_column;
            columns.vectors().subtract(columns.columns(), |j| (j, -u[j]), of_rows);
        }
        values[stored..count].copy_from_slice(&u[..count - stored]);
        for ((value, &step_limits), (&allowed, &exclusions)) in values
            .iter_mut()
            .zip(&self.step_limits)
            .zip(self.allowed.iter().zip(&self.set.exclusions))
        {
            *value = beyond(*value, step_limits) - allowed + exclusions;
        }
        let mut worst = noise;
        let mut found = None;
        for (row, &beyond) in values[..count].iter().enumerate() {
            if beyond > worst {
                worst = beyond;
                found = Some(row);
            }
        }
        self.shortlist.clear();
        if normals.by_row.values().len() > LARGE_SCAN {
            self.shortlist_threshold = (SHORTLIST_SHARE * worst).max(noise);
            self.shortlist.extend((0..count).filter(|&row| values[row] > self.shortlist_threshold));
        }
        Ok(found.map(|row| (row, worst)))
    }
}
