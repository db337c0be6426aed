//! Closed convex sets, projections onto them and their intersections.
//!
//! A set implements one primitive, [`ConvexSet::project_in_place`]. The functions [`project`],
//! [`contains`] and [`distance`] apply it to batches.
//!
//! ```
//! use std::sync::Arc;
//! use ndarray::array;
//! use nearpoint::NanPolicy;
//! use nearpoint::sets::{self, Ball, BoxSet, Intersection};
//!
//! let both = Intersection::new(vec![Arc::new(BoxSet::new(0.0, 1.0)?), Arc::new(Ball::new(0.0, 1.0)?)])?;
//! let nearest = sets::project(&both, &array![3.0, 4.0, -1.0], NanPolicy::Raise)?;
//! assert!((nearest.x[1] - 0.8).abs() < 1e-14);
//! # Ok::<(), nearpoint::Error>(())
//! ```

mod any_length;
pub(crate) mod applied;
mod ball;
mod batched;
mod box_set;
mod cone;
mod correlation;
mod correlations;
mod cut;
pub(crate) mod cycles;
pub(crate) mod derivative;
mod dominant;
mod dykstra;
mod ellipsoid;
mod intersection;
mod masked;
mod matrices;
mod merge;
mod monotone;
mod nuclear;
mod per_item;
mod plane;
mod points;
mod polyhedron;
mod projected;
mod quadratic_cut;
pub(crate) mod run;
mod second_order;
mod sensitivity;
pub(crate) mod set;
mod simplex;
mod transport;

pub use crate::qp::LinearRows;
pub use applied::linear_rows;
pub use ball::Ball;
pub use batched::{Projection, batch_layout, contains, distance, project, project_weighted};
pub use box_set::BoxSet;
pub use cone::Cone;
pub use correlation::{
    CorrelationOptions, CorrelationResult, nearest_correlation, nearest_covariance,
};
pub use dominant::DiagonallyDominant;
pub use dykstra::{DykstraOptions, DykstraResult, dykstra};
pub use intersection::Intersection;
pub use matrices::{Psd, Symmetric, UnitDiagonal};
pub use monotone::{Decreasing, Monotone};
pub use nuclear::NuclearBall;
pub use per_item::PerItem;
pub use plane::{Halfspace, Hyperplane};
pub use polyhedron::{Affine, Polyhedron};
pub use projected::Projected;
pub use second_order::SecondOrderCone;
pub use set::{ConvexSet, Scratch, Space};
pub use simplex::{L1Ball, Simplex};
pub use transport::Transport;
