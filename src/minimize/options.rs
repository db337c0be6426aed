//! The public options and results.

use ndarray::{Array1, ArrayD};

use crate::error::require_positive;
use crate::options::options;
use crate::{Error, Result, Status};

/// How [`minimize`](crate::minimize) finds its directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MinimizeMethod {
    /// `Lbfgs` if the set has an exact projection, and otherwise `Ispg`.
    #[default]
    Auto,
    /// The spectral projected gradient method, with exact projections.
    Spg,
    /// Its inexact form, which stops Dykstra's method early and keeps to the interior.
    Ispg,
    /// A limited-memory BFGS model, minimised over the set by projections alone.
    Lbfgs,
}

options! {
    /// Options for [`minimize`](crate::minimize) and [`least_squares`](crate::least_squares). The paper's symbols are given.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct MinimizeOptions {
        /// The algorithm.
        pub method: MinimizeMethod = MinimizeMethod::Auto, set(MinimizeMethod);
        /// The most `optimality` that counts as converged; by default 1e-9. For a function that
        /// returns single precision it is at least 1.2e-5.
        pub tol: f64 = 1e-9, set(f64);
        /// The most steps; by default 50,000.
        pub max_iter: Option<usize> = None, set(usize);
        /// M: a spectral step must beat the worst of this many recent values; by default 10.
        pub memory: usize = 10, set(usize);
        /// γ: the share of the predicted decrease that a step must achieve; by default 1e-4.
        pub gamma: f64 = 1e-4, set(f64);
        /// σ₁ and σ₂: the least and most that backtracking keeps of a step; by default 0.1 and 0.9.
        pub sigma: (f64, f64) = (0.1, 0.9), set((f64, f64));
        /// λ_min and λ_max. `None` sets them from the sizes of x and the gradient as they change.
        pub step_bounds: Option<(f64, f64)> = None, set((f64, f64));
        /// η′: the share of a subproblem's best decrease that is enough; by default 0.8.
        pub eta: f64 = 0.8, set(f64);
        /// β: the share of the way to the boundary that an inexact step may go; by default 0.85.
        pub beta: f64 = 0.85, set(f64);
    }
}

impl MinimizeOptions {
    pub(crate) fn check(&self) -> Result<()> {
        require_positive("tol", self.tol)?;
        let shares = [
            ("gamma", self.gamma),
            ("sigma", self.sigma.0),
            ("sigma", self.sigma.1),
            ("eta", self.eta),
            ("beta", self.beta),
        ];
        if let Some((name, value)) =
            shares.into_iter().find(|&(_, value)| !(value > 0.0 && value < 1.0))
        {
            return Err(Error::invalid(name, format!("must be between 0 and 1, but is {value:?}")));
        }
        for (name, (low, high)) in
            [("sigma", self.sigma), ("step_bounds", self.step_bounds.unwrap_or((1.0, 1.0)))]
        {
            if !(low > 0.0 && low <= high && low.is_finite()) {
                return Err(Error::invalid(
                    name,
                    format!("must be a positive pair in rising order, but is ({low:?}, {high:?})"),
                ));
            }
        }
        if self.memory == 0 {
            Err(Error::invalid("memory", "must be at least 1, but is 0"))
        } else {
            Ok(())
        }
    }
}

/// The end of a minimisation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MinimizeResult {
    /// The best feasible point seen, to the rounding of the objective.
    pub x: ArrayD<f64>,
    /// The value there.
    pub fun: f64,
    /// Calls for the value.
    pub nfev: usize,
    /// Calls for the gradient.
    pub njev: usize,
    /// Projections, or cycles of Dykstra's method where they are inexact.
    pub inner_iterations: usize,
    /// The value at the start and after each step.
    pub history: Array1<f64>,
    /// How the solve ended.
    pub status: Status,
    /// The steps taken.
    pub iterations: usize,
    /// An estimate of the error of x, as a share of the distance over which f changes by its own
    /// size.
    pub optimality: f64,
}
