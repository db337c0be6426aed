//! The tolerances that more than one method uses. Each is relative to the size of the quantities
//! that it is compared with, so none depends on units. A constant that belongs to one method stands
//! in that method's file.

/// The spacing of `f64` at 1, written ε.
pub const EPS: f64 = f64::EPSILON;

// Rounding errors, from the least to the greatest.

/// The rounding of one short computation on unit vectors, such as an inner product or a distance.
pub const UNIT_ROUNDING: f64 = 4.0 * EPS;
/// The least relative error that an iteration can reach, since each step rounds a few times. A
/// quantity that is a smaller share of the others cannot be told from zero.
pub const ATTAINABLE: f64 = 8.0 * EPS;
/// The rounding of a long sum of products, as a share of the sum of their magnitudes.
pub const ROUNDING: f64 = 64.0 * EPS;
/// The rounding that a factorisation and a solve leave. A residual or a curvature that is a smaller
/// share of its terms counts as zero.
pub const SOLVE_ROUNDING: f64 = 1e-13;
/// The most rounding that a badly conditioned solve may leave and still count as converged.
pub const ILL_CONDITIONED_ROUNDING: f64 = 1e-9;
/// About √ε. A perturbation of this size has a second-order effect that is below rounding, and one
/// more Newton step or refinement from it reaches full precision.
pub const HALF_PRECISION: f64 = 1e-8;

// What an answer must meet.

/// The relative error that a converged answer may have, and the default of `tol` for direct
/// solvers. A point this near to a boundary counts as on it.
pub const TOLERANCE: f64 = 1e-12;
/// The share by which constraints that depend on each other may disagree before they contradict.
pub const CONSISTENT: f64 = 1e-10;
/// A set with no point within this many times the size of the problem counts as empty.
pub const FURTHEST_POINT: f64 = 1e8;

// Conditioning.

/// The factor by which a result may be smaller than its terms and still have a digit to spare
/// beyond [`TOLERANCE`]. More cancellation calls for refinement, or for sums in twice the
/// precision.
pub const AFFORDABLE_CANCELLATION: f64 = 1e3;
/// The ratio of two magnitudes up to which the rounding of the larger is within about [`TOLERANCE`]
/// of the smaller.
pub const HARMLESS_CANCELLATION: f64 = 1e4;
/// The least eigenvalue or squared pivot of a Gram matrix with unit diagonal at which its columns
/// are independent beyond doubt.
pub const CLEAR_PIVOT: f64 = 1e-10;
/// Stands in for a curvature or a pivot that vanishes, as a share of the problem's scale. It keeps
/// a step finite, and leaves half the digits of the other directions.
pub const LEAST_CURVATURE: f64 = 1e-8;

// The range of `f64`.

/// The largest ratio of magnitudes whose cube is still in range.
pub const WIDEST_RATIO: f64 = 1e100;
/// The least magnitude whose square is far from underflow, and whose inverse can be squared.
pub const LEAST_SQUARABLE: f64 = 1e-140;
/// The least magnitude beside which a number ε times smaller still has all its digits.
pub const LEAST_MAGNITUDE: f64 = 1e-290;
/// The limit on repeating a computation from its own result, where each round shrinks the data by
/// up to the working precision. That many rounds span the whole range of `f64`.
pub const MOST_RESCALINGS: usize = 48;
