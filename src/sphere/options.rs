//! The public options and results for optimising ½xᵀAx + bᵀx on a sphere or in a ball. M is the
//! metric, by default I, and λ is the Lagrange multiplier of the constraint.

use ndarray::{Array1, ArrayD};

use crate::options::options;
use crate::{LinearMap, NanPolicy, Status};

/// An algorithm for quadratics on spheres and balls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SphereMethod {
    /// The fastest method that meets the accuracy promise.
    #[default]
    Auto,
    /// An eigendecomposition and the secular equation. Makes A dense.
    Eigen,
    /// Projection on a Krylov space, with the extreme eigenvector added where it is needed.
    Lanczos,
    /// The gradient iterations of C. Hamaker, "Optimization of a constrained quadratic function":
    /// T, the normalised gradient, to maximise, and R, a normalised descent step, to minimise.
    Gradient,
}

/// How [`SphereMethod::Gradient`] combines successive iterates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Acceleration {
    /// Extrapolation from three successive iterates, by formula (7) of Hamaker's paper.
    #[default]
    Extrapolation,
    /// The optimum in the span of three iterates.
    Subspace,
    /// The plain iteration.
    None,
}

options! {
    /// Options for [`minimize_on_sphere`](crate::minimize_on_sphere) and its kin.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct SphereOptions<'a> {
        /// A positive definite M, dense or sparse, that makes the norm √(xᵀMx).
        pub metric: Option<LinearMap<'a>> = None, set(impl Into<LinearMap<'a>>);
        /// The algorithm.
        pub method: SphereMethod = SphereMethod::Auto, set(SphereMethod);
        /// Whether to prove the optimum global. Without the proof it may only be a stationary
        /// point.
        pub certify: bool = true, set(bool);
        /// The largest `optimality` that counts as converged; by default 1e-10.
        pub tol: f64 = 1e-10, set(f64);
        /// The most iterations for one item. `None` sets a limit from the problem's size.
        pub max_iter: Option<usize> = None, set(usize);
        /// How [`SphereMethod::Gradient`] combines its iterates. Other methods ignore it.
        pub acceleration: Acceleration = Acceleration::Extrapolation, set(Acceleration);
        /// The factor r > 0 on the step length when [`SphereMethod::Gradient`] minimises; by
        /// default 1.
        pub mollifier: f64 = 1.0, set(f64);
        /// What to do with items that hold NaN.
        pub nan_policy: NanPolicy = NanPolicy::Raise, set(NanPolicy);
    }
}

/// The solution of one problem.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SphereResult {
    /// The optimal point.
    pub x: Array1<f64>,
    /// ½xᵀAx + bᵀx. When converged, its error is at most 1e-8 times the decrease
    /// ½|bᵀx| + ½|λ|·radius².
    pub value: f64,
    /// λ with (A + λM)x = −b.
    pub multiplier: f64,
    /// Whether x is on the sphere.
    pub on_boundary: bool,
    /// Whether A + λM was found singular, to 1e-10, with x on the sphere.
    pub hard_case: bool,
    /// Products with A.
    pub matvecs: usize,
    /// Whether A + λM was shown semidefinite, so that the optimum is global.
    pub certified: bool,
    /// How the solve ended.
    pub status: Status,
    /// Lanczos or gradient steps, factorisations and Newton steps on the secular equation.
    pub iterations: usize,
    /// ‖(A + λI)x + b‖ / (‖A‖‖x‖ + ‖b‖), in coordinates where the metric is the identity.
    pub optimality: f64,
}

/// The solutions of a batch: the fields of [`SphereResult`], with the batch's axes.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct SphereBatch {
    pub x: ArrayD<f64>,
    pub value: ArrayD<f64>,
    pub multiplier: ArrayD<f64>,
    pub on_boundary: ArrayD<bool>,
    pub hard_case: ArrayD<bool>,
    pub matvecs: ArrayD<usize>,
    pub certified: ArrayD<bool>,
    pub status: ArrayD<Status>,
    pub iterations: ArrayD<usize>,
    pub optimality: ArrayD<f64>,
}
