//! Projection onto an intersection C₁ ∩ … ∩ Cₘ of sets, its *members*.
//!
//! Members whose intersection has an exact projection are first merged into one set. If more than
//! one set remains, Dykstra's method cycles over them.
//!
//! - `planned`: the public set `Intersection`, which does the above.
//! - `merge`: the rules for merging members.
//! - `cut`: any set ∩ a plane or a ball, by a search on one multiplier.
//! - `quadratic_cut`: a polyhedron ∩ an ellipsoid, likewise.
//! - `lifted`: an ℓ1 ball ∩ a polyhedron, as a polyhedron in twice the dimension.
//! - `any_length`: polyhedral sets whose dimension is known only from the point.
//! - `cycles`: one cycle of Dykstra's method.
//! - `solver`: the loop over those cycles, with its stopping tests.
//! - `dykstra`: the public function that runs that loop on the sets as given.
//! - `sensitivity`: the Jacobian of a projection that Dykstra's method found.

pub(crate) mod any_length;
pub(crate) mod cut;
pub(crate) mod cycles;
pub(crate) mod dykstra;
pub(crate) mod lifted;
pub(crate) mod merge;
pub(crate) mod planned;
pub(crate) mod quadratic_cut;
pub(crate) mod sensitivity;
pub(crate) mod solver;
