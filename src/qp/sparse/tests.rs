//! The Newton system, the interior-point method and the whole solver, against known answers.

use ndarray::{Array2, Axis, array, aview1, concatenate};

use super::*;
use crate::SparseMatrix;
use crate::linalg::testing::*;
use crate::qp::testing::Planted;

/// The rows followed by the bounds, and the limits of both.
fn constraints(planted: &Planted) -> (SparseMatrix, Vec<[f64; 2]>) {
    let rows = concatenate![Axis(0), planted.c, Array2::<f64>::eye(8)];
    (to_sparse(&rows), [&planted.limits[..], &planted.bounds].concat())
}

/// Projects x + normal, whose projection is the planted x.
fn project(planted: &Planted) -> Solution {
    let (rows, limits) = constraints(planted);
    let center = (&planted.x + &planted.normal).to_vec();
    let program = SparseQp::new(&rows, &limits, vec![1.0; 8]).unwrap();
    let original = OriginalProblem::projection(&center, &rows, &limits).unwrap();
    let budget = &mut Budget::new(MOST_ITERATIONS);
    solve(&program, ObjectiveTerms { center: &center, linear: &[] }, &original, budget).unwrap()
}

/// The variable without curvature stays in the factorised system, and the others are eliminated.
#[test]
fn the_steps_satisfy_the_newton_system() {
    let rows = to_sparse(&random_matrix(1, (2, 4)));
    for last in [3.0, 0.0] {
        let program = SparseQp::new(&rows, &[[0.0, 1.0]; 2], vec![1.0, 2.0, 1.0, last]).unwrap();
        let mut newton = NewtonSystem::new(&program).unwrap();
        newton.weights.copy_from_slice(&[f64::INFINITY, 4.0, 0.0, 0.0, 5.0, 0.5]);
        newton.factorise().unwrap();
        newton.solve(&[1.0, 2.0, 3.0, 4.0], &[5.0, 6.0]).unwrap();
        let c = program.rows.to_dense().unwrap();
        let (dx, dy) = (aview1(&newton.dx), aview1(&newton.dy));
        let first = array![1.0, 2.0, 6.0, last + 0.5] * dx + c.t().dot(&dy);
        assert_close(&first, &[1.0, 2.0, 3.0, 4.0], 1e-11);
        assert_close(&(c.dot(&dx) - array![0.0, 0.25] * dy), &[5.0, 6.0], 1e-11);
    }
}

#[test]
fn the_path_alone_leads_to_the_solution() {
    let planted = Planted::new(1, 2);
    let (rows, limits) = constraints(&planted);
    // With q = −normal and z = x, the planted x is optimal for any curvature, zero included.
    let (center, linear) = (planted.x.to_vec(), (-&planted.normal).to_vec());
    let program =
        SparseQp::new(&rows, &limits, vec![0.0, 1.0, 2.0, 3.0, 0.0, 1.0, 2.0, 3.0]).unwrap();
    let mut newton = NewtonSystem::new(&program).unwrap();
    let goal = ObjectiveTerms { center: &center, linear: &linear };
    let mut interior = InteriorPoint::start(&program, goal, STARTS[0], &mut newton).unwrap();
    let outcome = interior.advance(&mut newton, 1e-4, &mut Budget::new(40)).unwrap();
    assert!(outcome == PathOutcome::Reached);
    assert_close(&interior.point.x, &planted.x, 1e-8);
}

#[test]
fn finds_planted_projections_with_their_multipliers() {
    for planted in Planted::cases() {
        let found = project(&planted);
        assert_eq!(found.evidence.status, Status::Converged);
        assert_close(&found.x, &planted.x, 1e-11);
        let rows = constraints(&planted).0.to_dense().unwrap();
        assert_close(&rows.t().dot(&aview1(&found.multipliers)), &planted.normal, 1e-8);
    }
}

#[test]
fn proves_infeasibility() {
    for planted in Planted::cases().map(Planted::made_infeasible) {
        assert_eq!(project(&planted).evidence.status, Status::Infeasible);
    }
}
