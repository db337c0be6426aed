//! The last resort, for a problem too stiff for the tests of the other methods: Moré and Sorensen's
//! search on the caller's own entries, with products in twice the precision.
//!
//! Nothing here is measured against ‖A‖. The rounding of a Cholesky factorisation is relative to
//! each diagonal entry, so one that succeeds with the diagonal lowered by that much, Ĥ, proves that
//! H = A + λM ⪰ Ĥ. Then a feasible x with r = Hx + b is within ½rᵀĤ⁻¹r + ½λ(1 − xᵀMx) of the best.

use crate::linalg::{random, scaling, vector};
use crate::numerics::more_sorensen::{Interval, LeastEigenvalue, Length, Trial};
use crate::numerics::tolerances::{ATTAINABLE, EPS, LEAST_MAGNITUDE, SOLVE_ROUNDING, WIDEST_RATIO};
use crate::runtime::memory;
use crate::sphere::gap::Gap;
use crate::sphere::standard::pencil::Pencil;
use crate::sphere::standard::problem::{Claim, Goal, Settings, Verdict, is_singular};
use crate::sphere::standard::units::{Data, Output};
use crate::status::Budget;
use crate::{Result, Status};

const MOST_REFINEMENTS: usize = 30;
const INVERSE_ITERATIONS: usize = 4;
/// The distance from the pole that is aimed for in the hard case, as a share of the decrease.
const NEAR_THE_POLE: f64 = 1e-13;
/// The roundings of its diagonal within which a matrix counts as semidefinite, and the shift for
/// its rows of zeros.
const ALLOWANCE: f64 = 4.0;

/// Solves an item again, whose answer in `output` could not be proved.
pub(crate) fn solve_again(
    pencil: &mut Pencil,
    data: &Data<'_>,
    item: usize,
    (output, slot): (&mut Output<'_>, usize),
) -> Result<()> {
    let settings = &data.settings;
    let mut b = memory::zeros(pencil.scales.len())?;
    let rescale = |v: &mut [f64]| v.iter_mut().zip(&pencil.scales).for_each(|(v, s)| *v *= s);
    let Some(units) = data.read(item, pencil.exponents, rescale, &mut b, (output, slot))? else {
        return Ok(());
    };
    let earlier = output.earlier(slot, units, settings, &pencil.scales)?;
    let mut budget = Budget::outermost(settings.limit).with_used(earlier.iterations);
    let mut search = Search::new(pencil, &b, settings)?;
    let (verdict, x) =
        search.run(earlier.x, earlier.multiplier, earlier.on_boundary, &mut budget)?;
    let products = search.products;
    for ((out, x), scale) in output.x.row(slot).iter_mut().zip(x).zip(&pencil.scales) {
        *out = x * scale;
    }
    output.finish(slot, units, settings, &verdict, (budget.used, earlier.matvecs + products));
    Ok(())
}

/// A feasible point, and what was measured of it.
struct Point {
    x: Vec<f64>,
    multiplier: f64,
    on_boundary: bool,
    value: f64,
    decrease: f64,
    /// The part of the error that the search can lower, and the part that is rounding.
    gap: f64,
    rounding: f64,
    optimality: f64,
    /// An estimate from above of the least eigenvalue of H.
    least: f64,
}

impl Point {
    fn error(&self) -> f64 {
        let error = self.gap + self.rounding;
        if error == 0.0 { 0.0 } else { error / self.decrease }
    }

    fn passes(&self, settings: &Settings) -> bool {
        self.error() <= settings.value_tol() && self.optimality <= settings.tol
    }
}

struct Search<'a> {
    pencil: &'a mut Pencil,
    b: &'a [f64],
    settings: &'a Settings,
    /// The share of each diagonal entry that outweighs the rounding of a factorisation.
    margin: f64,
    /// Ax and Mx for the last x.
    product: Vec<f64>,
    weighted: Vec<f64>,
    residual: Vec<f64>,
    correction: Vec<f64>,
    /// The estimate of the lowest eigenvector.
    lowest: Vec<f64>,
    products: usize,
}

impl<'a> Search<'a> {
    fn new(pencil: &'a mut Pencil, b: &'a [f64], settings: &'a Settings) -> Result<Self> {
        let n = b.len();
        let mut lowest = memory::zeros(n)?;
        random::direction(1, &mut lowest);
        Ok(Self {
            margin: (4 + pencil.depth().isqrt()) as f64 * EPS,
            pencil,
            b,
            settings,
            product: memory::zeros(n)?,
            weighted: memory::zeros(n)?,
            residual: memory::zeros(n)?,
            correction: memory::zeros(n)?,
            lowest,
            products: 0,
        })
    }

    fn is_ball(&self) -> bool {
        self.settings.goal == Goal::Ball
    }

    /// Returns the earlier point unless a proved or a clearly better one is found.
    fn run(
        &mut self,
        x: Vec<f64>,
        multiplier: f64,
        on_boundary: bool,
        budget: &mut Budget,
    ) -> Result<(Verdict, Vec<f64>)> {
        let earlier = self.measure(x, multiplier, on_boundary, false)?;
        let found = match self.without_decrease(budget)? {
            Some(point) => Some(point),
            None => self.search(&earlier, budget)?,
        };
        let found = match found {
            Some(point) if point.passes(self.settings) => Some(point),
            unproved => self.in_the_range(&earlier, budget)?.or(unproved),
        };
        let status = match &found {
            Some(point) if point.passes(self.settings) => Status::Converged,
            _ if budget.used == budget.limit => Status::MaxIter,
            _ => Status::Stalled,
        };
        let point = match found {
            Some(point) if status.converged() => point,
            Some(point) if point.value + self.blur(&point.x, point.multiplier) < earlier.value => {
                point
            }
            Some(point) => {
                let gap = (point.gap + earlier.value - point.value).max(0.0);
                Point { gap, ..earlier }
            }
            None => earlier,
        };
        Ok((self.verdict(&point, status), point.x))
    }

    fn verdict(&self, point: &Point, status: Status) -> Verdict {
        let b_norm = scaling::norm(self.b);
        let singular = is_singular(point.least, self.pencil.norm, b_norm, point.decrease);
        let shortfall = if status.converged() { 0.0 } else { point.error().min(f64::MAX) };
        Verdict {
            claim: Claim {
                on_boundary: point.on_boundary,
                certified: true,
                ..Claim::boundary(status)
            },
            multiplier: point.multiplier,
            hard_case: point.on_boundary && singular,
            curvature: point.value,
            length: 1.0,
            optimality: point.optimality.max(shortfall),
            gap: Gap {
                decrease: point.decrease,
                residual: 0.0,
                reach: 0.0,
                hidden: 0.0,
                blur: 0.0,
            },
        }
    }

    /// With b = 0 and A singular the best value is zero, and no share of it covers any rounding.
    /// Then a matrix that is semidefinite to the rounding of its entries counts as semidefinite.
    fn without_decrease(&mut self, budget: &mut Budget) -> Result<Option<Point>> {
        let semidefinite = self.b.iter().all(|&b| b == 0.0)
            && budget.spend()
            && self.pencil.factorise(WIDEST_RATIO.recip(), ALLOWANCE * self.margin)?;
        if !semidefinite {
            return Ok(None);
        }
        let mut x = memory::zeros(self.b.len())?;
        if !self.is_ball() {
            self.inverse_iteration(0.0)?;
            x.copy_from_slice(&self.lowest);
        }
        let point = self.measure(x, 0.0, !self.is_ball(), false)?;
        let is_zero =
            point.value.abs() <= ALLOWANCE * self.blur(&point.x, 0.0) + WIDEST_RATIO.recip();
        Ok(is_zero.then_some(Point { gap: 0.0, rounding: 0.0, least: 0.0, ..point }))
    }

    /// The same allowance where Ax = −b has a solution inside, as in a rank-deficient Gauss–Newton
    /// step: that x is the optimum for entries within a few roundings of those given.
    fn in_the_range(&mut self, earlier: &Point, budget: &mut Budget) -> Result<Option<Point>> {
        const ROUNDS: usize = 3;
        if !budget.spend()
            || !self.pencil.factorise(WIDEST_RATIO.recip(), ALLOWANCE * self.margin)?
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
        // What is left of b along the null space must be its rounding, whatever the size of x.
        let root = |i: usize| self.pencil.a.get(i, i).max(0.0).sqrt().max(WIDEST_RATIO.recip());
        let scaled =
            |v: &[f64]| v.iter().enumerate().map(|(i, v)| (v / root(i)).abs()).fold(0.0, f64::max);
        if scaled(&self.residual) > SOLVE_ROUNDING * scaled(self.b) || self.length(&x)? >= 1.0 {
            return Ok(None);
        }
        let inside = self.measure(x, 0.0, false, false)?;
        let as_good = earlier.value <= inside.value + self.settings.value_tol() * inside.decrease;
        let point = match (as_good, self.is_ball()) {
            (true, _) => self.measure(
                memory::collect(earlier.x.iter().copied())?,
                0.0,
                earlier.on_boundary,
                false,
            )?,
            (false, true) => inside,
            (false, false) => return Ok(None),
        };
        let point = Point { gap: 0.0, rounding: 0.0, least: 0.0, ..point };
        Ok(point.passes(self.settings).then_some(point))
    }

    /// Returns the point with the least error of those that had a proof.
    fn search(&mut self, earlier: &Point, budget: &mut Budget) -> Result<Option<Point>> {
        let a = &self.pencil.a;
        let metric = &self.pencil.metric;
        let poles = (0..self.b.len()).map(|i| -a.get(i, i) / metric.get(i, i));
        let floor = if self.is_ball() { 0.0 } else { f64::MIN };
        let below = poles.fold(floor, f64::max);
        let step = (0.01 * NEAR_THE_POLE * earlier.value.abs()).max(LEAST_MAGNITUDE);
        let step = if earlier.value == 0.0 { EPS * EPS } else { step };
        let mut best: Option<Point> = None;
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

    /// Makes a feasible point of the stationary `x`, and says on which side of the sphere x was.
    fn make_feasible(&mut self, x: Vec<f64>, multiplier: f64) -> Result<(Point, Trial)> {
        let norm = self.length(&x)?;
        if self.is_ball() && multiplier == 0.0 && norm <= 1.0 {
            return Ok((self.measure(x, 0.0, false, true)?, Trial::Accepted));
        }
        self.correction.copy_from_slice(&self.weighted);
        vector::scale(norm.recip(), &mut self.correction);
        self.pencil.solve(&mut self.correction)?;
        let length = Length { norm, rate: vector::dot(&self.correction, &self.weighted) / norm };
        if norm > 1.0 {
            return Ok((self.measure(x, multiplier, true, true)?, Trial::Outside(length)));
        }
        let (value, change) = self.inverse_iteration(multiplier)?;
        let point = self.reach_the_sphere(x, norm, multiplier, value)?;
        let rounding = self.blur(&self.lowest, multiplier) + change;
        let clearance = (NEAR_THE_POLE * point.decrease + 4.0 * rounding).max(LEAST_MAGNITUDE);
        let least = LeastEigenvalue { value, clearance, is_final: change == 0.0 };
        Ok((point, Trial::Inside(length, least)))
    }

    /// The best of three: x inside a ball, x scaled to the sphere, or x plus the lowest eigenvector.
    fn reach_the_sphere(
        &mut self,
        x: Vec<f64>,
        length: f64,
        multiplier: f64,
        least: f64,
    ) -> Result<Point> {
        let along = vector::dot(&x, &self.weighted);
        let missing = (1.0 - length) * (1.0 + length);
        let root = (along * along + missing).sqrt();
        let step = if missing > 0.0 { missing / (along + root.copysign(along)) } else { 0.0 };
        let mut moved = memory::collect(x.iter().copied())?;
        vector::axpy(step, &self.lowest, &mut moved);
        let mut best = self.measure(moved, multiplier, true, true)?;
        if length > 0.5 {
            let scaled =
                self.measure(memory::collect(x.iter().copied())?, multiplier, true, true)?;
            best = if scaled.gap < best.gap { scaled } else { best };
        }
        // A λ that only rounding keeps from zero is no reason to leave for the boundary.
        if self.is_ball() && multiplier <= 2.0 * least {
            let inside = self.measure(x, multiplier, false, true)?;
            if inside.passes(self.settings) && inside.gap <= 100.0 * best.gap
                || inside.gap < best.gap
            {
                return Ok(Point { multiplier: 0.0, ..inside });
            }
        }
        Ok(Point { least, ..best })
    }

    /// −H⁻¹b by iterative refinement. `None` unless H is definite with room to spare.
    fn stationary_point(&mut self, multiplier: f64) -> Result<Option<Vec<f64>>> {
        if !self.pencil.factorise(multiplier, -self.margin)? {
            return Ok(None);
        }
        let mut x = memory::zeros(self.b.len())?;
        self.residual.copy_from_slice(self.b);
        let first = self.energy()?;
        let mut last = first;
        for round in 0..MOST_REFINEMENTS {
            vector::axpy(-1.0, &self.correction, &mut x);
            self.apply(&x)?;
            self.set_residual(multiplier);
            let energy = self.energy()?;
            if energy <= EPS * EPS * first || energy > 0.25 * last || energy.is_nan() {
                let contracted = energy <= 0.25 * first || (round > 0 && energy <= first);
                return Ok(contracted.then_some(x));
            }
            last = energy;
        }
        Ok(Some(x))
    }

    /// Improves `lowest`, and leaves its products. Returns its Rayleigh quotient for H, and how
    /// much that last changed.
    fn inverse_iteration(&mut self, multiplier: f64) -> Result<(f64, f64)> {
        let mut lowest = std::mem::take(&mut self.lowest);
        let mut least = f64::INFINITY;
        let mut change = f64::INFINITY;
        self.apply(&lowest)?;
        for _ in 0..INVERSE_ITERATIONS {
            lowest.copy_from_slice(&self.weighted);
            self.pencil.solve(&mut lowest)?;
            scaling::normalise(&mut lowest);
            let length = self.length(&lowest)?;
            let quotient = vector::dot(&lowest, &self.product) / (length * length) + multiplier;
            for v in [&mut lowest, &mut self.product, &mut self.weighted] {
                vector::scale(length.recip(), v);
            }
            change = (least - quotient).abs();
            least = quotient;
        }
        self.lowest = lowest;
        Ok((least, if change <= ATTAINABLE * multiplier.abs() { 0.0 } else { change }))
    }

    /// Scales x to the sphere if it belongs there. The factors must be those of λ if `proved`.
    fn measure(
        &mut self,
        mut x: Vec<f64>,
        multiplier: f64,
        on_boundary: bool,
        proved: bool,
    ) -> Result<Point> {
        let mut length = self.length(&x)?;
        if on_boundary || length > 1.0 {
            vector::scale(length.recip(), &mut x);
            length = self.length(&x)?;
        }
        let linear = vector::dot(&x, self.b);
        let terms = x.iter().zip(&self.product).zip(self.b);
        let terms: f64 = terms.map(|((x, product), b)| x.abs() * (product.abs() + b.abs())).sum();
        let slack = 0.5 * (multiplier * (1.0 - length) * (1.0 + length)).abs();
        self.set_residual(multiplier);
        let misfit = scaling::norm(&self.residual);
        let norm = self.pencil.norm + if self.pencil.has_metric { multiplier.abs() } else { 0.0 };
        let scale = norm * scaling::norm(&x) + scaling::norm(self.b);
        let energy = if proved { self.energy()? } else { f64::INFINITY };
        Ok(Point {
            multiplier,
            on_boundary,
            value: 0.5 * vector::dot(&x, &self.product) + linear,
            decrease: 0.5 * (linear.abs() + multiplier.abs() * length * length),
            gap: 0.5 * energy + if on_boundary { 0.0 } else { slack },
            rounding: ATTAINABLE * terms + if on_boundary { slack } else { 0.0 },
            optimality: if misfit == 0.0 { 0.0 } else { misfit / scale },
            least: f64::INFINITY,
            x,
        })
    }

    /// By how much the margin changes xᵀHx.
    fn blur(&self, x: &[f64], multiplier: f64) -> f64 {
        let each = x.iter().enumerate().map(|(i, x)| x * x * self.pencil.weight(i, multiplier));
        self.margin * each.sum::<f64>()
    }

    fn apply(&mut self, x: &[f64]) -> Result<()> {
        self.products += 1;
        self.pencil.apply(x, &mut self.product, &mut self.weighted)
    }

    /// √(xᵀMx), leaving the products of x.
    fn length(&mut self, x: &[f64]) -> Result<f64> {
        self.apply(x)?;
        Ok(vector::dot(x, &self.weighted).sqrt())
    }

    /// For the x whose products were left.
    fn set_residual(&mut self, multiplier: f64) {
        self.residual.copy_from_slice(&self.product);
        vector::axpy(1.0, self.b, &mut self.residual);
        vector::axpy(multiplier, &self.weighted, &mut self.residual);
    }

    /// Sets the correction Ĥ⁻¹r, and returns rᵀĤ⁻¹r.
    fn energy(&mut self) -> Result<f64> {
        self.correction.copy_from_slice(&self.residual);
        self.pencil.solve(&mut self.correction)?;
        Ok(vector::dot(&self.residual, &self.correction).abs())
    }
}
