//! A search for a lower value near a point x that a method takes for the minimum.
//!
//! A method's model guesses the curvature of directions in which it has not stepped, and a guess
//! that is too high underestimates how far f can fall. The model here has only measured curvature.
//! With g = ∇f(x), and for x + d in the feasible set, it is
//!
//! m(d) = gᵀd + ½‖Yᵀd‖².
//!
//! Y starts without columns. If m can fall by twice a threshold, a *probe* evaluates f at x + s,
//! for a multiple s of the minimiser d. If f is not lower by the threshold, y/√(sᵀy) becomes a column
//! of Y, where y = ∇f(x + s) − g − YYᵀs. That is the symmetric rank-one update. For a convex
//! quadratic with Hessian H it keeps YYᵀ ⪯ H, so that f can fall by no more than m.
//!
//! m is minimised with the term ‖d‖²/2t added, for growing t. The minimiser is d = P(x − tG) − x,
//! where P projects onto the set, G = g + Yα and α = Yᵀd. Newton's method solves those few
//! equations for α.

use faer::Mat;
use faer::linalg::solvers::Solve;

use crate::Result;
use crate::linalg::{scaling, vector};
use crate::minimize::objective::{CountedObjective, Sample};
use crate::minimize::region::Region;
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{EPS, TOLERANCE};
use crate::runtime::{interrupt, memory};

/// The most probes, and so the greatest rank of Y.
pub(crate) const MOST_PROBES: usize = 20;
/// The most times that one probe is lengthened.
const MOST_LENGTHENINGS: usize = 8;
/// The most Newton steps for one t, and the most trials of one step's length.
const MOST_NEWTON_STEPS: usize = 8;
const MOST_TRIALS: usize = 30;
/// A step that is this share of an unknown's size is far above rounding, and reaches few bounds.
const SHORT_STEP: f64 = 1e-4;

pub(crate) enum Finding {
    /// A point whose value is lower by the threshold.
    Lower(Sample),
    /// m cannot fall by more than a few times `negligible` within a unit distance of x.
    Minimum,
    /// No lower point was found, but not every direction has been ruled out.
    Inconclusive,
}

/// The changes of f that decide a search.
#[derive(Clone, Copy)]
pub(crate) struct Levels {
    /// F, the unit of f: about the smaller of |f| and its fall since the start.
    pub scale: f64,
    /// The fall that refutes x, as a share of F.
    pub threshold: f64,
    /// A slope that changes f by this share of F over an unknown's length needs no probe.
    pub negligible: f64,
}

/// The probes around one point. Outside a [`Sample`] and the points of a [`Step`], each unknown is
/// divided by its length and f by F, so that nothing has units.
pub(crate) struct Probes<'a, 'b> {
    at: &'a Sample,
    region: &'a mut Region<'b>,
    levels: Levels,
    /// The unit of each unknown: a distance over which it changes f by about F or more.
    lengths: &'a [f64],
    /// The weights 1/length² of the projections, up to a factor.
    weights: Vec<f64>,
    /// The larger of |xⱼ| and the distance that unknown j has covered. A probe starts with a step
    /// that is short beside these, so that f is not called far from where it has been.
    sizes: &'a [f64],
    /// The columns of Y.
    columns: Vec<Vec<f64>>,
}

/// The projected gradient step for one α and t.
struct Step {
    alpha: Vec<f64>,
    /// G. It is updated, and never formed from g again, since most of g may cancel.
    gradient: Vec<f64>,
    /// The point x − tG, and its projection x + d.
    outside: Vec<f64>,
    nearest: Vec<f64>,
    d: Vec<f64>,
    /// Yᵀd − α. Half its squared norm bounds how far d is from minimising the model.
    residual: Vec<f64>,
}

impl Step {
    /// ½‖α‖² − Gᵀd. No feasible point within a distance δ of x + d lowers m by more than this plus
    /// δ‖d‖/t.
    fn gain_bound(&self) -> f64 {
        0.5 * vector::dot(&self.alpha, &self.alpha) - vector::dot(&self.gradient, &self.d)
    }
}

impl<'a, 'b> Probes<'a, 'b> {
    pub fn new(
        at: &'a Sample,
        region: &'a mut Region<'b>,
        levels: Levels,
        lengths: &'a [f64],
        sizes: &'a [f64],
    ) -> Result<Self> {
        let least = scaling::least_nonzero(lengths);
        let weights = lengths.iter().map(|length| (least / length).powi(2).max(EPS.powi(4)));
        let weights = memory::collect(weights)?;
        Ok(Self { at, region, levels, lengths, weights, sizes, columns: Vec::new() })
    }

    pub fn run(mut self, objective: &mut CountedObjective<'_>) -> Result<Finding> {
        let Levels { scale, negligible, .. } = self.levels;
        let g = self.scaled_gradient(|j| self.at.g[j])?;
        if scaling::norm(&g) <= negligible {
            return Ok(Finding::Minimum);
        }
        let mut t = SHORT_STEP / scaling::norm(&g);
        let (mut alpha, mut gradient) = (Vec::new(), memory::collect(g.iter().copied())?);
        let mut probed = self.at.copy()?;
        let mut lowest = None;
        let mut probes = 0;
        while t > 0.0 && t * negligible < 1e3 {
            let threshold = self.levels.threshold;
            let Some(step) = self.minimise_model(t, alpha, gradient)? else { break };
            // Along d the model is −θ·slope + ½θ²·curvature.
            let slope = -vector::dot(&g, &step.d);
            let curvature = self.known_curvature(&step.d);
            let best = if curvature > slope.abs() { slope.max(0.0) / curvature } else { 1.0 };
            let mut has_learnt = false;
            if best * (slope - 0.5 * best * curvature) >= 2.0 * threshold {
                probes += 1;
                let share = best.min(4.0 * threshold / slope);
                if probes > MOST_PROBES {
                    break;
                }
                has_learnt = self.probe(objective, &step, slope, share, &mut probed)?;
                let fall = (self.at.f - probed.f) / scale;
                if fall > threshold {
                    // A far longer step is tried next, since one near rounding teaches a method little.
                    self.levels.threshold = 30.0 * fall;
                    lowest = Some(probed.copy()?);
                } else if lowest.is_some() && !has_learnt {
                    break;
                }
            } else if lowest.is_none()
                && step.gain_bound() <= 4.0 * negligible
                && scaling::norm(&step.d) + self.rounding(&step, t) <= t * negligible
            {
                return Ok(Finding::Minimum);
            }
            Step { alpha, gradient, .. } = step;
            if has_learnt {
                alpha.push(0.0);
            } else {
                t *= 30.0;
            }
        }
        Ok(lowest.map_or(Finding::Inconclusive, Finding::Lower))
    }

    /// Evaluates f at x + θd, where `slope` is −gᵀd. θ starts at `share`, or lower so that no unknown
    /// moves by more than `SHORT_STEP` of its size. It grows until f is lower by the threshold, or
    /// sᵀy ≥ ½θ·slope, which gives Y a new column. Says whether there is one, and leaves the last
    /// point in `probed`.
    fn probe(
        &mut self,
        objective: &mut CountedObjective<'_>,
        step: &Step,
        slope: f64,
        share: f64,
        probed: &mut Sample,
    ) -> Result<bool> {
        let (at, end) = (self.at, &step.nearest);
        let safe = (0..end.len()).map(|j| SHORT_STEP * self.sizes[j] / (end[j] - at.x[j]).abs());
        let mut theta = safe.fold(share, f64::min).max(TOLERANCE * share);
        let mut furthest = 1.0;
        for _ in 0..MOST_LENGTHENINGS {
            for (j, x) in probed.x.iter_mut().enumerate() {
                *x = if theta == 1.0 { end[j] } else { at.x[j] + theta * (end[j] - at.x[j]) };
            }
            if !objective.both(probed)? {
                // Most often only the boundary of the set lies outside the function's domain.
                probed.f = f64::INFINITY;
                theta *= 0.5;
                furthest = theta;
                continue;
            }
            if probed.f < at.f - self.levels.threshold * self.levels.scale {
                break;
            }
            // The change y of the gradient over the step s, less the part YYᵀs that is known.
            let s = self.scaled_step(&probed.x, &at.x)?;
            let mut y = self.scaled_gradient(|j| probed.g[j] - at.g[j])?;
            for column in &self.columns {
                vector::axpy(-vector::dot(column, &s), column, &mut y);
            }
            let turn = vector::dot(&s, &y);
            if turn >= 0.5 * theta * slope && turn.is_finite() {
                vector::scale(turn.sqrt().recip(), &mut y);
                self.columns.push(y);
                return Ok(true);
            }
            if theta == furthest {
                break;
            }
            theta = if theta < share { share.min(1e3 * theta) } else { 30.0 * theta }.min(furthest);
        }
        Ok(false)
    }

    /// Newton's method for α, from the last one. `None` if the first projection fails.
    fn minimise_model(
        &mut self,
        t: f64,
        alpha: Vec<f64>,
        gradient: Vec<f64>,
    ) -> Result<Option<Step>> {
        let Some(mut step) = self.step(t, alpha, gradient)? else { return Ok(None) };
        for _ in 0..MOST_NEWTON_STEPS {
            let gap = 0.5 * vector::dot(&step.residual, &step.residual);
            if gap <= 0.1 * step.gain_bound().max(self.levels.threshold) {
                break;
            }
            let change = self.newton_change(t, &step)?;
            match self.search_along(t, &step, &change)? {
                Some(better) => step = better,
                None => break,
            }
        }
        Ok(Some(step))
    }

    /// Solves (I + t·YᵀJY)·δα = Yᵀd − α, where J is the derivative of P. For a polyhedron J = JᵀJ,
    /// and that form is taken since it stays semidefinite when JY comes from differences.
    fn newton_change(&mut self, t: f64, step: &Step) -> Result<Vec<f64>> {
        // The length of a difference is the geometric mean of t‖G‖ and its rounding error.
        let whole_step = t * scaling::norm(&step.gradient);
        let h = (whole_step * (self.rounding(step, t) + EPS * whole_step)).sqrt();
        let k = self.columns.len();
        let mut tangents = Vec::new();
        for i in 0..k {
            let factor = h / scaling::norm(&self.columns[i]);
            let moved = self.displaced(&step.outside, factor, &self.columns[i])?;
            let mut nearest = memory::collect(moved.iter().copied())?;
            self.project(&mut nearest)?;
            let mut tangent = self.scaled_step(&nearest, &step.nearest)?;
            for (j, entry) in tangent.iter_mut().enumerate() {
                // An entry that P leaves alone has an exact derivative.
                let is_free = nearest[j] == moved[j] && step.nearest[j] == step.outside[j];
                *entry = if is_free { self.columns[i][j] } else { *entry / factor };
            }
            tangents.push(tangent);
        }
        let matrix = Mat::from_fn(k, k, |i, j| {
            t * vector::dot(&tangents[i], &tangents[j]) + f64::from(i == j)
        });
        let residual = Mat::from_fn(k, 1, |i, _| step.residual[i]);
        Ok(matrix.partial_piv_lu().solve(&residual).col_as_slice(0).to_vec())
    }

    /// The step for α + θ·δα. The product δαᵀ(Yᵀd − α) is the slope of the concave dual function
    /// along δα, and θ ≤ 1 is chosen near its root.
    fn search_along(&mut self, t: f64, from: &Step, change: &[f64]) -> Result<Option<Step>> {
        let first_slope = vector::dot(change, &from.residual);
        let mut bracket = Bracket::default();
        bracket.record(0.0, first_slope);
        let mut next = (first_slope > 0.0).then_some(1.0);
        for _ in 0..MOST_TRIALS {
            let Some(theta) = next else { break };
            let mut alpha = from.alpha.clone();
            let mut gradient = memory::collect(from.gradient.iter().copied())?;
            vector::axpy(theta, change, &mut alpha);
            for (column, entry) in self.columns.iter().zip(change) {
                vector::axpy(theta * entry, column, &mut gradient);
            }
            let Some(step) = self.step(t, alpha, gradient)? else { break };
            let slope = vector::dot(change, &step.residual);
            if slope.abs() <= 0.5 * first_slope || (slope > 0.0 && theta == 1.0) {
                return Ok(Some(step));
            }
            bracket.record(theta, slope);
            next = bracket.next_point();
        }
        Ok(None)
    }

    /// `None` if the projection fails.
    fn step(&mut self, t: f64, alpha: Vec<f64>, gradient: Vec<f64>) -> Result<Option<Step>> {
        interrupt::poll(8 * gradient.len() * (1 + alpha.len()))?;
        let outside = self.displaced(&self.at.x, -t, &gradient)?;
        let mut nearest = memory::collect(outside.iter().copied())?;
        if !self.project(&mut nearest)? {
            return Ok(None);
        }
        let d = self.scaled_step(&nearest, &self.at.x)?;
        let residual = self.columns.iter().zip(&alpha).map(|(y, a)| vector::dot(y, &d) - a);
        Ok(Some(Step { residual: residual.collect(), alpha, gradient, outside, nearest, d }))
    }

    /// ‖Yᵀd‖².
    fn known_curvature(&self, d: &[f64]) -> f64 {
        self.columns.iter().map(|column| vector::dot(column, d).powi(2)).sum()
    }

    /// A bound on the length of the part of tG that is lost in the rounding of x.
    fn rounding(&self, step: &Step, t: f64) -> f64 {
        let lost =
            |j: usize| (EPS * self.at.x[j].abs() / self.lengths[j]).min(t * step.gradient[j].abs());
        (0..step.d.len()).map(|j| lost(j).powi(2)).sum::<f64>().sqrt()
    }

    fn scaled_gradient(&self, entry: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
        let lengths = self.lengths.iter().enumerate();
        memory::collect(lengths.map(|(j, length)| entry(j) * length / self.levels.scale))
    }

    fn scaled_step(&self, to: &[f64], from: &[f64]) -> Result<Vec<f64>> {
        memory::collect((0..to.len()).map(|j| (to[j] - from[j]) / self.lengths[j]))
    }

    /// The point that is `factor` times a scaled step away from x.
    fn displaced(&self, x: &[f64], factor: f64, step: &[f64]) -> Result<Vec<f64>> {
        memory::collect((0..x.len()).map(|j| x[j] + factor * step[j] * self.lengths[j]))
    }

    fn project(&mut self, x: &mut [f64]) -> Result<bool> {
        let weights = self.region.takes_weights.then_some(&self.weights[..]);
        self.region.project_weighted(x, weights)
    }
}
