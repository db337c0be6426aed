//! Minimises f(x) = ½xᵀAx + bᵀx over xᵀMx = 1 or xᵀMx ≤ 1, for problems so badly scaled that the
//! other methods cannot verify their answers.
//!
//! The method is Moré and Sorensen's (SIAM J. Sci. Stat. Comput. 4, 1983) on H = A + λM, with the
//! caller's own entries, and with iterative refinement by products in twice the working precision.
//!
//! The gap is not measured against ‖A‖. The rounding error of a Cholesky factorisation is relative
//! to each diagonal entry. So if H can be factorised with its diagonal lowered by that much, the
//! product Ĥ of the factors satisfies H ⪰ Ĥ ≻ 0. Then every feasible x, with r = Hx + b, has
//!
//! f(x) − min f ≤ ½rᵀĤ⁻¹r + ½λ(1 − xᵀMx).
//!
//! This bound must be small relative to the *decrease* ½|bᵀx| + ½|λ|xᵀMx. The *pole* is the largest
//! λ at which H is singular. This file searches for λ, and [`linear_algebra`] does the linear
//! algebra at one λ.

mod linear_algebra;

use crate::linalg::{random, scaling, vector};
use crate::numerics::more_sorensen::{Interval, LeastEigenvalue, Length, Trial};
use crate::numerics::tolerances::{EPS, LEAST_MAGNITUDE, SOLVE_ROUNDING, WIDEST_RATIO};
use crate::runtime::memory;
use crate::sphere::gap::Gap;
use crate::sphere::standard::pencil::Pencil;
use crate::sphere::standard::problem::{Evaluation, Goal, MethodReport, Settings, is_singular};
use crate::sphere::standard::units::{SphereArguments, SphereOutput};
use crate::status::Budget;
use crate::{Result, Status};

/// The distance of λ from the pole that is aimed for in the hard case, relative to the decrease.
const POLE_DISTANCE: f64 = 1e-13;
/// A counts as semidefinite if it can be factorised with its diagonal raised by this multiple of
/// the factorisation's rounding error.
const SEMIDEFINITE_ALLOWANCE: f64 = 4.0;

/// Solves one problem of a batch again, starting from its unverified answer in `output`, and
/// overwrites that answer.
pub(crate) fn solve_again(
    pencil: &mut Pencil,
    data: &SphereArguments<'_>,
    item: usize,
    (output, slot): (&mut SphereOutput<'_>, usize),
) -> Result<()> {
    let settings = &data.settings;
    let mut b = memory::zeros(pencil.scales.len())?;
    let rescale = |v: &mut [f64]| v.iter_mut().zip(&pencil.scales).for_each(|(v, s)| *v *= s);
    let Some(units) = data.read(item, pencil.exponents, rescale, &mut b, (output, slot))? else {
        return Ok(());
    };
    let earlier = output.earlier(slot, units, settings, &pencil.scales)?;
    let mut budget = Budget::outermost(settings.limit).with_used(earlier.iterations);
    let mut search = RefinedSearch::new(pencil, &b, settings)?;
    let (evaluation, x) =
        search.run(earlier.x, earlier.multiplier, earlier.on_boundary, &mut budget)?;
    let products = search.products;
    for ((out, x), scale) in output.x.row(slot).iter_mut().zip(x).zip(&pencil.scales) {
        *out = x * scale;
    }
    output.finish(slot, units, settings, &evaluation, (budget.used, earlier.matvecs + products));
    Ok(())
}

/// A feasible point x with a multiplier λ, and the bound on its optimality gap.
struct Candidate {
    x: Vec<f64>,
    multiplier: f64,
    on_boundary: bool,
    /// f(x).
    value: f64,
    /// ½|bᵀx| + ½|λ|xᵀMx.
    decrease: f64,
    /// The part of the bound on f(x) − min f that a better λ can reduce. It is infinite if H was
    /// not shown to be definite.
    gap: f64,
    /// The part of that bound that is due to rounding errors: 8ε|x|ᵀ(|Ax| + |b|), plus
    /// ½|λ(1 − xᵀMx)| on the sphere.
    rounding: f64,
    /// ‖r‖/(‖A‖‖x‖ + ‖b‖), with ‖A‖ + |λ| for ‖A‖ if there is a metric.
    optimality: f64,
    /// An estimate from above of the least eigenvalue of H.
    least: f64,
}

impl Candidate {
    /// The bound on f(x) − min f, relative to the decrease.
    fn error(&self) -> f64 {
        let error = self.gap + self.rounding;
        if error == 0.0 { 0.0 } else { error / self.decrease }
    }

    /// Whether gap + rounding ≤ max(`tol`, 1e-8)·decrease and optimality ≤ `tol`.
    fn passes(&self, settings: &Settings) -> bool {
        self.error() <= settings.value_tol() && self.optimality <= settings.tol
    }
}

/// One problem, and the workspace of the search for its multiplier.
struct RefinedSearch<'a> {
    pencil: &'a mut Pencil,
    b: &'a [f64],
    settings: &'a Settings,
    /// The fraction of each diagonal entry that covers the rounding error of a factorisation. It is
    /// (4 + √k)ε, for inner products of k terms.
    margin: f64,
    /// Ax for the x that was last multiplied.
    product: Vec<f64>,
    /// Mx for the same x.
    metric_product: Vec<f64>,
    /// r = Hx + b.
    residual: Vec<f64>,
    /// Ĥ⁻¹r.
    correction: Vec<f64>,
    /// The estimate of the lowest eigenvector of the pencil.
    lowest: Vec<f64>,
    /// The number of products so far.
    products: usize,
}

impl<'a> RefinedSearch<'a> {
    fn new(pencil: &'a mut Pencil, b: &'a [f64], settings: &'a Settings) -> Result<Self> {
        let n = b.len();
        let mut lowest = memory::zeros(n)?;
        random::direction(1, &mut lowest);
        Ok(Self {
            margin: (4 + pencil.inner_product_length().isqrt()) as f64 * EPS,
            pencil,
            b,
            settings,
            product: memory::zeros(n)?,
            metric_product: memory::zeros(n)?,
            residual: memory::zeros(n)?,
            correction: memory::zeros(n)?,
            lowest,
            products: 0,
        })
    }

    fn is_ball(&self) -> bool {
        self.settings.goal == Goal::Ball
    }

    /// Solves the problem, given the `x` and `multiplier` of an earlier method. Returns the earlier
    /// point unless a verified one is found, or one whose value is lower by more than rounding.
    fn run(
        &mut self,
        x: Vec<f64>,
        multiplier: f64,
        on_boundary: bool,
        budget: &mut Budget,
    ) -> Result<(Evaluation, Vec<f64>)> {
        let earlier = self.evaluate(x, multiplier, on_boundary, false)?;
        let found = match self.solve_homogeneous(budget)? {
            Some(point) => Some(point),
            None => self.search(&earlier, budget)?,
        };
        let found = match found {
            Some(point) if point.passes(self.settings) => Some(point),
            unproved => self.solve_consistent(&earlier, budget)?.or(unproved),
        };
        let status = match &found {
            Some(point) if point.passes(self.settings) => Status::Converged,
            _ if budget.used == budget.limit => Status::MaxIter,
            _ => Status::Stalled,
        };
        let point = match found {
            Some(point) if status.converged() => point,
            Some(point)
                if point.value + self.rounding_error(&point.x, point.multiplier)
                    < earlier.value =>
            {
                point
            }
            Some(point) => {
                let gap = (point.gap + earlier.value - point.value).max(0.0);
                Candidate { gap, ..earlier }
            }
            None => earlier,
        };
        Ok((self.to_evaluation(&point, status), point.x))
    }

    /// Converts the final point to the form in which every method reports.
    fn to_evaluation(&self, point: &Candidate, status: Status) -> Evaluation {
        let b_norm = scaling::norm(self.b);
        let singular = is_singular(point.least, self.pencil.norm, b_norm, point.decrease);
        let shortfall = if status.converged() { 0.0 } else { point.error().min(f64::MAX) };
        Evaluation {
            report: MethodReport {
                on_boundary: point.on_boundary,
                certified: true,
                ..MethodReport::boundary(status)
            },
            multiplier: point.multiplier,
            hard_case: point.on_boundary && singular,
            scaled_value: point.value,
            length: 1.0,
            optimality: point.optimality.max(shortfall),
            gap: Gap {
                decrease: point.decrease,
                residual: 0.0,
                max_distance: 0.0,
                residual_rounding: 0.0,
                eigenvalue_rounding: 0.0,
            },
        }
    }

    /// Handles b = 0 with a semidefinite A, where min f = 0 in a ball or if A is singular. The
    /// decrease is then zero, and no relative test can pass. So a matrix that is semidefinite to
    /// within the rounding of its entries counts as semidefinite. Returns x = 0 for a ball and a
    /// null vector for a sphere, or `None` if this is not the case at hand.
    fn solve_homogeneous(&mut self, budget: &mut Budget) -> Result<Option<Candidate>> {
        // The tiny multiplier gives a positive pivot to a row of zeros.
        let semidefinite = self.b.iter().all(|&b| b == 0.0)
            && budget.spend()
            && self.pencil.factorise(WIDEST_RATIO.recip(), SEMIDEFINITE_ALLOWANCE * self.margin)?;
        if !semidefinite {
            return Ok(None);
        }
        let mut x = memory::zeros(self.b.len())?;
        if !self.is_ball() {
            self.inverse_iteration(0.0)?;
            x.copy_from_slice(&self.lowest);
        }
        let point = self.evaluate(x, 0.0, !self.is_ball(), false)?;
        let is_zero = point.value.abs()
            <= SEMIDEFINITE_ALLOWANCE * self.rounding_error(&point.x, 0.0) + WIDEST_RATIO.recip();
        Ok(is_zero.then_some(Candidate { gap: 0.0, rounding: 0.0, least: 0.0, ..point }))
    }

    /// Handles a semidefinite A for which Ax = −b has a solution inside the ball, as in a
    /// rank-deficient Gauss–Newton step. That x is the minimiser for entries within a few rounding
    /// errors of those given. Returns the `earlier` point if its value is as low, and otherwise x
    /// if the constraint is a ball. Returns `None` if this is not the case at hand.
    fn solve_consistent(
        &mut self,
        earlier: &Candidate,
        budget: &mut Budget,
    ) -> Result<Option<Candidate>> {
        const ROUNDS: usize = 3;
        if !budget.spend()
            || !self.pencil.factorise(WIDEST_RATIO.recip(), SEMIDEFINITE_ALLOWANCE * self.margin)?
        {
            return Ok(None);
        }
        let mut x = memory::zeros(self.b.len())?;
        self.residual.copy_from_slice(self.b);
        for _ in 0..ROUNDS {
            self.energy()?;
            vector::axpy(-1.0, &self.correction, &mut x);
            self.apply(&x)?;
            self.set_residual(0.0);
        }
        // The residual is the part of b in the null space of A. It must be at the rounding level of
        // b, however large x is. Entry i of both is divided by √Aᵢᵢ for the comparison.
        let root = |i: usize| self.pencil.a.get(i, i).max(0.0).sqrt().max(WIDEST_RATIO.recip());
        let scaled =
            |v: &[f64]| v.iter().enumerate().map(|(i, v)| (v / root(i)).abs()).fold(0.0, f64::max);
        if scaled(&self.residual) > SOLVE_ROUNDING * scaled(self.b) || self.length(&x)? >= 1.0 {
            return Ok(None);
        }
        let inside = self.evaluate(x, 0.0, false, false)?;
        let as_good = earlier.value <= inside.value + self.settings.value_tol() * inside.decrease;
        let point = match (as_good, self.is_ball()) {
            (true, _) => self.evaluate(
                memory::collect(earlier.x.iter().copied())?,
                0.0,
                earlier.on_boundary,
                false,
            )?,
            (false, true) => inside,
            (false, false) => return Ok(None),
        };
        let point = Candidate { gap: 0.0, rounding: 0.0, least: 0.0, ..point };
        Ok(point.passes(self.settings).then_some(point))
    }

    /// Runs Moré and Sorensen's search from the earlier multiplier. Once a point passes, the search
    /// goes on for as long as each step reduces the gap tenfold. Returns the best point among those
    /// for which H was shown to be definite.
    fn search(&mut self, earlier: &Candidate, budget: &mut Budget) -> Result<Option<Candidate>> {
        let a = &self.pencil.a;
        let metric = &self.pencil.metric;
        // H ⪰ 0 needs a nonnegative diagonal, so λ ≥ −Aᵢᵢ/Mᵢᵢ for every i.
        let poles = (0..self.b.len()).map(|i| -a.get(i, i) / metric.get(i, i));
        let lower_bound = if self.is_ball() { 0.0 } else { f64::MIN };
        let below = poles.fold(lower_bound, f64::max);
        // The first increase of λ if H is not definite. It must be positive, since λ = 0 cannot be
        // factorised where A has a row of zeros.
        let step = (0.01 * POLE_DISTANCE * earlier.value.abs()).max(LEAST_MAGNITUDE);
        let step = if earlier.value == 0.0 { EPS * EPS } else { step };
        let mut best: Option<Candidate> = None;
        let interval = Interval::new(below, self.is_ball(), step, 0.0);
        interval.search(earlier.multiplier, budget, |multiplier, _| {
            let Some(x) = self.stationary_point(multiplier)? else { return Ok(Trial::Indefinite) };
            let (point, trial) = self.make_feasible(x, multiplier)?;
            let passed = best.as_ref().is_some_and(|best| best.passes(self.settings));
            let slowed = best.as_ref().is_some_and(|best| point.gap >= 0.1 * best.gap);
            let better = best.as_ref().is_none_or(|best| point.error() <= best.error());
            if point.passes(self.settings) && (!passed || !slowed) || (better && !passed) {
                best = Some(point);
            }
            let exact = best.as_ref().is_some_and(|best| best.gap <= EPS * EPS * best.decrease);
            Ok(if (passed && slowed) || exact { Trial::Accepted } else { trial })
        })?;
        Ok(best)
    }

    /// Makes a feasible point from x = −H⁻¹b, and tells the search on which side of the sphere x
    /// lies.
    fn make_feasible(&mut self, x: Vec<f64>, multiplier: f64) -> Result<(Candidate, Trial)> {
        let norm = self.length(&x)?;
        if self.is_ball() && multiplier == 0.0 && norm <= 1.0 {
            return Ok((self.evaluate(x, 0.0, false, true)?, Trial::Accepted));
        }
        self.correction.copy_from_slice(&self.metric_product);
        vector::scale(norm.recip(), &mut self.correction);
        self.pencil.solve(&mut self.correction)?;
        let length =
            Length { norm, rate: vector::dot(&self.correction, &self.metric_product) / norm };
        if norm > 1.0 {
            return Ok((self.evaluate(x, multiplier, true, true)?, Trial::Outside(length)));
        }
        let (value, change) = self.inverse_iteration(multiplier)?;
        let point = self.complete_short_step(x, norm, multiplier, value)?;
        let rounding = self.rounding_error(&self.lowest, multiplier) + change;
        let clearance = (POLE_DISTANCE * point.decrease + 4.0 * rounding).max(LEAST_MAGNITUDE);
        let least = LeastEigenvalue { value, clearance, is_final: change == 0.0 };
        Ok((point, Trial::Inside(length, least)))
    }

    /// Makes a feasible point from an x whose norm `length` is at most 1. The candidates are x plus
    /// a multiple of the lowest eigenvector, x scaled to the sphere, and for a ball x itself; they
    /// are compared by their gaps. `least` is the least eigenvalue of H, and `metric_product` must
    /// hold M times its eigenvector.
    fn complete_short_step(
        &mut self,
        x: Vec<f64>,
        length: f64,
        multiplier: f64,
        least: f64,
    ) -> Result<Candidate> {
        let along = vector::dot(&x, &self.metric_product);
        let deficit = (1.0 - length) * (1.0 + length);
        let root = (along * along + deficit).sqrt();
        let step = if deficit > 0.0 { deficit / (along + root.copysign(along)) } else { 0.0 };
        let mut moved = memory::collect(x.iter().copied())?;
        vector::axpy(step, &self.lowest, &mut moved);
        let mut best = self.evaluate(moved, multiplier, true, true)?;
        if length > 0.5 {
            let scaled =
                self.evaluate(memory::collect(x.iter().copied())?, multiplier, true, true)?;
            best = if scaled.gap < best.gap { scaled } else { best };
        }
        // If only rounding keeps λ from zero, the interior point is preferred.
        if self.is_ball() && multiplier <= 2.0 * least {
            let inside = self.evaluate(x, multiplier, false, true)?;
            if inside.passes(self.settings) && inside.gap <= 100.0 * best.gap
                || inside.gap < best.gap
            {
                return Ok(Candidate { multiplier: 0.0, ..inside });
            }
        }
        Ok(Candidate { least, ..best })
    }
}
