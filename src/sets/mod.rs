//! Closed convex sets, projections onto them and their intersections.
//!
//! The projection of x onto a set C is P(x) = argmin ‖y − x‖ over y in C. A set implements that one
//! primitive, [`ConvexSet::project_in_place`]. The functions [`project`], [`contains`] and
//! [`distance`] apply it to batches.
//!
//! ```
//! use std::sync::Arc;
//! use ndarray::array;
//! use nearpoint::NanPolicy;
//! use nearpoint::sets::{self, Ball, BoxSet, Intersection};
//!
//! let (cube, ball) = (BoxSet::new(0.0, 1.0)?, Ball::new(0.0, 1.0)?);
//! let both = Intersection::new(vec![Arc::new(cube), Arc::new(ball)])?;
//! let nearest = sets::project(&both, &array![3.0, 4.0, -1.0], NanPolicy::Raise)?;
//! assert!((nearest.x[1] - 0.8).abs() < 1e-14);
//! # Ok::<(), nearpoint::Error>(())
//! ```

// - `set`: the trait `ConvexSet`, and helpers that many sets share.
// - `projected`: the pair (x, P(x)) at which P is differentiated, and its active constraints.
// - `applied`: one set applied to each row or each matrix of a larger array.
// - `vectors` and `matrices`: the built-in sets.
// - `intersection`: exact methods for some intersections, and Dykstra's method for the others.
// - `batch`: the public functions, which check and broadcast their arguments.
pub(crate) mod applied;
pub(crate) mod batch;
pub(crate) mod intersection;
pub(crate) mod matrices;
mod projected;
pub(crate) mod set;
pub(crate) mod vectors;

pub use crate::correlation::{
    CorrelationOptions, CorrelationResult, nearest_correlation, nearest_covariance,
};
pub use crate::qp::LinearRows;
pub use applied::linear_rows;
pub use batch::api::{Projection, batch_layout, contains, distance, project, project_weighted};
pub use batch::per_item::PerItem;
pub use intersection::dykstra::{DykstraOptions, DykstraResult, dykstra};
pub use intersection::planned::Intersection;
pub use matrices::dominant::DiagonallyDominant;
pub use matrices::nuclear::NuclearBall;
pub use matrices::symmetric::{Psd, Symmetric, UnitDiagonal};
pub use matrices::transport::Transport;
pub use projected::Projected;
pub use set::{ConvexSet, Scratch, Space};
pub use vectors::ball::Ball;
pub use vectors::box_set::BoxSet;
pub use vectors::cone::Cone;
pub use vectors::l1_ball::L1Ball;
pub use vectors::monotone::{Decreasing, Monotone};
pub use vectors::plane::{Halfspace, Hyperplane};
pub use vectors::polyhedron::{Affine, Polyhedron};
pub use vectors::second_order::SecondOrderCone;
pub use vectors::simplex::Simplex;
