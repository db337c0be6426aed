//! min ‖AX − B‖² over a convex set: by [`direct`] if the set is a polyhedron of moderate size, and
//! otherwise by the descent, with the objective in [`api`].

pub(crate) mod api;
pub(crate) mod direct;
