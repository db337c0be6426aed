//! The tableau, and the primal and the dual method each on its own, against known answers.

use ndarray::{Array1, Array2, array, aview1};

use super::basis::Basis;
use super::*;
use crate::linalg::Panel;
use crate::linalg::testing::*;
use crate::numerics::compensated;
use crate::qp::testing::Planted;

impl Columns for DenseRows {
    fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        vector::axpy(factor, &self.by_column[j], out);
    }

    fn dots(&self, picked: &[usize], v: &[f64], out: &mut [f64]) {
        self.by_column.vectors().dots(|k| picked[k], v, out);
    }

    fn all_dots(&self, v: &[f64], out: &mut [f64]) -> Result<()> {
        crate::linalg::dense::products::dots(&self.by_column, v, out)
    }

    fn subtract_precisely(&self, x: &[f64], high: &mut [f64], low: &mut [f64]) {
        for (j, x) in x[..self.by_column.columns()].iter().enumerate() {
            compensated::axpy(-x, &self.by_column[j], high, low);
        }
    }
}

/// Owns the data of a problem.
struct Fixture {
    a: DenseRows,
    b: Vec<f64>,
    linear: Vec<f64>,
    norms: Vec<f64>,
    c: DenseRows,
    planted: Planted,
}

impl Fixture {
    /// Chooses b = Ax + r and c = Aᵀr − normal, so that the planted x is optimal.
    fn new(a: &Array2<f64>, r: Array1<f64>, planted: Planted) -> Self {
        let rows = |a: &Array2<f64>| DenseRows {
            by_row: to_panel(&a.t().to_owned()),
            by_column: to_panel(a),
        };
        let mut norms = Vec::from_iter(a.columns().into_iter().map(|a| a.dot(&a).sqrt()));
        norms.resize(Panel::padded(a.ncols()), 0.0);
        let mut linear = (a.t().dot(&r) - &planted.normal).to_vec();
        if linear.iter().all(|&c| c == 0.0) {
            linear.clear();
        }
        let b = (a.dot(&planted.x) + r).to_vec();
        Self { a: rows(a), b, linear, norms, c: rows(&planted.c), planted }
    }

    /// A random problem with 12 rows and a linear term.
    fn of_rank(rank: usize, planted: Planted) -> Self {
        Self::new(&random_of_rank(100, (12, 8), rank), Array1::ones(12), planted)
    }

    fn problem(&self) -> Problem<'_> {
        let Self { a, b, linear, norms, c, planted: Planted { bounds, limits, .. } } = self;
        Problem { a, rows: b.len(), b, linear, norms, bounds, c, limits }
    }

    /// The status, x and y of the primal method from zero.
    fn by_primal(&self) -> (Status, Vec<f64>, Vec<f64>) {
        let (mut solver, budget) = (DenseQpSolver::default(), &mut Budget::new(500));
        let (status, _) = solver.solve(&self.problem(), WarmStart::at(&[0.0; 8]), budget).unwrap();
        (
            status,
            solver.x()[..self.planted.x.len()].to_vec(),
            solver.acceptance().multipliers().to_vec(),
        )
    }

    /// The same for the dual method, with no primal method behind it. `None` if it refuses A.
    fn by_dual(&self) -> Option<(Status, Vec<f64>, Vec<f64>)> {
        let (a, n) = (to_array(&self.a.by_column), self.planted.x.len());
        let unit = &a / &aview1(&self.norms[..n]);
        let mut factors = DualFactors::default();
        let gram = &mut to_panel(&unit.t().dot(&unit));
        factors.load(&self.problem(), gram, true).unwrap().then_some(())?;
        let mut descent = a.t().dot(&aview1(&self.b)).to_vec();
        vector::axpy(-1.0, &self.linear, &mut descent);
        let (mut dual, budget) = (DualActiveSet::default(), &mut Budget::new(500));
        let (status, _) = dual.solve(&self.problem(), (&factors, &descent), budget).unwrap();
        Some((status, dual.x()[..n].to_vec(), dual.acceptance.multipliers().to_vec()))
    }
}

#[test]
fn each_direction_of_the_tableau_moves_its_own_constraint_alone() {
    let fixture = Fixture::of_rank(8, Planted::new(1, 4));
    let (problem, mut basis) = (fixture.problem(), Basis::default());
    basis.reset(&problem).unwrap();
    // Rows replace unknowns, a row replaces a row, and a basic unknown replaces a row.
    for (constraint, q) in [(8, 0), (9, 3), (10, 5), (11, 3), (0, 5)] {
        basis.express(&problem, constraint);
        basis.exchange(constraint, q).unwrap();
        let mut z = Array2::<f64>::zeros((8, 8));
        (0..8).for_each(|q| basis.direction(q).for_each(|(j, rate)| z[(j, q)] = rate));
        let rates = ndarray::concatenate![ndarray::Axis(0), z, fixture.planted.c.dot(&z)];
        let of_coordinates = rates.select(ndarray::Axis(0), &basis.constraints);
        assert_close(&of_coordinates, &Array2::<f64>::eye(8), 1e-12);
        for (constraint, expected) in rates.rows().into_iter().enumerate() {
            basis.express(&problem, constraint);
            assert_close(basis.rates(), expected, 1e-12);
        }
    }
}

#[test]
fn a_row_that_depends_on_the_active_ones_has_no_pivot() {
    let fixture = Fixture::of_rank(8, Planted::new(1, 4).made_infeasible());
    let (problem, mut basis) = (fixture.problem(), Basis::default());
    basis.reset(&problem).unwrap();
    for q in 0..2 {
        basis.express(&problem, 8 + q);
        basis.exchange(8 + q, q).unwrap();
    }
    basis.express(&problem, 8 + problem.limits.len() - 1);
    assert_close(&basis.rates()[..2], &[1.0, 1.0], 1e-13);
    assert_eq!(basis.best_pivot(|q| q >= 2), None);
}

/// The point of a pentagon that is nearest to (1, 2.5) is (1.4, 1.7), on its first side.
#[test]
fn both_methods_find_a_known_point_and_its_multipliers() {
    let residual = array![-0.4, 0.8];
    let planted = Planted {
        c: array![[1.0, -2.0], [-1.0, -2.0], [-1.0, 2.0]],
        limits: [-2.0, -6.0, -2.0].map(|lower| [lower, f64::INFINITY]).to_vec(),
        bounds: vec![[0.0, f64::INFINITY]; 2],
        x: array![1.4, 1.7],
        normal: residual.clone(),
    };
    let fixture = Fixture::new(&Array2::eye(2), residual, planted);
    for (status, x, y) in [fixture.by_primal(), fixture.by_dual().unwrap()] {
        assert_eq!(status, Status::Converged);
        assert_close(&x, &[1.4, 1.7], 1e-14);
        assert_close(&y[..3], &[-0.4, 0.0, 0.0], 1e-14);
    }
}

#[test]
fn both_methods_find_planted_solutions() {
    for fixture in Planted::cases().map(|planted| Fixture::of_rank(8, planted)) {
        for (status, x, _) in [fixture.by_primal(), fixture.by_dual().unwrap()] {
            assert_eq!(status, Status::Converged);
            assert_close(&x, &fixture.planted.x, 1e-9);
        }
    }
}

/// x need not be unique, but Ax and cᵀx are.
#[test]
fn a_rank_deficient_matrix_is_left_to_the_primal_method() {
    for fixture in Planted::cases().map(|planted| Fixture::of_rank(3, planted)) {
        assert!(fixture.by_dual().is_none());
        let (status, x, _) = fixture.by_primal();
        assert_eq!(status, Status::Converged);
        let difference = &aview1(&x) - &fixture.planted.x;
        assert_close(&to_array(&fixture.a.by_column).dot(&difference), &[0.0; 12], 1e-9);
        assert_close(&[aview1(&fixture.linear).dot(&difference)], &[0.0], 1e-9);
    }
}

#[test]
fn both_methods_prove_infeasibility() {
    for fixture in Planted::cases().map(|planted| Fixture::of_rank(8, planted.made_infeasible())) {
        assert_eq!(fixture.by_primal().0, Status::Infeasible);
        assert_eq!(fixture.by_dual().unwrap().0, Status::Infeasible);
    }
}
