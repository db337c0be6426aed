//! The iterations of C. Hamaker, "Optimization of a constrained quadratic function": T to maximise
//! and R to minimise, with the extrapolation (7) or the subspace step of its section 3.
//!
//! The paper needs a positive definite matrix; a shift provides one and moves no optimum. Both
//! iterations move in the plane of x and the tangential gradient, and are written that way.

use pulp::Scalar;

use crate::linalg::lanes::jacobi;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::numerics::tolerances::{ATTAINABLE, HALF_PRECISION, LEAST_CURVATURE};
use crate::runtime::interrupt;
use crate::sphere::Acceleration;
use crate::sphere::standard::problem::{Goal, Problem};
use crate::status::Budget;
use crate::{Result, Status};

const MOST_HALVINGS: usize = 40;

/// A unit vector x with Ax, and the tangential gradient Ax + b + λx = slope·direction.
#[derive(Default)]
struct Iterate {
    vectors: Panel,
    multiplier: f64,
    slope: f64,
}

const X: usize = 0;
const PRODUCT: usize = 1;
const DIRECTION: usize = 2;

impl Iterate {
    /// Completes an iterate whose x and product are set.
    fn settle(&mut self, problem: &Problem<'_>) {
        let [x, product, direction] = self.vectors.split();
        direction.copy_from_slice(product);
        vector::axpy(1.0, problem.b, direction);
        self.multiplier = 0.0;
        // Twice, because near the optimum almost all of the gradient is along x.
        for _ in 0..2 {
            let along = vector::dot(x, direction);
            vector::axpy(-along, x, direction);
            self.multiplier -= along;
        }
        self.slope = scaling::normalise(direction);
    }

    /// Completes an iterate whose x is set up to its length.
    fn evaluate(&mut self, problem: &Problem<'_>) -> Result<()> {
        let [x, product] = self.vectors.split();
        scaling::normalise(x);
        problem.apply(x, product)?;
        problem.observe_norm(vector::norm(product));
        self.settle(problem);
        Ok(())
    }

    /// Whether f is lower here than at `other`. The difference is formed from tangential gradients,
    /// since f itself stops changing in floating point long before x does.
    fn improves_on(&self, other: &Self) -> bool {
        let x = &self.vectors[X];
        let y = &other.vectors[X];
        let u = &self.vectors[DIRECTION];
        let v = &other.vectors[DIRECTION];
        let gap = other.multiplier - self.multiplier;
        let terms = (0..x.len()).map(|i| {
            (x[i] - y[i]) * (self.slope * u[i] + other.slope * v[i] + 0.5 * gap * (x[i] - y[i]))
        });
        terms.sum::<f64>() <= 0.0
    }
}

fn combine(out: &mut [f64], terms: &[(f64, &[f64])]) {
    out.fill(0.0);
    terms.iter().for_each(|&(weight, term)| vector::axpy(weight, term, out));
}

#[derive(Default)]
pub(crate) struct Gradient {
    current: Iterate,
    once: Iterate,
    twice: Iterate,
    trial: Iterate,
    /// A·direction for the iterate being mapped; then one more direction and its product.
    scratch: Panel,
}

impl Gradient {
    /// Iterates from `x` until the residual is within `tol`, and leaves Ax in `product`.
    /// `shift` makes the matrix of the paper, A + shift·I or −A + shift·I, positive definite.
    pub fn run(
        &mut self,
        problem: &Problem<'_>,
        shift: f64,
        tol: f64,
        budget: &mut Budget,
        [x, product]: [&mut [f64]; 2],
    ) -> Result<Status> {
        for iterate in [&mut self.current, &mut self.once, &mut self.twice, &mut self.trial] {
            iterate.vectors.reshape(problem.n, 3)?;
        }
        self.scratch.reshape(problem.n, 3)?;
        self.current.vectors[X].copy_from_slice(x);
        self.current.evaluate(problem)?;
        let map = Map { problem, shift };
        let status = loop {
            let linear = vector::dot(&self.current.vectors[X], problem.b);
            let decrease = 0.5 * (linear.abs() + self.current.multiplier.abs());
            let aim = (tol * problem.aim(1.0, decrease)).max(ATTAINABLE * problem.scale(1.0));
            if self.current.slope <= aim {
                break Status::Converged;
            }
            if !budget.spend() {
                break Status::MaxIter;
            }
            interrupt::poll(64 * problem.n + 512)?;
            match problem.settings.acceleration {
                Acceleration::None => self.plain_step(&map)?,
                Acceleration::Extrapolation => self.extrapolate(&map)?,
                Acceleration::Subspace => self.subspace_step(&map)?,
            }
        };
        x.copy_from_slice(&self.current.vectors[X]);
        product.copy_from_slice(&self.current.vectors[PRODUCT]);
        Ok(status)
    }

    fn plain_step(&mut self, map: &Map<'_, '_>) -> Result<()> {
        map.apply(&self.current, &mut self.scratch[0], &mut self.once)?;
        self.once.evaluate(map.problem)?;
        std::mem::swap(&mut self.current, &mut self.once);
        Ok(())
    }

    /// Formula (7). R oscillates, so the ratio takes the sign of d⁰·d¹, which the paper omits.
    fn extrapolate(&mut self, map: &Map<'_, '_>) -> Result<()> {
        let Self { current, once, twice, trial, scratch } = self;
        map.apply(current, &mut scratch[0], once)?;
        map.complete(once)?;
        map.apply(once, &mut scratch[0], twice)?;
        let x0 = &current.vectors[X];
        let x1 = &once.vectors[X];
        let x2 = &twice.vectors[X];
        let [d0, d1] = scratch.split();
        combine(d0, &[(1.0, x1), (-1.0, x0)]);
        combine(d1, &[(1.0, x2), (-1.0, x1)]);
        let r = (vector::norm(d1) / vector::norm(d0)).copysign(vector::dot(d0, d1));
        if r.abs() < 1.0 {
            combine(
                &mut trial.vectors[X],
                &[(1.0, x2), (2.0 * r / (1.0 - r), d1), (-r * r / (1.0 - r), d0)],
            );
            trial.evaluate(map.problem)?;
            if trial.improves_on(current) {
                std::mem::swap(current, trial);
                return Ok(());
            }
        }
        std::mem::swap(current, twice);
        current.evaluate(map.problem)
    }

    /// The optimum over the span of x and its next two iterates. The basis is built from
    /// gradients, which avoids the cancellation between iterates that the paper suffered from.
    fn subspace_step(&mut self, map: &Map<'_, '_>) -> Result<()> {
        let Self { current, once, trial, scratch, .. } = self;
        let problem = map.problem;
        let [turned, third, third_product] = scratch.split();
        let [x, product, direction] = [X, PRODUCT, DIRECTION].map(|k| &current.vectors[k]);
        problem.apply(direction, turned)?;
        map.turn(current, turned, once);
        third.copy_from_slice(&once.vectors[DIRECTION]);
        let mut independent = problem.n > 2;
        for _ in 0..2 {
            for earlier in [x, direction] {
                vector::axpy(-vector::dot(earlier, third), earlier, third);
            }
            independent &= scaling::normalise(third) > HALF_PRECISION;
        }
        problem.apply(third, third_product)?;
        let count = if independent { 3 } else { 2 };
        let basis = [x, direction, third];
        let products = [product, turned, third_product];
        let y = minimise_in_span(&basis[..count], &products[..count], problem.b);
        combine(&mut trial.vectors[X], &[(y[0], x), (y[1], direction), (y[2], third)]);
        std::mem::swap(current, trial);
        current.evaluate(problem)
    }
}

/// The minimiser's coordinates in an orthonormal `basis`.
fn minimise_in_span(basis: &[&[f64]], products: &[&[f64]], b: &[f64]) -> [f64; 3] {
    let n = basis.len();
    let number = |value| Lanes::splat(Scalar, value);
    let mut a = [[number(0.0); 3]; 3];
    let mut vectors = [[number(0.0); 3]; 3];
    for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        a[i][j] = number(vector::dot(basis[i], products[j]));
        a[j][i] = a[i][j];
    }
    let pull: [f64; 3] =
        std::array::from_fn(|i| if i < n { vector::dot(basis[i], b) } else { 0.0 });
    jacobi::diagonalise(Scalar, n, &mut a, &mut vectors);
    let c = vectors.map(|v| number((0..n).map(|i| v[i].largest() * pull[i]).sum()));
    let values = [a[0][0], a[1][1], a[2][2]];
    let mut y = [number(0.0); 3];
    secular::solve(&values[..n], &c[..n], false, usize::MAX, &mut y[..n]);
    std::array::from_fn(|i| (0..n).map(|k| (y[k] * vectors[k][i]).largest()).sum())
}

/// The paper's map: T to maximise, R to minimise.
struct Map<'a, 'b> {
    problem: &'a Problem<'b>,
    shift: f64,
}

impl Map<'_, '_> {
    fn maximises(&self) -> bool {
        self.problem.settings.goal == Goal::Maximum
    }

    /// Sets the x of `to`, and for R its product as well. `turned` is overwritten.
    fn apply(&self, from: &Iterate, turned: &mut [f64], to: &mut Iterate) -> Result<()> {
        if self.maximises() {
            self.t(from, to);
        } else {
            self.problem.apply(&from.vectors[DIRECTION], turned)?;
            self.r(from, turned, to);
        }
        Ok(())
    }

    /// Finishes what [`Self::apply`] began.
    fn complete(&self, iterate: &mut Iterate) -> Result<()> {
        if self.maximises() { iterate.evaluate(self.problem) } else { Ok(()) }
    }

    /// The whole next iterate, given `turned` = A·direction.
    fn turn(&self, from: &Iterate, turned: &[f64], to: &mut Iterate) {
        if self.maximises() {
            let weights = self.t(from, to);
            self.carry_product(from, turned, weights, to);
        } else {
            self.r(from, turned, to);
        }
    }

    /// T(x) = ∇f/‖∇f‖.
    fn t(&self, from: &Iterate, to: &mut Iterate) -> [f64; 2] {
        place(from, self.gradient(from), to)
    }

    /// R(x): a step down the gradient, taken back to the sphere.
    fn r(&self, from: &Iterate, turned: &[f64], to: &mut Iterate) {
        // 1. The step to the least f along the gradient, times the mollifier.
        let [along, across] = self.gradient(from);
        let mut step = self.problem.settings.mollifier / self.curvature(from, turned);
        for _ in 0..MOST_HALVINGS {
            // 2. Normalise.
            let weights = place(from, [1.0 - step * along, -step * across], to);
            self.carry_product(from, turned, weights, to);
            // 3. Halve the mollifier until f falls.
            if to.improves_on(from) {
                break;
            }
            step *= 0.5;
        }
    }

    /// The paper's ∇f as weights of x and the direction.
    fn gradient(&self, from: &Iterate) -> [f64; 2] {
        let sign = self.problem.settings.goal.sign();
        [self.shift - sign * from.multiplier, sign * from.slope]
    }

    /// The curvature of f along its gradient.
    fn curvature(&self, from: &Iterate, turned: &[f64]) -> f64 {
        let [x, product, direction] = [X, PRODUCT, DIRECTION].map(|k| &from.vectors[k]);
        let [along, across] = self.gradient(from);
        let form = along * along * vector::dot(x, product)
            + 2.0 * along * across * vector::dot(x, turned)
            + across * across * vector::dot(direction, turned);
        (form / (along * along + across * across) + self.shift)
            .max(LEAST_CURVATURE * self.problem.scale(1.0))
    }

    /// Completes an iterate that was placed with these weights, without a new product.
    fn carry_product(
        &self,
        from: &Iterate,
        turned: &[f64],
        [along, across]: [f64; 2],
        to: &mut Iterate,
    ) {
        combine(&mut to.vectors[PRODUCT], &[(along, &from.vectors[PRODUCT]), (across, turned)]);
        to.settle(self.problem);
    }
}

/// Sets the x of `to` from weights of x and the direction, and returns them normalised.
fn place(from: &Iterate, [along, across]: [f64; 2], to: &mut Iterate) -> [f64; 2] {
    let length = along.hypot(across);
    let [along, across] = if length > 0.0 { [along / length, across / length] } else { [1.0, 0.0] };
    combine(&mut to.vectors[X], &[(along, &from.vectors[X]), (across, &from.vectors[DIRECTION])]);
    [along, across]
}
