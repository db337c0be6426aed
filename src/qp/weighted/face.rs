//! The minimiser of the objective on one face of the polyhedron, by variable elimination (Nocedal
//! and Wright, "Numerical Optimization", section 15.3).
//!
//! Each held row aᵢ·y − sᵢ = 0 eliminates one free variable, which is then *basic*. The other free
//! variables are *superbasic*. Gauss–Jordan elimination gives the *tableau* T, with y_B = −T(y, s),
//! and the directions within the face are Z = (I, −T_S). The step is −Z(ZᵀHZ)⁻¹Zᵀg.
//!
//! The weights enter the elimination only through its pivots: a row eliminates its variable with the
//! largest |aⱼ|/√Hⱼⱼ. In the variables √Hⱼⱼ·yⱼ the entries of T_S are then moderate, so ZᵀHZ is well
//! conditioned however widely the weights differ. An entry of T that has cancelled is set to zero,
//! since a light variable would otherwise take its rounding for a way to move a heavy one.

use super::problem::{Constraints, Objective, Quadratic, Side};
use crate::Result;
use crate::linalg::dense::cholesky;
use crate::linalg::{Panel, ThinQr, vector};
use crate::numerics::tolerances::{CLEAR_PIVOT, SOLVE_ROUNDING, UNIT_ROUNDING};
use crate::runtime::{interrupt, memory};

/// How systems with the scaled ZᵀHZ are solved. T̃ is T_S in the scaled variables.
#[derive(Clone, Copy, Default, PartialEq)]
enum Factor {
    /// H is diagonal, and (I + T̃ᵀT̃)⁻¹ = I − T̃ᵀ(I + T̃T̃ᵀ)⁻¹T̃ needs only a small Cholesky factor.
    #[default]
    Woodbury,
    Cholesky,
    /// The QR factorisation of (√w·Z, √λ·MZ), where ZᵀHZ is too badly conditioned to be formed.
    Orthogonal,
}

/// The factors of one face.
#[derive(Default)]
pub(super) struct Face {
    /// The working set, the weights and the λ that the factors belong to.
    key: (Vec<Side>, Vec<f64>, f64),
    /// The independent held rows, as numbers of constraints. Row k has column n + k of the tableau.
    pub rows: Vec<usize>,
    /// The variable that each row of the tableau eliminates.
    pub basic: Vec<usize>,
    superbasic: Vec<usize>,
    /// T by rows, with a 1 in the column of each row's basic variable.
    tableau: Panel,
    /// The largest magnitude that each entry of the tableau has had.
    peaks: Panel,
    /// 1/√Hⱼⱼ.
    pub scales: Vec<f64>,
    /// T̃ by rows.
    scaled: Panel,
    kind: Factor,
    cholesky: Panel,
    qr: ThinQr,
    /// Scratch with an entry for each column of the tableau, superbasic variable and row.
    by_column: Vec<f64>,
    by_superbasic: Vec<f64>,
    by_row: Vec<f64>,
    coupling: Panel,
}

impl Face {
    /// Discards the factors, which is needed when the constraints change.
    pub fn forget(&mut self) {
        self.key.0.clear();
    }

    /// Factorises the face, unless it is the last one. Held constraints that depend on the others
    /// become `Implied`.
    pub fn factorise(
        &mut self,
        constraints: &Constraints,
        objective: &Objective<'_>,
        sides: &mut [Side],
    ) -> Result<()> {
        let factor = objective.penalty.map_or(0.0, |(_, factor)| factor);
        let has_scales =
            !self.key.0.is_empty() && self.key.2 == factor && self.key.1 == objective.weights;
        if has_scales && self.key.0 == sides {
            return Ok(());
        }
        self.forget();
        let n = constraints.order();
        if !has_scales {
            self.scales.clear();
            let scales = (0..n).map(|j| objective.curvature(j).sqrt().recip());
            memory::extend(&mut self.scales, scales)?;
            memory::copy(objective.weights, &mut self.key.1)?;
            self.key.2 = factor;
        }
        self.eliminate(constraints, sides)?;
        self.scale_tableau(sides)?;
        match objective.penalty {
            None => self.factorise_diagonal()?,
            Some(penalty) if self.factorise_dense(penalty)? => {}
            Some(penalty) => self.factorise_root(objective.weights, penalty)?,
        }
        memory::extend(&mut self.key.0, sides.iter().copied())
    }

    /// Builds the tableau, from the equalities first. A row without a free variable depends on the
    /// working set. An inequality then leaves that set, and an equality makes a bound leave it.
    fn eliminate(&mut self, constraints: &Constraints, sides: &mut [Side]) -> Result<()> {
        let n = constraints.order();
        self.rows.clear();
        memory::extend(&mut self.rows, (n..sides.len()).filter(|&c| sides[c].is_held()))?;
        self.rows.sort_by_key(|&c| !constraints.is_equality(c));
        let most = self.rows.len().min(n + 1);
        self.tableau.reshape(n + most, most)?;
        self.peaks.reshape(n + most, most)?;
        self.basic.clear();
        for position in 0..self.rows.len() {
            let (c, k) = (self.rows[position], self.basic.len());
            self.tableau[k].fill(0.0);
            self.peaks[k].fill(0.0);
            constraints.rows.row_entries(c - n).for_each(|(j, entry)| self.tableau[k][j] = entry);
            self.tableau[k][n + k] = -1.0;
            (0..k).for_each(|i| self.subtract_row(i, k));
            let free = self.best_pivot(k, |j| !sides[j].is_held());
            let pivot = if free.is_none() && constraints.is_equality(c) {
                self.best_pivot(k, |j| !constraints.is_equality(j))
            } else {
                free
            };
            interrupt::poll(4 * (k + 1) * (n + k))?;
            let Some(j) = pivot else {
                sides[c] = if constraints.is_equality(c) { sides[c] } else { Side::Implied };
                continue;
            };
            sides[j] = Side::Free;
            let entry = self.tableau[k][j];
            self.tableau[k].iter_mut().for_each(|value| *value /= entry);
            vector::scale(entry.abs().recip(), &mut self.peaks[k]);
            self.rows[k] = c;
            self.basic.push(j);
            (0..k).for_each(|i| self.subtract_row(k, i));
        }
        self.rows.truncate(self.basic.len());
        Ok(())
    }

    /// The admitted variable with the largest scaled entry in row k, unless all are zero.
    fn best_pivot(&self, k: usize, admits: impl Fn(usize) -> bool) -> Option<usize> {
        let mut best = (None, 0.0);
        for (j, (entry, scale)) in self.tableau[k].iter().zip(&self.scales).enumerate() {
            if entry.abs() * scale > best.1 && admits(j) {
                best = (Some(j), entry.abs() * scale);
            }
        }
        best.0
    }

    /// Eliminates the basic variable of row `source` from row `target`.
    fn subtract_row(&mut self, source: usize, target: usize) {
        let multiple = self.tableau[target][self.basic[source]];
        if multiple != 0.0 {
            let [from, to] = self.tableau.pick([source, target]);
            subtract_multiple(multiple, from, to, &mut self.peaks[target]);
        }
    }

    /// Lists the superbasic variables and sets T̃. A basic variable that none of them moves is
    /// `Implied`.
    fn scale_tableau(&mut self, sides: &mut [Side]) -> Result<()> {
        self.basic.iter().for_each(|&j| sides[j] = Side::Lower);
        self.superbasic.clear();
        let free = (0..self.scales.len()).filter(|&j| !sides[j].is_held());
        memory::extend(&mut self.superbasic, free)?;
        self.superbasic.iter().for_each(|&j| sides[j] = Side::Free);
        self.scaled.reshape(self.superbasic.len(), self.basic.len())?;
        for (i, &basic) in self.basic.iter().enumerate() {
            let (row, root) = (&self.tableau[i], self.scales[basic].recip());
            for (out, &j) in self.scaled[i].iter_mut().zip(&self.superbasic) {
                *out = row[j] * (self.scales[j] * root);
            }
            let moves = self.superbasic.iter().any(|&j| row[j] != 0.0);
            sides[basic] = if moves { Side::Free } else { Side::Implied };
        }
        Ok(())
    }

    /// Factorises I + T̃T̃ᵀ.
    fn factorise_diagonal(&mut self) -> Result<()> {
        let k = self.basic.len();
        self.kind = Factor::Woodbury;
        self.cholesky.reshape(k, k)?;
        for i in 0..k {
            for other in i..k {
                self.cholesky[i][other] = vector::dot(&self.scaled[i], &self.scaled[other]);
            }
            self.cholesky[i][i] += 1.0;
            interrupt::poll(k * self.superbasic.len())?;
        }
        cholesky::factorise(&mut self.cholesky).map(|_| ())
    }

    /// Factorises ZᵀHZ = H_SS − GT̃ − (GT̃)ᵀ, where G = H_SB − ½T̃ᵀH_BB and H is scaled to a unit
    /// diagonal. Says whether it is well enough conditioned for that.
    fn factorise_dense(&mut self, (term, factor): (&Quadratic, f64)) -> Result<bool> {
        let Self { basic, superbasic, scales, scaled, coupling, cholesky: square, .. } = self;
        let entry = |i: usize, j: usize| {
            if i == j { 1.0 } else { (factor * scales[i]) * term.gram[i][j] * scales[j] }
        };
        let s = superbasic.len();
        self.kind = Factor::Cholesky;
        coupling.reshape(s, basic.len())?;
        for (i, &own) in basic.iter().enumerate() {
            coupling[i].iter_mut().zip(&*superbasic).for_each(|(out, &j)| *out = entry(own, j));
            for (k, &other) in basic.iter().enumerate() {
                vector::axpy(-0.5 * entry(own, other), &scaled[k], &mut coupling[i]);
            }
            interrupt::poll(s * basic.len())?;
        }
        square.reshape(s, s)?;
        for (a, &own) in superbasic.iter().enumerate() {
            let lower = &mut square[a][a..s];
            lower.iter_mut().zip(&superbasic[a..]).for_each(|(out, &j)| *out = entry(own, j));
            for i in 0..basic.len() {
                vector::axpy(-scaled[i][a], &coupling[i][a..s], lower);
                vector::axpy(-coupling[i][a], &scaled[i][a..s], lower);
            }
            interrupt::poll(s * (basic.len() + 1))?;
        }
        Ok(cholesky::factorise(square)? && (0..s).all(|a| square[a][a].powi(2) >= CLEAR_PIVOT))
    }

    /// Factorises (√w·Z, √λ·MZ) = QR, so that ZᵀHZ = RᵀR.
    fn factorise_root(&mut self, weights: &[f64], (term, factor): (&Quadratic, f64)) -> Result<()> {
        let Self { basic, superbasic, scales, scaled, qr, .. } = self;
        let (n, height) = (weights.len(), term.root.rows());
        self.kind = Factor::Orthogonal;
        qr.reset(n + height)?;
        for (a, &own) in superbasic.iter().enumerate() {
            qr.stage(|column| {
                column.fill(0.0);
                let others = basic.iter().enumerate().map(|(i, &j)| (j, -scaled[i][a]));
                for (j, rate) in others.chain([(own, 1.0)]) {
                    column[j] = rate * scales[j] * weights[j].sqrt();
                    let multiple = rate * scales[j] * factor.sqrt();
                    vector::axpy(multiple, &term.root[j][..height], &mut column[n..n + height]);
                }
            })?;
            qr.commit();
            interrupt::poll(4 * (n + height) * (a + basic.len()))?;
        }
        Ok(())
    }

    /// Moves y onto the face by changing its held and basic variables. Sets `sizes` to the
    /// magnitudes of the terms that each variable is computed from.
    pub fn place(
        &mut self,
        constraints: &Constraints,
        sides: &[Side],
        y: &mut [f64],
        sizes: &mut [f64],
    ) -> Result<()> {
        let Self { rows, basic, tableau, by_column: known, by_row: residuals, .. } = self;
        let (n, k) = (constraints.order(), rows.len());
        let limit = |c: usize| sides[c].limit(constraints.ranges[c]);
        (0..n).filter(|&j| sides[j].is_held()).for_each(|j| y[j] = limit(j));
        sizes.iter_mut().zip(&y[..n]).for_each(|(size, y)| *size = y.abs());
        memory::copy(&y[..n], known)?;
        memory::extend(known, rows.iter().map(|&c| limit(c)))?;
        basic.iter().for_each(|&j| known[j] = 0.0);
        (0..k).for_each(|i| y[basic[i]] = -vector::dot(&tableau[i][..n + k], known));
        // One step of iterative refinement removes the errors of the tableau.
        memory::resize(residuals, k, 0.0)?;
        for (i, &c) in rows.iter().enumerate() {
            let (value, terms) = constraints.evaluate(c, y);
            residuals[i] = value - limit(c);
            known[n + i] = terms;
        }
        for (i, &j) in basic.iter().enumerate() {
            sizes[j] = vector::dot_magnitudes(&tableau[i][..n + k], known);
            y[j] += vector::dot(&tableau[i][n..n + k], residuals);
        }
        Ok(())
    }

    /// out ← the rate at which a function with this gradient changes with each column of the
    /// tableau, while the basic variables follow. For a held constraint that is its multiplier.
    pub fn reduce(&self, gradient: &[f64], out: &mut Vec<f64>) -> Result<()> {
        reduce(&self.tableau, &self.basic, gradient, out)
    }

    /// out ← the magnitudes of the terms of [`Self::reduce`], given those of the gradient.
    pub fn reduce_terms(&self, terms: &[f64], out: &mut Vec<f64>) -> Result<()> {
        let len = terms.len() + self.rows.len();
        memory::copy(terms, out)?;
        memory::resize(out, len, 0.0)?;
        for (i, &j) in self.basic.iter().enumerate() {
            vector::add_magnitudes(terms[j], &self.tableau[i][..len], out);
        }
        Ok(())
    }

    /// v ← Z(ZᵀHZ)⁻¹Zᵀv.
    pub fn solve(&mut self, v: &mut [f64]) -> Result<()> {
        let Self { superbasic, scales, scaled, by_superbasic: u, by_row: along, .. } = self;
        let (s, k) = (superbasic.len(), self.basic.len());
        reduce(&self.tableau, &self.basic, v, &mut self.by_column)?;
        u.clear();
        memory::extend(u, superbasic.iter().map(|&j| self.by_column[j] * scales[j]))?;
        match self.kind {
            Factor::Woodbury => {
                along.clear();
                memory::extend(along, (0..k).map(|i| vector::dot(&scaled[i][..s], u)))?;
                cholesky::solve(&self.cholesky, along);
                (0..k).for_each(|i| vector::axpy(-along[i], &scaled[i][..s], u));
            }
            Factor::Cholesky => cholesky::solve(&self.cholesky, u),
            Factor::Orthogonal => {
                self.qr.solve_transpose(u);
                self.qr.solve(u);
            }
        }
        v.fill(0.0);
        superbasic.iter().zip(&*u).for_each(|(&j, u)| v[j] = u * scales[j]);
        for (i, &j) in self.basic.iter().enumerate() {
            v[j] = -vector::dot(&scaled[i][..s], u) * scales[j];
        }
        Ok(())
    }

    /// Subtracts a result of [`Self::solve`] from the superbasic variables. One that cancels becomes
    /// zero, and one that nothing ties to another becomes exactly xⱼ.
    pub fn take_step(&self, objective: &Objective<'_>, step: &[f64], y: &mut [f64]) {
        for &j in &self.superbasic {
            let is_alone = objective.penalty.is_none()
                && (0..self.basic.len()).all(|i| self.tableau[i][j] == 0.0);
            let moved = y[j] - step[j];
            let kept = if moved.abs() <= UNIT_ROUNDING * y[j].abs() { 0.0 } else { moved };
            y[j] = if is_alone { objective.point[j] } else { kept };
        }
    }

    /// Given the `changes` that would clip the variables to their bounds, sets to zero those that the
    /// held rows would then work against. For one row and a diagonal H, the others belong on their
    /// bounds (Bitran and Hax, Management Sci. 27, 1981).
    pub fn keep_lasting_changes(&mut self, changes: &mut [f64]) -> Result<()> {
        let Self { superbasic, scales, scaled, by_superbasic: u, by_column: reaction, .. } = self;
        let s = superbasic.len();
        let opposes = |change: f64, reaction: f64| change.signum() * reaction < 0.0;
        u.clear();
        memory::extend(u, superbasic.iter().map(|&j| changes[j] / scales[j]))?;
        memory::refill(reaction, s, 0.0)?;
        for (i, &j) in self.basic.iter().enumerate() {
            let row = &scaled[i][..s];
            let residual = changes[j] / scales[j] + vector::dot(row, u);
            vector::axpy(residual / (1.0 + vector::dot(row, row)), row, reaction);
            changes[j] = if opposes(changes[j], residual) { 0.0 } else { changes[j] };
        }
        for (&j, &reaction) in superbasic.iter().zip(&*reaction) {
            changes[j] = if opposes(changes[j], reaction) { 0.0 } else { changes[j] };
        }
        Ok(())
    }
}

/// out ← (g, 0) − Tᵀg_B.
fn reduce(tableau: &Panel, basic: &[usize], gradient: &[f64], out: &mut Vec<f64>) -> Result<()> {
    let len = gradient.len() + basic.len();
    memory::copy(gradient, out)?;
    memory::resize(out, len, 0.0)?;
    for (i, &j) in basic.iter().enumerate() {
        vector::axpy(-gradient[j], &tableau[i][..len], out);
    }
    Ok(())
}

/// to ← to − multiple·from. An entry that is only the rounding of its peak becomes zero.
#[pulp::with_simd(subtract_multiple = crate::runtime::simd::arch())]
#[inline(always)]
fn subtract_multiple_with<'a, S: pulp::Simd>(
    _simd: S,
    multiple: f64,
    from: &'a [f64],
    to: &'a mut [f64],
    peaks: &'a mut [f64],
) {
    for ((to, from), peak) in to.iter_mut().zip(from).zip(peaks) {
        *peak = if to.abs() > *peak { to.abs() } else { *peak };
        let difference = *to - multiple * from;
        *to = if difference.abs() <= SOLVE_ROUNDING * *peak { 0.0 } else { difference };
    }
}
