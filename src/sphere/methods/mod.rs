//! The methods for a problem in standard form.

pub(crate) mod gradient;
pub(crate) mod krylov;
pub(crate) mod more_sorensen;
pub(crate) mod refined;
pub(crate) mod shifted;
pub(crate) mod small;
