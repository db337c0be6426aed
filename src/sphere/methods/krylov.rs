//! Minimises ½xᵀAx + bᵀx over the unit sphere or ball by the generalised Lanczos trust-region
//! method (Gould, Lucidi, Roma and Toint, SIAM J. Optim. 9, 1999).
//!
//! After k Lanczos steps from b, the basis V gives the tridiagonal matrix T = VᵀAV. With x = Vh,
//! the *projected problem* is to minimise ½hᵀTh + ‖b‖h₁ over the unit sphere or ball, which Moré
//! and Sorensen's method solves. The residual ‖(A + λI)x + b‖ is |βₖhₖ|, where βₖ is the last
//! off-diagonal coefficient of the recurrence, so x is formed only at the end.
//!
//! A run has converged if the Krylov space can grow no further, or if the residual is at most
//! `tol`·s. With the *decrease* D = ½|bᵀx| + ½|λ|‖x‖², and ‖A‖ estimated from below,
//!
//! ```text
//! s = min(‖A‖‖x‖ + ‖b‖, 20·D/‖x‖),    but at least ε(‖A‖‖x‖ + ‖b‖)/tol.
//! ```
//!
//! The cap 20·D/‖x‖ keeps the error of the objective small beside D. It is left out if the rule is
//! `rough`, or if b = 0 and D ≤ 8ε‖A‖‖x‖.
//!
//! In the hard case the Krylov space lacks the lowest eigenvector. That vector is then deflated
//! from A and b, and added to the basis. It is found by the same iteration, from a random start and
//! with no linear term.

use super::more_sorensen::{MoreSorensen, MultiplierGuess, step_to_sphere};
use super::shifted::Tridiagonal;
use crate::linalg::lanczos::{Lanczos, Product};
use crate::linalg::{random, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::sphere::standard::problem::{MethodReport, StandardProblem};
use crate::status::Budget;
use crate::{Result, Status};

/// An approximate eigenpair of A: a unit vector with its Rayleigh quotient.
#[derive(Clone, Copy)]
pub(crate) struct Eigenpair<'a> {
    pub value: f64,
    pub vector: &'a [f64],
}

/// When a run of Lanczos steps may end.
#[derive(Clone, Copy)]
pub(crate) struct StoppingRule {
    /// The norm of the residual at which to stop, relative to the scale s above.
    pub tol: f64,
    /// The limit on Lanczos steps.
    pub most_steps: usize,
    /// Whether to stop as soon as the projected solution is on the sphere.
    pub at_boundary: bool,
    /// Whether s is ‖A‖‖x‖ + ‖b‖, however small the decrease D is.
    pub rough: bool,
    /// The least value to take for D. An eigenvalue run has no linear term, so it is given the D of
    /// the problem that it serves.
    pub decrease: f64,
}

impl StoppingRule {
    /// The rule with this `tol`, no limit on steps and no early stop.
    pub fn at(tol: f64) -> Self {
        Self { tol, most_steps: usize::MAX, at_boundary: false, rough: false, decrease: 0.0 }
    }

    /// The rule for an answer whose true residual must meet `tol`, which needs a margin.
    pub fn for_answer(tol: f64) -> Self {
        Self::at((0.5 * tol).max(1e-15))
    }
}

/// The result of a run of Lanczos steps.
#[derive(Clone, Copy)]
pub(crate) struct KrylovEstimate {
    pub report: MethodReport,
    /// The λ of the projected problem.
    pub multiplier: f64,
    /// The norm of the residual according to the recurrence, |βₖhₖ|. It is ∞ if the basis is empty,
    /// and about ‖A‖ + ‖b‖ if the solve of the projected problem did not converge.
    pub residual: f64,
}

/// The workspace of the method.
#[derive(Default)]
pub(crate) struct Krylov {
    pub lanczos: Lanczos,
    /// T, preceded by the Rayleigh quotient of the deflated eigenvector if there is one.
    projected: Tridiagonal,
    /// The linear term of the projected problem.
    rhs: Vec<f64>,
    /// The solver of the projected problem, which holds its solution h.
    projected_solver: MoreSorensen,
}

impl Krylov {
    /// Minimises over the Krylov space of b, extended by `lowest` if that is given, and writes the
    /// solution to `x`. `tangent` is scratch, for the direction of the path x(λ) = −(A + λI)⁻¹b at
    /// the solution. That is V(T + λI)⁻¹h, or the lowest Ritz vector if the projected problem is in
    /// the hard case.
    pub fn solve(
        &mut self,
        problem: &StandardProblem<'_>,
        lowest: Option<Eigenpair<'_>>,
        stop: StoppingRule,
        budget: &mut Budget,
        [x, tangent]: [&mut [f64]; 2],
    ) -> Result<KrylovEstimate> {
        let deflate = |v: &mut [f64]| {
            let Some(Eigenpair { vector: lowest, .. }) = lowest else { return 0.0 };
            let along = vector::dot(v, lowest);
            vector::axpy(-along, &lowest[..v.len()], v);
            along
        };
        let product = |v: &[f64], out: &mut [f64]| problem.apply(v, out).map(|()| _ = deflate(out));
        // b is orthogonalised twice against the eigenvector, since once may leave a large relative
        // error.
        let mut along = 0.0;
        let b_coordinate = self.lanczos.start(problem.n, |start| {
            start.copy_from_slice(&problem.b[..problem.n]);
            along = deflate(start) + deflate(start);
        })?;
        let deflated = lowest.map(|pair| (pair.value, along));
        let estimate = self.iterate(
            problem,
            &product,
            ProjectedTerms {
                b_coordinate,
                deflated,
                ball: problem.is_ball(),
                steps_possible: b_coordinate > 0.0,
            },
            stop,
            budget,
        )?;

        x.fill(0.0);
        tangent.fill(0.0);
        if !self.rhs.is_empty() {
            let h = self.projected_solver.x();
            let dh = self.projected_solver.tangent();
            let first = usize::from(deflated.is_some());
            if let Some(pair) = lowest {
                vector::axpy(h[0], pair.vector, x);
                vector::axpy(dh[0], pair.vector, tangent);
            }
            self.lanczos.expand(&product, [&h[first..], &dh[first..]], [x, tangent])?;
        }
        // The basis is not exactly orthonormal, so ‖x‖ differs slightly from ‖h‖ = 1. A step along
        // the tangent of the path x(λ) corrects the norm and, unlike rescaling, keeps the residual
        // small.
        if estimate.report.on_boundary && scaling::normalise(tangent) > 0.0 {
            vector::axpy(step_to_sphere(x, tangent).unwrap_or(0.0), tangent, x);
        }
        Ok(estimate)
    }

    /// Estimates the least eigenvalue of A by Lanczos steps from a random start. The `multiplier`
    /// of the result is −θ, where the Ritz value θ is an upper bound on that eigenvalue.
    pub fn lowest_eigenvalue(
        &mut self,
        problem: &StandardProblem<'_>,
        seed: u64,
        stop: StoppingRule,
        budget: &mut Budget,
    ) -> Result<KrylovEstimate> {
        self.lanczos.start(problem.n, |start| random::direction(seed, start))?;
        let projection =
            ProjectedTerms { b_coordinate: 0.0, deflated: None, ball: false, steps_possible: true };
        self.iterate(problem, &|v, out| problem.apply(v, out), projection, stop, budget)
    }

    /// Writes the unit Ritz vector of the last call of [`Self::lowest_eigenvalue`], which must have
    /// taken at least one step.
    pub fn lowest_eigenvector(
        &mut self,
        problem: &StandardProblem<'_>,
        out: &mut [f64],
    ) -> Result<()> {
        out.fill(0.0);
        self.lanczos.expand(&|v, out| problem.apply(v, out), [self.projected_solver.x()], [out])?;
        scaling::normalise(out);
        Ok(())
    }

    /// Takes Lanczos steps with `product`, and solves the projected problem at intervals, until
    /// `stop` is met or the Krylov space or the budget is exhausted.
    fn iterate(
        &mut self,
        problem: &StandardProblem<'_>,
        product: Product<'_>,
        projection: ProjectedTerms,
        stop: StoppingRule,
        budget: &mut Budget,
    ) -> Result<KrylovEstimate> {
        let mut last: Option<KrylovEstimate> = None;
        let mut next_check = 1;
        loop {
            let possible = projection.steps_possible && !self.lanczos.exhausted();
            let stepped = possible && self.lanczos.steps() < stop.most_steps && budget.spend();
            if stepped {
                self.lanczos.step(product)?;
                problem.observe_norm(self.lanczos.norm);
            }
            let k = self.lanczos.steps();
            if stepped && k < next_check {
                continue;
            }
            // Solving the projected problem costs about as much as a Lanczos step with 30·k
            // unknowns. The interval balances the two costs, but is at most k/16 steps.
            next_check = k + 1 + (k / 16).min(30 * k / problem.n);
            let mut estimate = self.solve_projected(problem, projection, last)?;
            let length = if estimate.report.on_boundary {
                1.0
            } else {
                scaling::norm(self.projected_solver.x())
            };
            let converged = !possible
                || estimate.residual
                    <= stop.tol * self.residual_scale(problem, &estimate, length, stop);
            if converged || !stepped || (stop.at_boundary && estimate.report.on_boundary) {
                estimate.report.status =
                    if converged { Status::Converged } else { Status::MaxIter };
                return Ok(estimate);
            }
            last = Some(estimate);
        }
    }

    /// Returns the scale s of the test residual ≤ `tol`·s, for ‖x‖ = `length`. `problem.scale` is
    /// ‖A‖‖x‖ + ‖b‖, and `problem.residual_scale` caps that at 20·D/‖x‖.
    fn residual_scale(
        &self,
        problem: &StandardProblem<'_>,
        estimate: &KrylovEstimate,
        length: f64,
        stop: StoppingRule,
    ) -> f64 {
        if stop.rough || self.rhs.is_empty() {
            return problem.scale(length);
        }
        let linear = vector::dot(&self.rhs, self.projected_solver.x()).abs();
        let decrease = 0.5 * (linear + estimate.multiplier.abs() * length * length);
        // The recurrence's residual goes on falling below the rounding error of the true residual,
        // but not without limit. So no less than ε(‖A‖‖x‖ + ‖b‖) is asked for.
        let residual_scale = problem.residual_scale(length, decrease.max(stop.decrease));
        residual_scale.max(EPS * problem.scale(length) / stop.tol)
    }

    /// Builds the projected problem for the steps so far, and solves it, starting from the
    /// multiplier of the `last` solve.
    fn solve_projected(
        &mut self,
        problem: &StandardProblem<'_>,
        projection: ProjectedTerms,
        last: Option<KrylovEstimate>,
    ) -> Result<KrylovEstimate> {
        let Self { lanczos, projected, rhs, projected_solver } = self;
        projected.diagonal.clear();
        projected.off_diagonal.clear();
        rhs.clear();
        if let Some((value, b_coordinate)) = projection.deflated {
            projected.diagonal.push(value);
            projected.off_diagonal.push(0.0);
            rhs.push(b_coordinate);
        }
        projected.diagonal.extend_from_slice(&lanczos.alphas);
        projected.off_diagonal.extend_from_slice(&lanczos.betas);
        rhs.extend(
            (0..lanczos.steps()).map(|k| if k == 0 { projection.b_coordinate } else { 0.0 }),
        );
        if rhs.is_empty() {
            return Ok(KrylovEstimate {
                report: MethodReport::boundary(Status::MaxIter),
                multiplier: 0.0,
                residual: f64::INFINITY,
            });
        }
        // λ does not decrease as the Krylov space grows, so the last one is a start from below. The
        // first start solves the leading 1×1 problem on the sphere. `margin` is the amount by which
        // λ is first raised if T + λI is not definite there. It estimates how far λ has moved since
        // the last residual r, as min(0.1·r, 100·r²/(‖A‖ + ‖b‖)).
        let scale = problem.scale(1.0).max(projected.diagonal[0].abs());
        let guess = match last {
            Some(last) => MultiplierGuess {
                multiplier: last.multiplier,
                margin: (0.1 * last.residual).min(last.residual.powi(2) / scale * 100.0),
            },
            None => MultiplierGuess {
                multiplier: rhs[0].abs() - projected.diagonal[0],
                margin: 0.01 * scale,
            },
        };
        let report = projected_solver.solve(
            projected,
            rhs,
            projection.ball,
            scale,
            guess,
            &mut Budget::new(usize::MAX),
        )?;
        let residual =
            (projected.off_diagonal[rhs.len() - 1] * projected_solver.x()[rhs.len() - 1]).abs();
        let residual = if report.status.converged() { residual } else { scale };
        let multiplier = report.multiplier.unwrap_or(guess.multiplier);
        // T + λI ⪰ 0 does not imply A + λI ⪰ 0, so the certificate and the lower bound on the
        // eigenvalues are withdrawn; `least`, an estimate from above, still holds. The report has
        // no multiplier so that the test of x uses the λ that minimises its true residual.
        Ok(KrylovEstimate {
            report: MethodReport {
                multiplier: None,
                certified: false,
                lower_bound: f64::MIN,
                ..report
            },
            multiplier,
            residual,
        })
    }
}

/// The parts of the projected problem that do not come from the recurrence.
#[derive(Clone, Copy)]
struct ProjectedTerms {
    /// The coordinate of b along the first Lanczos vector. It is zero for an eigenvalue run.
    b_coordinate: f64,
    /// The Rayleigh quotient of the deflated eigenvector, and the coordinate of b along it.
    deflated: Option<(f64, f64)>,
    /// Whether the constraint is the ball rather than the sphere.
    ball: bool,
    /// False if the starting vector is zero, so that the Krylov space is empty.
    steps_possible: bool,
}
