//! The limited-memory BFGS model gᵀd + ½dᵀBd of f(x + d) − f(x) (Nocedal, Math. Comp. 35, 1980).
//!
//! B is a diagonal matrix D, updated by the remembered [`pair`]s of a step s and the change y of
//! the gradient. D follows each unknown's own curvature, as far as the set can be projected on to in
//! such a norm. It is kept as its `roots` √Dⱼ, which cannot overflow. A vector is called scaled if
//! it is a step times the roots, or a gradient over them. [`model`] minimises the model on the set.

mod model;
mod pair;

use std::collections::VecDeque;

use self::model::Model;
use self::pair::Pair;
use super::objective::Sample;
use super::region::{Region, difference};
use crate::Result;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::runtime::memory;

/// The steps that the model remembers, for up to so many unknowns.
const PAIRS: [(usize, usize); 3] = [(30, 100), (20, 10_000), (8, usize::MAX)];
/// After this many steps on which f looked separable, its secants are kept as the start of a learnt
/// diagonal.
const TRUSTED: usize = 5;
/// The most that the roots of the diagonal may differ by.
const SPREAD: f64 = 1e30;

/// How the diagonal is found.
#[derive(Clone, Copy, PartialEq)]
enum Diagonal {
    /// The objective supplies it, up to a factor.
    Given,
    /// Dⱼ = yⱼ/sⱼ, since so far each entry of the gradient has risen and fallen with its own unknown.
    /// The function is then taken to be separable, and needs no pairs.
    Secants,
    /// It is updated after each step, by [`Lbfgs::learn`].
    Learnt,
}

pub(crate) struct Lbfgs {
    /// The newest last.
    pairs: VecDeque<Pair>,
    diagonal: Diagonal,
    /// The square roots of the diagonal, as learnt and as the set takes them.
    learnt: Vec<f64>,
    roots: Vec<f64>,
    model: Model,
}

impl Lbfgs {
    /// The first direction is `step` times the gradient. `roots` are those of the Hessian's diagonal.
    pub fn new(step: f64, roots: Option<&[f64]>, n: usize) -> Result<Self> {
        let learnt = match roots {
            Some(roots) => memory::collect(roots.iter().copied())?,
            None => memory::filled(n, step.sqrt().recip())?,
        };
        let diagonal = if roots.is_some() { Diagonal::Given } else { Diagonal::Secants };
        Ok(Self {
            pairs: VecDeque::new(),
            diagonal,
            learnt,
            roots: Vec::new(),
            model: Model::default(),
        })
    }

    /// Forgets the steps, and says whether there were any.
    pub fn forget(&mut self) -> bool {
        !std::mem::take(&mut self.pairs).is_empty()
    }

    /// Lowers the roots to at most `share`·√|gᵀs|/|sⱼ|, after a step s along which f fell. With a
    /// greater Dⱼ, the model would have forbidden that move of unknown j.
    pub fn soften(&mut self, from: &Sample, to: &Sample, share: f64) {
        let numerator = share * (-from.slope_along(from, to)).sqrt();
        if numerator > 0.0 && self.diagonal != Diagonal::Given {
            for (root, (after, before)) in self.learnt.iter_mut().zip(to.x.iter().zip(&from.x)) {
                *root = root.min(numerator / (after - before).abs());
            }
        }
    }

    /// Adds the step between two samples, unless it shows no positive curvature.
    pub fn record(&mut self, from: &Sample, to: &Sample) {
        let mut pair = Pair::default();
        let moved = difference(&to.x, &from.x, &mut pair.s);
        let changed = difference(&to.g, &from.g, &mut pair.y);
        vector::scale(moved.recip(), &mut pair.s);
        vector::scale(changed.recip(), &mut pair.y);
        let cosine = vector::dot(&pair.s, &pair.y);
        let terms: f64 = pair.s.iter().zip(&pair.y).map(|(s, y)| (s * y).abs()).sum();
        if cosine <= 1e3 * EPS * terms || cosine.is_nan() {
            if cosine < 0.0 && self.diagonal == Diagonal::Secants {
                self.diagonal = Diagonal::Learnt;
            }
            // Nothing has limited this step, so the next may be as long, or a hundred times as long
            // if the function is linear along it.
            self.soften(from, to, if changed == 0.0 { 0.1 } else { 1.0 });
            return;
        }
        let root = changed.sqrt() / moved.sqrt();
        vector::scale((root * cosine.sqrt()).recip(), &mut pair.s);
        vector::scale(root / cosine.sqrt(), &mut pair.y);
        if self.diagonal == Diagonal::Secants && !self.take_secants(from, to) {
            self.diagonal = Diagonal::Learnt;
            if self.pairs.len() < TRUSTED {
                self.learnt.fill(root);
            }
        }
        if self.diagonal == Diagonal::Learnt {
            self.learn(&pair);
        }
        let most = PAIRS.iter().find(|(_, n)| to.x.len() <= *n).map_or(1, |(most, _)| *most);
        if self.pairs.len() == most {
            self.pairs.pop_front();
        }
        self.pairs.push_back(pair);
    }

    /// Sets Dⱼ = yⱼ/sⱼ. False, with nothing changed, if the step shows that the unknowns are coupled.
    fn take_secants(&mut self, from: &Sample, to: &Sample) -> bool {
        let rounding = 1e-12 * scaling::largest(&from.g).unwrap_or(0.0);
        let changes = || (0..to.x.len()).map(|j| (to.x[j] - from.x[j], to.g[j] - from.g[j]));
        let follows =
            |(s, y): (f64, f64)| y.abs() <= rounding || (s != 0.0 && (s > 0.0) == (y > 0.0));
        if !changes().all(follows) {
            return false;
        }
        for (root, (s, y)) in self.learnt.iter_mut().zip(changes()) {
            if y.abs() > rounding {
                *root = y.abs().sqrt() / s.abs().sqrt();
            }
        }
        true
    }

    /// Scales D so that yᵀD⁻¹y = sᵀy, and replaces it by the diagonal of its BFGS update, Dⱼ −
    /// (Dⱼsⱼ)²/sᵀDs + yⱼ²/sᵀy (Gilbert and Lemaréchal, Math. Program. 45, 1989).
    fn learn(&mut self, pair: &Pair) {
        vector::scale(pair.change_norm(&self.learnt), &mut self.learnt);

        let length = pair.step_norm(&self.learnt);
        for ((root, s), y) in self.learnt.iter_mut().zip(&pair.s).zip(&pair.y) {
            let kept = (1.0 - (s * *root / length).powi(2)).max(0.0);
            *root *= (kept + (y / *root).powi(2)).max(1e-4).sqrt();
        }
    }

    /// Sets the roots of D in a form that the set takes, and says whether B needs the pairs too.
    fn choose_roots(&mut self, region: &Region<'_>) -> Result<bool> {
        let floor = scaling::largest(&self.learnt).unwrap_or(f64::MAX) / SPREAD;
        self.learnt.iter_mut().for_each(|root| *root = root.max(floor).min(f64::MAX));
        memory::copy(&self.learnt, &mut self.roots)?;
        region.fit_roots(&mut self.roots);
        if self.diagonal == Diagonal::Secants && region.takes_weights {
            return Ok(false);
        }
        if let Some(pair) = self.pairs.back() {
            vector::scale(pair.change_norm(&self.roots), &mut self.roots);
        }
        Ok(true)
    }

    /// Sets `target` to the model's minimiser x + d on the set, and returns the decrease ½dᵀBd.
    /// `None` if a projection failed.
    pub fn direction(
        &mut self,
        at: &Sample,
        region: &mut Region<'_>,
        target: &mut Vec<f64>,
    ) -> Result<Option<f64>> {
        let first = if self.choose_roots(region)? { 0 } else { self.pairs.len() };
        let pairs = &self.pairs.make_contiguous()[first..];
        self.model.minimise(at, (pairs, &self.roots), region, target)
    }
}
