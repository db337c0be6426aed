//! Constraints with a known solution, which the tests of the dense and sparse solvers share.

use ndarray::{Array1, Array2};

use crate::linalg::testing::random_matrix;

/// Rows and bounds, a feasible point x, and a vector in the normal cone at x. So x minimises every
/// convex function whose negative gradient at x is `normal`.
pub struct Planted {
    pub c: Array2<f64>,
    pub limits: Vec<[f64; 2]>,
    pub bounds: Vec<[f64; 2]>,
    pub x: Array1<f64>,
    pub normal: Array1<f64>,
}

impl Planted {
    /// Eight unknowns x ≥ 0, of which two are zero, under one equality, `active` inequalities that
    /// are at a limit, and three that are not. From six active ones on, x is a degenerate vertex.
    /// Every third of them has a zero multiplier.
    pub fn new(seed: u64, active: usize) -> Self {
        let c = random_matrix(seed, (active + 4, 8));
        let x = Array1::from_iter((0..8).map(|j| f64::from(j % 4)));
        let mut normal = x.mapv(|x| if x == 0.0 { -1.0 } else { 0.0 });
        let mut limits = Vec::new();
        for (i, row) in c.rows().into_iter().enumerate() {
            let value = row.dot(&x);
            let (own_limits, multiplier) = match i {
                0 => ([value, value], 0.5),
                _ if i > active => ([value - 1.0, value + 1.0], 0.0),
                _ if i % 3 == 1 => ([f64::NEG_INFINITY, value], 1.0),
                _ if i % 3 == 2 => ([value, value + 2.0], -2.0),
                _ => ([value, f64::INFINITY], 0.0),
            };
            limits.push(own_limits);
            normal.scaled_add(multiplier, &row);
        }
        Self { c, limits, bounds: vec![[0.0, f64::INFINITY]; 8], x, normal }
    }

    /// Regular and degenerate cases for a few seeds.
    pub fn cases() -> impl Iterator<Item = Self> {
        (0..5).flat_map(|seed| [2, 4, 12].map(|active| Self::new(seed, active)))
    }

    /// Makes the last row the sum of the first two, with a lower limit that they rule out.
    pub fn made_infeasible(mut self) -> Self {
        let last = self.limits.len() - 1;
        let sum = &self.c.row(0) + &self.c.row(1);
        self.c.row_mut(last).assign(&sum);
        self.limits[last] = [self.limits[0][1] + self.limits[1][1] + 1.0, f64::INFINITY];
        self
    }
}
