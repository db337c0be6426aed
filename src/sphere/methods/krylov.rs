//! The problem projected on a Krylov space, where it is tridiagonal (Gould, Lucidi, Roma and
//! Toint, 1999), with the lowest eigenvector as one more direction where that is needed.

use super::more_sorensen::{Guess, MoreSorensen, step_to_sphere};
use super::shifted::Tridiagonal;
use crate::linalg::lanczos::{Lanczos, Product};
use crate::linalg::{random, scaling, vector};
use crate::numerics::tolerances::EPS;
use crate::sphere::standard::problem::{Claim, Problem};
use crate::status::Budget;
use crate::{Result, Status};

/// A unit vector with its Rayleigh quotient.
#[derive(Clone, Copy)]
pub(crate) struct Eigenpair<'a> {
    pub value: f64,
    pub vector: &'a [f64],
}

/// When a run of Lanczos steps may end.
#[derive(Clone, Copy)]
pub(crate) struct Stop {
    /// The residual wanted, as a share of the problem's scale.
    pub tol: f64,
    pub most_steps: usize,
    /// End as soon as the solution leaves the inside of the ball.
    pub at_boundary: bool,
    /// Measure against ‖A‖ alone, however stiff it is.
    pub rough: bool,
    /// The problem's decrease, for a run that does not see b.
    pub decrease: f64,
}

impl Stop {
    pub fn at(tol: f64) -> Self {
        Self { tol, most_steps: usize::MAX, at_boundary: false, rough: false, decrease: 0.0 }
    }
}

/// Where a run ended.
#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    pub claim: Claim,
    pub multiplier: f64,
    pub residual: f64,
}

#[derive(Default)]
pub(crate) struct Krylov {
    pub lanczos: Lanczos,
    projected: Tridiagonal,
    rhs: Vec<f64>,
    small: MoreSorensen,
}

impl Krylov {
    /// Solves in the Krylov space of b, plus `lowest` if given. `tangent` is overwritten.
    pub fn solve(
        &mut self,
        problem: &Problem<'_>,
        lowest: Option<Eigenpair<'_>>,
        stop: Stop,
        budget: &mut Budget,
        [x, tangent]: [&mut [f64]; 2],
    ) -> Result<Estimate> {
        let deflate = |v: &mut [f64]| {
            let Some(Eigenpair { vector: lowest, .. }) = lowest else { return 0.0 };
            let along = vector::dot(v, lowest);
            vector::axpy(-along, &lowest[..v.len()], v);
            along
        };
        let product = |v: &[f64], out: &mut [f64]| problem.apply(v, out).map(|()| _ = deflate(out));
        let mut along = 0.0;
        let pull = self.lanczos.start(problem.n, |start| {
            start.copy_from_slice(&problem.b[..problem.n]);
            along = deflate(start) + deflate(start);
        })?;
        let extra = lowest.map(|pair| (pair.value, along));
        let estimate = self.iterate(
            problem,
            &product,
            Projection { pull, extra, ball: problem.is_ball(), steps_possible: pull > 0.0 },
            stop,
            budget,
        )?;

        x.fill(0.0);
        tangent.fill(0.0);
        if !self.rhs.is_empty() {
            let h = self.small.x();
            let dh = self.small.tangent();
            let first = usize::from(extra.is_some());
            if let Some(pair) = lowest {
                vector::axpy(h[0], pair.vector, x);
                vector::axpy(dh[0], pair.vector, tangent);
            }
            self.lanczos.expand(&product, [&h[first..], &dh[first..]], [x, tangent])?;
        }
        // The basis is not quite orthonormal. Sliding along the path x(λ) mends the length and,
        // unlike rescaling, keeps the residual.
        if estimate.claim.on_boundary && scaling::normalise(tangent) > 0.0 {
            vector::axpy(step_to_sphere(x, tangent).unwrap_or(0.0), tangent, x);
        }
        Ok(estimate)
    }

    /// Minus the least eigenvalue, from above, by steps from a random start.
    pub fn lowest_eigenvalue(
        &mut self,
        problem: &Problem<'_>,
        seed: u64,
        stop: Stop,
        budget: &mut Budget,
    ) -> Result<Estimate> {
        self.lanczos.start(problem.n, |start| random::direction(seed, start))?;
        let projection = Projection { pull: 0.0, extra: None, ball: false, steps_possible: true };
        self.iterate(problem, &|v, out| problem.apply(v, out), projection, stop, budget)
    }

    /// The unit vector that goes with the last [`Self::lowest_eigenvalue`], which took a step.
    pub fn lowest_eigenvector(&mut self, problem: &Problem<'_>, out: &mut [f64]) -> Result<()> {
        out.fill(0.0);
        self.lanczos.expand(&|v, out| problem.apply(v, out), [self.small.x()], [out])?;
        scaling::normalise(out);
        Ok(())
    }

    fn iterate(
        &mut self,
        problem: &Problem<'_>,
        product: Product<'_>,
        projection: Projection,
        stop: Stop,
        budget: &mut Budget,
    ) -> Result<Estimate> {
        let mut last: Option<Estimate> = None;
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
            // A check costs about as much as a step on 30k unknowns.
            next_check = k + 1 + (k / 16).min(30 * k / problem.n);
            let mut estimate = self.solve_projected(problem, projection, last)?;
            let length =
                if estimate.claim.on_boundary { 1.0 } else { scaling::norm(self.small.x()) };
            let converged = !possible
                || estimate.residual <= stop.tol * self.aim(problem, &estimate, length, stop);
            if converged || !stepped || (stop.at_boundary && estimate.claim.on_boundary) {
                estimate.claim.status = if converged { Status::Converged } else { Status::MaxIter };
                return Ok(estimate);
            }
            last = Some(estimate);
        }
    }

    fn aim(&self, problem: &Problem<'_>, estimate: &Estimate, length: f64, stop: Stop) -> f64 {
        if stop.rough || self.rhs.is_empty() {
            return problem.scale(length);
        }
        let linear = vector::dot(&self.rhs, self.small.x()).abs();
        let decrease = 0.5 * (linear + estimate.multiplier.abs() * length * length);
        // The recurrence's residual falls on below the rounding of the true one, but not for ever.
        let aim = problem.aim(length, decrease.max(stop.decrease));
        aim.max(EPS * problem.scale(length) / stop.tol)
    }

    fn solve_projected(
        &mut self,
        problem: &Problem<'_>,
        projection: Projection,
        last: Option<Estimate>,
    ) -> Result<Estimate> {
        let Self { lanczos, projected, rhs, small } = self;
        projected.diagonal.clear();
        projected.beside.clear();
        rhs.clear();
        if let Some((value, pull)) = projection.extra {
            projected.diagonal.push(value);
            projected.beside.push(0.0);
            rhs.push(pull);
        }
        projected.diagonal.extend_from_slice(&lanczos.alphas);
        projected.beside.extend_from_slice(&lanczos.betas);
        rhs.extend((0..lanczos.steps()).map(|k| if k == 0 { projection.pull } else { 0.0 }));
        if rhs.is_empty() {
            return Ok(Estimate {
                claim: Claim::boundary(Status::MaxIter),
                multiplier: 0.0,
                residual: f64::INFINITY,
            });
        }
        // The multiplier only rises as the space grows.
        let scale = problem.scale(1.0).max(projected.diagonal[0].abs());
        let guess = match last {
            Some(last) => Guess {
                multiplier: last.multiplier,
                margin: (0.1 * last.residual).min(last.residual.powi(2) / scale * 100.0),
            },
            None => {
                Guess { multiplier: rhs[0].abs() - projected.diagonal[0], margin: 0.01 * scale }
            }
        };
        let claim = small.solve(
            projected,
            rhs,
            projection.ball,
            scale,
            guess,
            &mut Budget::new(usize::MAX),
        )?;
        let residual = (projected.beside[rhs.len() - 1] * small.x()[rhs.len() - 1]).abs();
        let residual = if claim.status.converged() { residual } else { scale };
        let multiplier = claim.multiplier.unwrap_or(guess.multiplier);
        Ok(Estimate {
            claim: Claim { multiplier: None, certified: false, floor: f64::MIN, ..claim },
            multiplier,
            residual,
        })
    }
}

/// The parts of the projected problem that do not come from the recurrence.
#[derive(Clone, Copy)]
struct Projection {
    /// The coordinate of b along the first vector.
    pull: f64,
    /// The Rayleigh quotient and the coordinate of b of a direction outside the Krylov space.
    extra: Option<(f64, f64)>,
    ball: bool,
    steps_possible: bool,
}
