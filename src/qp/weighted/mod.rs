//! The primal active-set method (Nocedal and Wright, "Numerical Optimization", section 16.5) for
//! min ½Σwⱼ(yⱼ − xⱼ)² + ½λ‖M(y − c)‖² over a polyhedron.
//!
//! Its iterates are feasible, so the last answer is a start for any other x, w and λ. Bounds cost
//! nothing in the factorisations, and the weights may differ by any factor. An iteration computes
//! the minimiser on the face of the working set, the *target*:
//!
//! - If the target is feasible, y moves there, and constraints whose multipliers have the wrong sign
//!   are released. If there is none, y is the answer.
//! - Otherwise y moves to the first constraint on the way, which is then held.
//!
//! That changes the working set by one constraint at a time. So where several block the way, a *jump*
//! is tried first: violated constraints are held many at once until the target is feasible, and y
//! moves there if that lowers the objective. Bland's rule prevents cycling at a degenerate point.
//!
//! - `problem` holds the data.
//! - `face` computes the target and the multipliers.

mod face;
mod problem;

use self::face::Face;
use self::problem::Side;
pub(crate) use self::problem::{Constraints, Objective, Quadratic};
use crate::linalg::vector::clip;
use crate::linalg::{scaling, vector};
use crate::numerics::tolerances::{MOST_RESCALINGS, ROUNDING, SOLVE_ROUNDING, TOLERANCE};
use crate::qp::feasibility::FeasibilityTest;
use crate::runtime::{interrupt, memory};
use crate::status::Budget;
use crate::{Result, Status};

/// The number of blocking constraints from which a jump is tried.
const FEWEST_FOR_JUMP: usize = 3;
/// The limit on the jumps of one solve, and on the faces of one jump. Rounding can make a jump look
/// like progress, so only single steps are sure to end.
const MOST_JUMPS: usize = 64;

/// The iterate with its working set, which remain from one solve to the next.
#[derive(Default)]
pub(crate) struct PrimalSolver {
    face: Face,
    /// The value of each constraint at y, and at the target.
    values: Vec<f64>,
    target: Vec<f64>,
    /// The magnitudes of the terms of each entry of `target`.
    sizes: Vec<f64>,
    sides: Vec<Side>,
    /// The constraints that the target violates, each with the side on which it does.
    violated: Vec<(usize, Side)>,
    /// Whether a constraint has been released for a multiplier that may be only rounding.
    was_tried: Vec<bool>,
    /// The state from which a jump began.
    saved: (Vec<Side>, Vec<f64>, Vec<(usize, Side)>),
    /// The reduced gradient at y, and the magnitudes of its terms.
    reduced: [Vec<f64>; 2],
    work: [Vec<f64>; 3],
}

/// What one solve has seen, which decides how boldly it changes the working set.
#[derive(Default)]
struct History {
    jumps: usize,
    failed_jumps: u32,
    /// The single steps that must pass before the next jump. They double with each failure.
    pause: usize,
    /// The releases since y last moved. Bland's rule takes over once they outnumber the constraints.
    idle_releases: usize,
    /// The steps in a row that have stayed on one face.
    refinements: usize,
}

impl History {
    fn allows_jump(&self) -> bool {
        self.pause == 0 && self.jumps < MOST_JUMPS && self.idle_releases <= 1
    }
}

impl PrimalSolver {
    /// The iterations that are enough unless rounding makes the method cycle.
    pub fn full_budget(constraints: &Constraints) -> Budget {
        Budget::new(1000 + 30 * constraints.ranges.len())
    }

    /// Starts from a feasible y, with the constraints that are active there.
    pub fn start_at(&mut self, constraints: &Constraints, y: &[f64]) -> Result<()> {
        self.face.forget();
        self.values.clear();
        self.sides.clear();
        memory::reserve(&mut self.values, constraints.ranges.len())?;
        memory::reserve(&mut self.sides, constraints.ranges.len())?;
        for (c, &[lower, upper]) in constraints.ranges.iter().enumerate() {
            let (value, terms) = constraints.evaluate(c, y);
            self.values.push(value);
            self.sides.push(if lower == upper || value <= lower + ROUNDING * terms {
                Side::Lower
            } else if value >= upper - ROUNDING * terms {
                Side::Upper
            } else {
                Side::Free
            });
        }
        Ok(())
    }

    /// The iterate y.
    pub fn point(&self, constraints: &Constraints) -> &[f64] {
        &self.values[..constraints.order()]
    }

    /// The numbers of bounds and of rows in the working set.
    pub fn held(&self, constraints: &Constraints) -> [usize; 2] {
        let (bounds, rows) = self.sides.split_at(constraints.order());
        [bounds, rows].map(|sides| sides.iter().filter(|side| side.is_held()).count())
    }

    /// After a solve, v ← Z(ZᵀHZ)⁻¹Zᵀv, where the columns of Z span the face of the answer. That is
    /// the change of the answer when the gradient falls by v.
    pub fn solve_on_face(&mut self, v: &mut [f64]) -> Result<()> {
        self.face.solve(v)
    }

    /// Minimises the objective from the present y. Each face spends one unit of `budget`.
    /// `Converged` means that y is feasible, and meets the KKT conditions to within the rounding of
    /// the terms of each.
    pub fn solve(
        &mut self,
        constraints: &Constraints,
        objective: &Objective<'_>,
        budget: &mut Budget,
    ) -> Result<Status> {
        memory::refill(&mut self.was_tried, self.sides.len(), false)?;
        memory::resize(&mut self.sizes, self.sides.len(), 0.0)?;
        let mut history = History::default();
        while budget.spend() {
            self.find_target(constraints, objective)?;
            if scaling::largest(&self.target).is_none() {
                return Ok(Status::Stalled);
            }
            if !self.violated.is_empty() {
                history.refinements = 0;
                if !self.jump(constraints, objective, &mut history, budget)? {
                    self.step_to_first_blocker(constraints, &mut history);
                    continue;
                }
            }
            self.advance(constraints, 1.0, &mut history);
            if !self.is_stationary(objective)? {
                history.refinements += 1;
                if history.refinements == MOST_RESCALINGS {
                    return Ok(Status::Stalled);
                }
            } else if !self.release(constraints, objective, &mut history) {
                let is_feasible = self.is_feasible(constraints)?;
                return Ok(if is_feasible { Status::Converged } else { Status::Stalled });
            }
        }
        Ok(Status::MaxIter)
    }

    /// Sets the target by a Newton step from y, and lists the constraints that it violates.
    fn find_target(&mut self, constraints: &Constraints, objective: &Objective<'_>) -> Result<()> {
        let Self { face, target, sizes, sides, work: [step, image, _], .. } = self;
        let n = constraints.order();
        face.factorise(constraints, objective, sides)?;
        memory::copy(&self.values, target)?;
        face.place(constraints, sides, target, sizes)?;
        objective.gradient(target, step, image)?;
        face.solve(step)?;
        face.take_step(objective, step, target);
        face.place(constraints, sides, target, sizes)?;
        self.violated.clear();
        memory::reserve(&mut self.violated, sides.len())?;
        for (c, &[lower, upper]) in constraints.ranges.iter().enumerate() {
            if c >= n {
                (target[c], sizes[c]) = constraints.evaluate(c, target);
            }
            let allowed = if c < n { 0.0 } else { ROUNDING * sizes[c] };
            if sides[c] == Side::Free && target[c] < lower - allowed {
                self.violated.push((c, Side::Lower));
            } else if sides[c] == Side::Free && target[c] > upper + allowed {
                self.violated.push((c, Side::Upper));
            }
        }
        interrupt::poll(Constraints::iteration_work(&constraints.rows, 0))
    }

    /// Moves y by this share of the way to the target.
    fn advance(&mut self, constraints: &Constraints, share: f64, history: &mut History) {
        for (c, (value, &target)) in self.values.iter_mut().zip(&self.target).enumerate() {
            let moved = if share == 1.0 { target } else { *value + share * (target - *value) };
            let moved = clip(moved, constraints.ranges[c]);
            if (moved - *value).abs() > TOLERANCE * (share * self.sizes[c] + value.abs()) {
                history.idle_releases = 0;
            }
            *value = moved;
        }
    }

    /// The ratio test: moves y to the first violated constraint on the way to the target, and holds
    /// it. A tie goes to the most violated one, which is the most stable pivot. If y cannot move at
    /// all, every superbasic variable that is in the way is held instead.
    fn step_to_first_blocker(&mut self, constraints: &Constraints, history: &mut History) {
        let Self { values, target, sides, violated, face, .. } = self;
        let share_to = |&(c, side): &(usize, Side)| {
            let limit = side.limit(constraints.ranges[c]);
            let (room, change) = (limit - values[c], target[c] - values[c]);
            let rounding = SOLVE_ROUNDING * constraints.evaluate(c, values).1;
            let is_there = room.abs() <= rounding || change == 0.0;
            if is_there { 0.0 } else { (room / change).clamp(0.0, 1.0) + 0.0 }
        };
        let follows_bland = history.idle_releases > sides.len();
        let priority = |&(c, side): &(usize, Side)| {
            if follows_bland { 0.0 } else { (target[c] - side.limit(constraints.ranges[c])).abs() }
        };
        history.pause = history.pause.saturating_sub(1);
        let is_superbasic = |c: usize| c < constraints.order() && !face.basic.contains(&c);
        let mut is_stuck = false;
        for &(c, side) in violated.iter().filter(|v| is_superbasic(v.0) && share_to(v) == 0.0) {
            sides[c] = side;
            is_stuck = true;
        }
        let first = violated.iter().map(|v| (share_to(v), *v)).min_by(|a, b| {
            a.0.total_cmp(&b.0).then_with(|| priority(&b.1).total_cmp(&priority(&a.1)))
        });
        if let Some((share, (c, side))) = first.filter(|_| !is_stuck) {
            sides[c] = side;
            self.advance(constraints, share, history);
        }
    }

    /// Tries a jump, and says whether the target is now a feasible point that is better than y.
    /// Otherwise the working set and the target are as before.
    fn jump(
        &mut self,
        constraints: &Constraints,
        objective: &Objective<'_>,
        history: &mut History,
        budget: &mut Budget,
    ) -> Result<bool> {
        if self.violated.len() < FEWEST_FOR_JUMP || !history.allows_jump() {
            return Ok(false);
        }
        history.jumps += 1;
        self.saved.0.clone_from(&self.sides);
        memory::copy(&self.target, &mut self.saved.1)?;
        self.saved.2.clone_from(&self.violated);
        for _ in 0..MOST_JUMPS {
            if !budget.spend() || !self.hold_violated(constraints)? {
                break;
            }
            self.find_target(constraints, objective)?;
            if !self.is_face_consistent(constraints) {
                break;
            }
            if self.violated.is_empty() {
                if self.is_target_better(objective)? {
                    return Ok(true);
                }
                break;
            }
        }
        history.failed_jumps += 1;
        history.pause = 2usize.saturating_pow(history.failed_jumps);
        std::mem::swap(&mut self.sides, &mut self.saved.0);
        std::mem::swap(&mut self.target, &mut self.saved.1);
        std::mem::swap(&mut self.violated, &mut self.saved.2);
        self.face.factorise(constraints, objective, &mut self.sides).map(|()| false)
    }

    /// One round of a jump, which says whether it held anything. Bounds come first. Once they are
    /// met, the violated rows are held, and the bounds are chosen afresh to suit them.
    fn hold_violated(&mut self, constraints: &Constraints) -> Result<bool> {
        let Self { sides, violated, target, work: [changes, ..], .. } = self;
        let n = constraints.order();
        let bounds = &violated[..violated.partition_point(|&(c, _)| c < n)];
        if bounds.is_empty() {
            sides[..n].copy_from_slice(&self.saved.0[..n]);
            sides.iter_mut().filter(|side| !side.is_held()).for_each(|side| *side = Side::Free);
            violated.iter().for_each(|&(c, side)| sides[c] = side);
            return Ok(true);
        }
        memory::refill(changes, n, 0.0)?;
        for &(j, side) in bounds {
            changes[j] = side.limit(constraints.ranges[j]) - target[j];
        }
        self.face.keep_lasting_changes(changes)?;
        let lasting = bounds.iter().filter(|&&(j, _)| changes[j] != 0.0);
        Ok(lasting.map(|&(j, side)| sides[j] = side).count() > 0)
    }

    /// Whether the target meets the constraints whose values the working set fixes.
    fn is_face_consistent(&self, constraints: &Constraints) -> bool {
        (0..self.sides.len()).filter(|&c| self.sides[c] == Side::Implied).all(|c| {
            let value = self.target[c];
            (value - clip(value, constraints.ranges[c])).abs() <= ROUNDING * self.sizes[c]
        })
    }

    /// Whether the objective is lower at the target than at y. For a quadratic, the difference is
    /// the step times the gradient at the midpoint.
    fn is_target_better(&mut self, objective: &Objective<'_>) -> Result<bool> {
        let Self { values, target, work: [gradient, image, step], .. } = self;
        let pairs = || target.iter().zip(&values[..objective.point.len()]);
        step.clear();
        memory::extend(step, pairs().map(|(to, from)| to.midpoint(*from)))?;
        objective.gradient(step, gradient, image)?;
        step.iter_mut().zip(pairs()).for_each(|(step, (to, from))| *step = to - from);
        scaling::normalise(step);
        Ok(vector::dot(step, gradient) < 0.0)
    }

    /// Computes the reduced gradient at y, and says whether it vanishes along the face.
    fn is_stationary(&mut self, objective: &Objective<'_>) -> Result<bool> {
        let Self { face, reduced: [reduced, terms], work: [gradient, image, _], .. } = self;
        objective.gradient(&self.values, gradient, image)?;
        face.reduce(gradient, reduced)?;
        objective.gradient_terms(&self.sizes, gradient)?;
        face.reduce_terms(gradient, terms)?;
        Ok((0..objective.point.len())
            .all(|j| self.sides[j].is_held() || reduced[j].abs() <= SOLVE_ROUNDING * terms[j]))
    }

    /// Releases constraints whose multipliers have the wrong sign, and says whether there were any.
    ///
    /// The rounding of a heavy basic variable can hide the multiplier of a light one. So when no sign
    /// is clearly wrong, each constraint whose sign is doubtful is released once.
    fn release(
        &mut self,
        constraints: &Constraints,
        objective: &Objective<'_>,
        history: &mut History,
    ) -> bool {
        let Self { face, sides, was_tried, reduced: [reduced, terms], .. } = self;
        let n = constraints.order();
        let releases_all = history.allows_jump() && history.idle_releases == 0;
        let mut chosen: Option<(usize, f64)> = None;
        let wrongness = |column: usize, c: usize, side: Side| match side {
            Side::Lower if !constraints.is_equality(c) => -reduced[column],
            Side::Upper if !constraints.is_equality(c) => reduced[column],
            _ => 0.0,
        };
        let columns = || (0..n).chain(face.rows.iter().copied()).enumerate();
        for (column, c) in columns() {
            let wrong = wrongness(column, c, sides[c]);
            if wrong > SOLVE_ROUNDING * terms[column] {
                let follows_bland = history.idle_releases > sides.len();
                let merit = if follows_bland { -(c as f64) } else { wrong };
                chosen = chosen.filter(|&(_, best)| best >= merit).or(Some((c, merit)));
                sides[c] = if releases_all { Side::Free } else { sides[c] };
            }
        }
        let mut has_released = chosen.inspect(|&(c, _)| sides[c] = Side::Free).is_some();
        for (column, c) in columns().filter(|_| chosen.is_none()) {
            let own_terms = objective
                .weights
                .get(c)
                .map_or(0.0, |weight| weight * (objective.point[c].abs() + self.sizes[c]));
            if wrongness(column, c, sides[c]) > ROUNDING * own_terms && !was_tried[c] {
                (sides[c], was_tried[c], has_released) = (Side::Free, true, true);
            }
        }
        if has_released {
            sides.iter_mut().filter(|side| !side.is_held()).for_each(|side| *side = Side::Free);
            history.idle_releases += 1;
            history.refinements = 0;
            history.pause = history.pause.saturating_sub(1);
        }
        has_released
    }

    /// Whether y meets the rows. It always meets the bounds.
    fn is_feasible(&self, constraints: &Constraints) -> Result<bool> {
        let y = self.point(constraints);
        let mut test = FeasibilityTest::new(y, TOLERANCE);
        for c in y.len()..constraints.ranges.len() {
            let (value, terms) = constraints.evaluate(c, y);
            let limit = clip(value, constraints.ranges[c]);
            if !test.allows((value - limit).abs(), terms, limit)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
