//! A polyhedron ∩ an ellipsoid ‖M(y − c)‖ ≤ radius, projected onto exactly.
//!
//! Let λ ≥ 0 be the ellipsoid's multiplier. Then y(λ) minimises Σwⱼ(yⱼ − xⱼ)² + λ‖M(y − c)‖² over the
//! polyhedron, and the primal active-set method finds it from the y of the last λ. The projection is
//! y(0) if that lies in the ellipsoid. Otherwise λ is the root of the *slack* radius/ρ − 1, where
//! ρ = ‖M(y(λ) − c)‖.
//!
//! Where many rows change from one λ to the next, the primal method is dear. Constrained least squares
//! then gives it a better start.
//!
//! The slack grows almost linearly with λ on each face, as in the secular equation of a trust-region
//! subproblem, so Newton's method is used, within a bracket. Its step is (ρ/radius − 1)/(aᵀKa). Here
//! a = MᵀM(y − c)/ρ is the ellipsoid's normal, and K = Z(ZᵀHZ)⁻¹Zᵀ inverts the Hessian on the face.

use std::sync::{Arc, Weak};

use crate::linalg::{Panel, scaling, vector};
use crate::numerics::root::Bracket;
use crate::numerics::tolerances::{CONSISTENT, EPS, ROUNDING, TOLERANCE, UNIT_ROUNDING};
use crate::qp::weighted::{Constraints, Objective, PrimalSolver, Quadratic};
use crate::runtime::{memory, progress};
use crate::sets::set::project_in_norm;
use crate::sets::vectors::polyhedron::methods::relative_weights;
use crate::sets::{ConvexSet, Polyhedron, Projected, Scratch, linear_rows};
use crate::status::Budget;
use crate::{Ellipsoid, Error, NnlsOptions, Result, Status};

/// The work of one iteration of the primal method, with all rows held, up to which it is
/// faster than Dykstra's method. Any polyhedron in 200 dimensions is within it.
const MOST_ITERATION_WORK: usize = 1 << 28;
/// The ratio of the shortest semi-axis to the longest at or below which the ellipsoid counts as
/// degenerate, and this method is not used.
const LEAST_AXIS_RATIO: f64 = 1e-7;
/// The work that a least-squares fit costs however small it is.
const LEAST_FIT_WORK: usize = 1 << 16;
/// The limit on the values of λ that one search tries.
const MOST_STEPS: usize = 400;

/// The intersection of a polyhedron and a nondegenerate ellipsoid.
pub(crate) struct QuadraticCut {
    polyhedron: Polyhedron,
    /// c and M. Row k of M is the principal axis k, times `radius` over that semi-axis.
    quadratic: Quadratic,
    /// The longest semi-axis.
    radius: f64,
}

/// The search for λ, whose state remains from one projection to the next.
#[derive(Default)]
struct MultiplierSearch {
    /// The `identity` of the polyhedron in which the solver's point lies.
    of: Weak<()>,
    solver: PrimalSolver,
    /// λ, y(λ) and a.
    multiplier: f64,
    nearest: Vec<f64>,
    normal: Vec<f64>,
    /// λ/‖w·(x − y)‖ at the last answer that had λ > 0. For the next x it predicts λ.
    multiplier_per_gradient: f64,
    /// The weights over their maximum.
    weights: Vec<f64>,
    /// y and ρ − radius at each end of the bracket.
    ends: [(Vec<f64>, f64); 2],
    work: Vec<f64>,
}

impl QuadraticCut {
    /// The intersection, unless the ellipsoid is degenerate, sparse or a batch, or the polyhedron has
    /// too many rows. The polyhedron's variables are one block for each of `signs`, and the
    /// ellipsoid holds their sum with those signs.
    pub fn new(
        polyhedron: Polyhedron,
        ellipsoid: &Ellipsoid,
        signs: &[f64],
    ) -> Result<Option<Self>> {
        let rows = &polyhedron.constraints()?.rows;
        if !ellipsoid.shape().is_empty()
            || ellipsoid.quadric().is_some()
            || Constraints::iteration_work(rows, rows.shape().0) > MOST_ITERATION_WORK
        {
            return Ok(None);
        }
        let frame = ellipsoid.frames()?.get(0);
        let (n, radius) = (ellipsoid.dimension(), frame.longest());
        if frame.is_missing() || frame.shortest() <= LEAST_AXIS_RATIO * radius {
            return Ok(None);
        }
        let mut root = Panel::zeros(n, n * signs.len())?;
        for (block, sign) in signs.iter().enumerate() {
            for k in 0..n {
                let factor = sign * radius / frame.semi_axes[k];
                (0..n).for_each(|j| root[block * n + j][k] = frame.axis(k)[j] * factor);
            }
        }
        let mut center = memory::zeros(root.columns())?;
        vector::axpy(signs[0], &frame.center[..n], &mut center[..n]);
        Ok(Some(Self { polyhedron, quadratic: Quadratic::new(center, root)?, radius }))
    }

    /// Leaves the projection of x and its multiplier in `search`.
    fn search(
        &self,
        x: &[f64],
        weights: Option<&[f64]>,
        search: &mut MultiplierSearch,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        let identity = Arc::downgrade(&self.polyhedron.identity);
        let is_warm = scratch.starts_warm() && search.of.ptr_eq(&identity);
        relative_weights(weights, x.len(), &mut search.weights)?;
        memory::copy(x, &mut search.nearest)?;
        if is_warm && search.measure(self)? > self.radius {
            search.multiplier = search.multiplier_per_gradient * search.gradient_norm(self, x)?;
            if search.run_and_remember(self, x)?.converged() {
                return Ok(Status::Converged);
            }
            memory::copy(x, &mut search.nearest)?;
        }
        search.multiplier = 0.0;
        let nearest = &mut search.nearest;
        let status = project_in_norm(&self.polyhedron, nearest, weights, &[x.len()], scratch)?;
        if !status.converged() || search.measure(self)? <= self.radius {
            return Ok(status);
        }
        search.solver.start_at(self.polyhedron.constraints()?, &search.nearest)?;
        search.run_and_remember(self, x)
    }

    fn project(
        &self,
        x: &mut [f64],
        weights: Option<&[f64]>,
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|search: &mut MultiplierSearch, scratch| {
            let status = self.search(x, weights, search, scratch)?;
            x.copy_from_slice(&search.nearest);
            Ok(status)
        })
    }
}

/// The minimiser of the objective over the polyhedron by constrained least squares, if that finds
/// a point of the polyhedron.
fn fit(polyhedron: &Polyhedron, objective: &Objective<'_>) -> Result<Option<Vec<f64>>> {
    let n = objective.point.len();
    let (matrix, right) = objective.as_least_squares()?;
    let rows = linear_rows(polyhedron, n)?;
    let options = NnlsOptions::default().subject_to(&rows);
    let solve = || crate::bvls(&matrix, &right, f64::NEG_INFINITY, f64::INFINITY, &options);
    let point = match progress::unreported(solve) {
        Ok(found) if found.status.converged() => found.x.to_vec(),
        Ok(_) | Err(Error::NonFinite { .. }) => return Ok(None),
        Err(error) => return Err(error),
    };
    Ok(polyhedron.holds(&point, &[n], TOLERANCE, &mut Scratch::default())?.then_some(point))
}

impl MultiplierSearch {
    /// Returns ρ and sets a, at `nearest`.
    fn measure(&mut self, cut: &QuadraticCut) -> Result<f64> {
        cut.quadratic.image(&self.nearest, &mut self.work)?;
        let norm = scaling::normalise(&mut self.work);
        memory::resize(&mut self.normal, self.nearest.len(), 0.0)?;
        cut.quadratic.normal(&self.work, &mut self.normal);
        Ok(norm)
    }

    /// Sets `nearest` to y(λ). The primal method first gets the work of one dense least-squares fit.
    fn solve(&mut self, cut: &QuadraticCut, x: &[f64]) -> Result<Status> {
        let rows = cut.polyhedron.constraints()?;
        let penalty = Some((&cut.quadratic, self.multiplier)).filter(|_| self.multiplier > 0.0);
        let objective = Objective { point: x, weights: &self.weights, penalty };
        let cube = x.len().saturating_pow(3);
        let iteration_work =
            Constraints::iteration_work(&rows.rows, rows.rows.shape().0) + cube / 8;
        let iterations = (16 * cube + LEAST_FIT_WORK) / iteration_work.max(1);
        let mut status =
            self.solver.solve(rows, &objective, &mut Budget::new(iterations.max(1)))?;
        if !status.converged() {
            if let Some(start) = fit(&cut.polyhedron, &objective)? {
                self.solver.start_at(rows, &start)?;
            }
            status = self.solver.solve(rows, &objective, &mut PrimalSolver::full_budget(rows))?;
        }
        memory::copy(self.solver.point(rows), &mut self.nearest).map(|()| status)
    }

    /// Sets `work` to Ka, and returns aᵀKa.
    fn solve_for_normal(&mut self) -> Result<f64> {
        memory::copy(&self.normal, &mut self.work)?;
        self.solver.solve_on_face(&mut self.work)?;
        Ok(vector::dot(&self.normal, &self.work))
    }

    /// ‖w·(x − y)‖ for the solver's point y.
    fn gradient_norm(&mut self, cut: &QuadraticCut, x: &[f64]) -> Result<f64> {
        let y = self.solver.point(cut.polyhedron.constraints()?);
        self.work.clear();
        memory::extend(&mut self.work, (0..x.len()).map(|j| self.weights[j] * (x[j] - y[j])))?;
        Ok(scaling::norm(&self.work))
    }

    /// Runs the search, and keeps a converged answer as the start of the next.
    fn run_and_remember(&mut self, cut: &QuadraticCut, x: &[f64]) -> Result<Status> {
        self.of = Weak::new();
        let status = self.run(cut, x)?;
        let ratio = self.multiplier / self.gradient_norm(cut, x)?;
        if ratio.is_normal() {
            self.multiplier_per_gradient = ratio;
        }
        if status.converged() {
            self.of = Arc::downgrade(&cut.polyhedron.identity);
        }
        Ok(status)
    }

    /// Finds the root of the slack, from the present λ.
    ///
    /// If λ grows so large that x is lost in rounding, the polyhedron misses the ellipsoid, unless
    /// the slack is within [`CONSISTENT`] of zero: the two sets then touch.
    fn run(&mut self, cut: &QuadraticCut, x: &[f64]) -> Result<Status> {
        let center = &cut.quadratic.center;
        memory::copy(x, &mut self.work)?;
        vector::axpy(-1.0, center, &mut self.work);
        let reach = 1.0 + scaling::norm(&self.work) / cut.radius;
        let mut bracket = Bracket::default();
        let (mut last_slack, mut growth) = (f64::INFINITY, 2.0);
        for _ in 0..MOST_STEPS {
            let status = self.solve(cut, x)?;
            let norm = self.measure(cut)?;
            let (excess, slack) = (norm - cut.radius, cut.radius / norm - 1.0);
            let terms = cut.radius
                + vector::dot_magnitudes(&self.normal, &self.nearest)
                + vector::dot_magnitudes(&self.normal, center);
            let has_gained = slack.abs() < 0.5 * std::mem::replace(&mut last_slack, slack.abs());
            let is_met = excess.abs() <= if has_gained { UNIT_ROUNDING } else { ROUNDING } * terms;
            if !status.converged() || is_met || (self.multiplier == 0.0 && excess <= 0.0) {
                return Ok(status);
            }
            let end = &mut self.ends[bracket.record(self.multiplier, slack)];
            memory::copy(&self.nearest, &mut end.0)?;
            end.1 = excess;

            let newton = self.multiplier + excess / cut.radius / self.solve_for_normal()?;
            growth *= if has_gained { 1.0 } else { growth };
            self.multiplier = if bracket.is_closed() {
                let next =
                    if has_gained { bracket.safeguard(newton) } else { bracket.next_point() };
                let Some(next) = next else { return self.interpolate().map(|()| status) };
                next
            } else if excess < 0.0 {
                if has_gained { newton } else { newton.min(self.multiplier / growth) }.max(0.0)
            } else if self.multiplier >= reach / EPS {
                return Ok(if slack.abs() <= CONSISTENT { status } else { Status::Infeasible });
            } else {
                // At a vertex Newton's step is infinite. Without the polyhedron, λ would be about
                // reach/‖a‖.
                let grown = growth * self.multiplier;
                let most = grown.max(reach / scaling::norm(&self.normal));
                let next = if newton > self.multiplier { newton.min(most) } else { most };
                if has_gained { next } else { next.max(grown) }.min(reach / EPS)
            };
        }
        Ok(Status::MaxIter)
    }

    /// The answer if the rounding of a distant x keeps both ends of the narrowest bracket off the
    /// ellipsoid's boundary. It is a point between them, which by convexity is in both sets.
    fn interpolate(&mut self) -> Result<()> {
        let [(outside, above), (inside, below)] = &self.ends;
        let share = below / (below - above);
        memory::copy(inside, &mut self.nearest)?;
        self.nearest.iter_mut().zip(outside).for_each(|(y, outside)| *y += share * (outside - *y));
        Ok(())
    }
}

impl ConvexSet for QuadraticCut {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, None, scratch)
    }

    /// The Jacobian is K − KaaᵀK/(aᵀKa). If λ = 0, it is the Jacobian for the polyhedron alone.
    fn differentiate(
        &self,
        at: Projected<'_>,
        v: &mut [f64],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        scratch.with(|search: &mut MultiplierSearch, scratch| {
            let status = self.search(at.x, None, search, scratch)?;
            if search.multiplier == 0.0 || !status.converged() {
                let inner = self.polyhedron.differentiate(at, v, scratch)?;
                return Ok(if status.converged() { inner } else { status });
            }
            let normal_k_normal = search.solve_for_normal()?;
            search.solver.solve_on_face(v)?;
            if normal_k_normal > 0.0 {
                vector::axpy(-vector::dot(&search.normal, v) / normal_k_normal, &search.work, v);
            }
            Ok(status)
        })
    }

    fn takes_weights(&self) -> bool {
        true
    }

    fn project_weighted(
        &self,
        x: &mut [f64],
        weights: &[f64],
        _: &[usize],
        scratch: &mut Scratch,
    ) -> Result<Status> {
        self.project(x, Some(weights), scratch)
    }
}
