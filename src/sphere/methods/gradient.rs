//! Optimises a quadratic on the unit sphere by the iterations of C. Hamaker, "Optimization of a
//! constrained quadratic function".
//!
//! In standard form the problem is to minimise f(x) = ½xᵀAx + bᵀx. The paper needs a positive
//! definite matrix, so it is applied to φ(x) = ±f(x) + ½s‖x‖², where the sign restores the caller's
//! objective. The shift s adds a constant on the sphere, and moves no optimum. With g = ∇φ(x):
//!
//! - T(x) = g/‖g‖ maximises φ.
//! - R(x) = (x − αg)/‖x − αg‖ minimises it. The step α is the *mollifier*, a factor that the caller
//!   chooses, times the step to the minimum of φ along −g.
//!
//! Either is accelerated by the paper's extrapolation (7), or by the subspace step of its third
//! section. Both maps stay in the plane of x and the unit tangential gradient d, so vectors are
//! represented by their radial and tangential coordinates in that plane.

use pulp::Scalar;

use crate::linalg::lanes::jacobi;
use crate::linalg::{Panel, scaling, vector};
use crate::numerics::lanes::Lanes;
use crate::numerics::secular;
use crate::numerics::tolerances::{ATTAINABLE, HALF_PRECISION, LEAST_CURVATURE};
use crate::runtime::interrupt;
use crate::sphere::Acceleration;
use crate::sphere::standard::problem::{Goal, StandardProblem};
use crate::status::Budget;
use crate::{Result, Status};

/// The limit on halving the step of R.
const MOST_HALVINGS: usize = 40;

/// A unit vector x, with the tangential gradient Ax + b + λx = slope·d, where ‖d‖ = 1.
#[derive(Default)]
struct SphereIterate {
    /// Three columns: x, Ax and d.
    vectors: Panel,
    /// λ = −xᵀ(Ax + b), which makes d orthogonal to x.
    multiplier: f64,
    /// The norm of the tangential gradient, which is the residual.
    slope: f64,
}

// The columns of `SphereIterate::vectors`.
const X: usize = 0;
const PRODUCT: usize = 1;
const DIRECTION: usize = 2;

impl SphereIterate {
    /// Computes λ, the slope and d from x and Ax.
    fn set_tangential_gradient(&mut self, problem: &StandardProblem<'_>) {
        let [x, product, direction] = self.vectors.split();
        direction.copy_from_slice(product);
        vector::axpy(1.0, problem.b, direction);
        self.multiplier = 0.0;
        // Orthogonalise twice, because near the optimum almost all of the gradient is along x.
        for _ in 0..2 {
            let radial = vector::dot(x, direction);
            vector::axpy(-radial, x, direction);
            self.multiplier -= radial;
        }
        self.slope = scaling::normalise(direction);
    }

    /// Normalises x, and computes everything else from it with one product.
    fn evaluate(&mut self, problem: &StandardProblem<'_>) -> Result<()> {
        let [x, product] = self.vectors.split();
        scaling::normalise(x);
        problem.apply(x, product)?;
        problem.observe_norm(vector::norm(product));
        self.set_tangential_gradient(problem);
        Ok(())
    }

    /// Whether f(x) ≤ f(y), where y is `other`. Values of f stop changing in floating point long
    /// before x does, so the difference is formed from the tangential gradients t:
    /// 2(f(x) − f(y)) = (x − y)ᵀ(t(x) + t(y)) + ½(λ(y) − λ(x))‖x − y‖².
    fn improves_on(&self, other: &Self) -> bool {
        let x = &self.vectors[X];
        let y = &other.vectors[X];
        let u = &self.vectors[DIRECTION];
        let v = &other.vectors[DIRECTION];
        let multiplier_change = other.multiplier - self.multiplier;
        let terms = (0..x.len()).map(|i| {
            (x[i] - y[i])
                * (self.slope * u[i] + other.slope * v[i] + 0.5 * multiplier_change * (x[i] - y[i]))
        });
        terms.sum::<f64>() <= 0.0
    }
}

/// Writes the linear combination Σ weight·vector of `terms` to `out`.
fn combine(out: &mut [f64], terms: &[(f64, &[f64])]) {
    out.fill(0.0);
    terms.iter().for_each(|&(weight, term)| vector::axpy(weight, term, out));
}

/// The workspace of the method.
#[derive(Default)]
pub(crate) struct GradientMethod {
    current: SphereIterate,
    /// The image of `current` under the map, T or R.
    once: SphereIterate,
    /// The image of `once`.
    twice: SphereIterate,
    /// The accelerated iterate.
    trial: SphereIterate,
    /// Three columns: Ad for the iterate being mapped, a third basis vector, and its product with
    /// A.
    scratch: Panel,
}

impl GradientMethod {
    /// Iterates from `x` until ‖Ax + b + λx‖ ≤ max(`tol`·min(S, 20·D), 8ε·S), where S = ‖A‖ + ‖b‖
    /// and D = ½|bᵀx| + ½|λ|. If b = 0 and D ≤ 8ε·S, the minimum is replaced by S. Leaves the
    /// solution in `x`, and Ax in `product`. `shift` is the s that makes ±A + sI positive definite.
    pub fn run(
        &mut self,
        problem: &StandardProblem<'_>,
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
        let map = IterationMap { problem, shift };
        let status = loop {
            let linear = vector::dot(&self.current.vectors[X], problem.b);
            let decrease = 0.5 * (linear.abs() + self.current.multiplier.abs());
            let residual_tol =
                (tol * problem.residual_scale(1.0, decrease)).max(ATTAINABLE * problem.scale(1.0));
            if self.current.slope <= residual_tol {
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

    /// Applies the map once, without acceleration.
    fn plain_step(&mut self, map: &IterationMap<'_, '_>) -> Result<()> {
        map.apply(&self.current, &mut self.scratch[0], &mut self.once)?;
        self.once.evaluate(map.problem)?;
        std::mem::swap(&mut self.current, &mut self.once);
        Ok(())
    }

    /// Applies the map twice, to get x¹ and x² from x⁰, and extrapolates by the paper's formula
    /// (7): x = x² + (2r·d¹ − r²·d⁰)/(1 − r), where dᵏ = xᵏ⁺¹ − xᵏ and |r| = ‖d¹‖/‖d⁰‖.
    ///
    /// The iterates of R oscillate, so r takes the sign of d⁰·d¹, which the paper omits. If
    /// |r| ≥ 1, or the extrapolated point is worse than x⁰, then x² is taken instead.
    fn extrapolate(&mut self, map: &IterationMap<'_, '_>) -> Result<()> {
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

    /// Moves to the optimum over the span of x and its next two iterates. The basis is x and the
    /// tangential gradients at x and at the next iterate. The paper uses the iterates themselves,
    /// which suffers from cancellation as they converge.
    fn subspace_step(&mut self, map: &IterationMap<'_, '_>) -> Result<()> {
        let Self { current, once, trial, scratch, .. } = self;
        let problem = map.problem;
        let [direction_product, third, third_product] = scratch.split();
        let [x, product, direction] = [X, PRODUCT, DIRECTION].map(|k| &current.vectors[k]);
        problem.apply(direction, direction_product)?;
        map.apply_given_product(current, direction_product, once);
        third.copy_from_slice(&once.vectors[DIRECTION]);
        let mut independent = problem.n > 2;
        for _ in 0..2 {
            for earlier in [x, direction] {
                vector::axpy(-vector::dot(earlier, third), earlier, third);
            }
            // If less than this remains of the unit vector, it is not a new direction.
            independent &= scaling::normalise(third) > HALF_PRECISION;
        }
        problem.apply(third, third_product)?;
        let count = if independent { 3 } else { 2 };
        let basis = [x, direction, third];
        let products = [product, direction_product, third_product];
        let y = minimise_in_span(&basis[..count], &products[..count], problem.b);
        combine(&mut trial.vectors[X], &[(y[0], x), (y[1], direction), (y[2], third)]);
        std::mem::swap(current, trial);
        current.evaluate(problem)
    }
}

/// Minimises f over the unit vectors in the span of an orthonormal `basis` of two or three vectors,
/// given their `products` with A, and returns the coordinates. The projected matrix is
/// diagonalised, and the secular equation solved.
fn minimise_in_span(basis: &[&[f64]], products: &[&[f64]], b: &[f64]) -> [f64; 3] {
    let n = basis.len();
    let number = |value| Lanes::splat(Scalar, value);
    let mut a = [[number(0.0); 3]; 3];
    let mut vectors = [[number(0.0); 3]; 3];
    for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        a[i][j] = number(vector::dot(basis[i], products[j]));
        a[j][i] = a[i][j];
    }
    let projected_b: [f64; 3] =
        std::array::from_fn(|i| if i < n { vector::dot(basis[i], b) } else { 0.0 });
    jacobi::diagonalise(Scalar, n, &mut a, &mut vectors);
    let c = vectors.map(|v| number((0..n).map(|i| v[i].value() * projected_b[i]).sum()));
    let values = [a[0][0], a[1][1], a[2][2]];
    let mut y = [number(0.0); 3];
    secular::solve(&values[..n], &c[..n], false, usize::MAX, &mut y[..n]);
    std::array::from_fn(|i| (0..n).map(|k| (y[k] * vectors[k][i]).value()).sum())
}

/// The paper's map: T for a maximisation, and R for a minimisation.
struct IterationMap<'a, 'b> {
    problem: &'a StandardProblem<'b>,
    /// The shift s in φ.
    shift: f64,
}

impl IterationMap<'_, '_> {
    fn maximises(&self) -> bool {
        self.problem.settings.goal == Goal::Maximum
    }

    /// Sets the x of `to` to the image of `from`. For R this costs the product Ad, which is written
    /// to `direction_product`, and gives the rest of `to` as well. For T it needs no product.
    fn apply(
        &self,
        from: &SphereIterate,
        direction_product: &mut [f64],
        to: &mut SphereIterate,
    ) -> Result<()> {
        if self.maximises() {
            self.t(from, to);
        } else {
            self.problem.apply(&from.vectors[DIRECTION], direction_product)?;
            self.r(from, direction_product, to);
        }
        Ok(())
    }

    /// Computes what [`Self::apply`] left out of an iterate, which for T costs one product.
    fn complete(&self, iterate: &mut SphereIterate) -> Result<()> {
        if self.maximises() { iterate.evaluate(self.problem) } else { Ok(()) }
    }

    /// Computes the whole next iterate without a new product, given `direction_product` = Ad.
    fn apply_given_product(
        &self,
        from: &SphereIterate,
        direction_product: &[f64],
        to: &mut SphereIterate,
    ) {
        if self.maximises() {
            let weights = self.t(from, to);
            self.complete_by_linearity(from, direction_product, weights, to);
        } else {
            self.r(from, direction_product, to);
        }
    }

    /// Sets the x of `to` to T(x) = g/‖g‖, and returns its coordinates along x and d.
    fn t(&self, from: &SphereIterate, to: &mut SphereIterate) -> [f64; 2] {
        set_in_plane(from, self.gradient(from), to)
    }

    /// Sets `to` to R(x) = (x − αg)/‖x − αg‖, given `direction_product` = Ad.
    fn r(&self, from: &SphereIterate, direction_product: &[f64], to: &mut SphereIterate) {
        // 1. α is the mollifier times the step to the minimum of φ along −g.
        let [radial, tangential] = self.gradient(from);
        let mut step = self.problem.settings.mollifier / self.curvature(from, direction_product);
        for _ in 0..MOST_HALVINGS {
            // 2. Step, and normalise.
            let weights = set_in_plane(from, [1.0 - step * radial, -step * tangential], to);
            self.complete_by_linearity(from, direction_product, weights, to);
            // 3. Halve α until f does not increase.
            if to.improves_on(from) {
                break;
            }
            step *= 0.5;
        }
    }

    /// Returns the coordinates of g = ∇φ(x) = (s ∓ λ)x ± slope·d along x and d.
    fn gradient(&self, from: &SphereIterate) -> [f64; 2] {
        let sign = self.problem.settings.goal.sign();
        [self.shift - sign * from.multiplier, sign * from.slope]
    }

    /// Returns gᵀ(A + sI)g/gᵀg, the curvature of φ along its gradient in a minimisation. It is kept
    /// positive, so that the step of R is finite along a direction of zero curvature.
    fn curvature(&self, from: &SphereIterate, direction_product: &[f64]) -> f64 {
        let [x, product, direction] = [X, PRODUCT, DIRECTION].map(|k| &from.vectors[k]);
        let [radial, tangential] = self.gradient(from);
        let form = radial * radial * vector::dot(x, product)
            + 2.0 * radial * tangential * vector::dot(x, direction_product)
            + tangential * tangential * vector::dot(direction, direction_product);
        (form / (radial * radial + tangential * tangential) + self.shift)
            .max(LEAST_CURVATURE * self.problem.scale(1.0))
    }

    /// Completes the iterate `to`, which has the given coordinates along the x and d of `from`. Its
    /// product with A is the same combination of Ax and Ad, so no new product is needed.
    fn complete_by_linearity(
        &self,
        from: &SphereIterate,
        direction_product: &[f64],
        [radial, tangential]: [f64; 2],
        to: &mut SphereIterate,
    ) {
        combine(
            &mut to.vectors[PRODUCT],
            &[(radial, &from.vectors[PRODUCT]), (tangential, direction_product)],
        );
        to.set_tangential_gradient(self.problem);
    }
}

/// Sets the x of `to` to the unit vector along radial·x + tangential·d, for the x and d of `from`,
/// and returns its normalised coordinates.
fn set_in_plane(
    from: &SphereIterate,
    [radial, tangential]: [f64; 2],
    to: &mut SphereIterate,
) -> [f64; 2] {
    let length = radial.hypot(tangential);
    let [radial, tangential] =
        if length > 0.0 { [radial / length, tangential / length] } else { [1.0, 0.0] };
    combine(
        &mut to.vectors[X],
        &[(radial, &from.vectors[X]), (tangential, &from.vectors[DIRECTION])],
    );
    [radial, tangential]
}
