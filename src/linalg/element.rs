//! The number types that arguments may hold. All arithmetic is in `f64`, so each type only says how
//! to convert it, and how much rounding its values already carry.

/// An element type that solvers read as `f64`: the primitive floats and integers up to 64 bits.
pub trait Element: sealed::Real {}

pub(crate) mod sealed {
    /// What the solvers need of an [`Element`](super::Element). Other crates cannot implement it.
    pub trait Real: Copy + Sync + 'static {
        /// The relative rounding of a stored value.
        const EPSILON: f64;
        /// Whether the type is `f64` itself, and can be read in place.
        const IS_DOUBLE: bool;
        /// Converts to the nearest `f64`.
        fn widen(self) -> f64;
    }
}

macro_rules! elements {
    ($epsilon:expr, $is_double:expr => $($type:ty),*) => {$(
        impl Element for $type {}
        impl sealed::Real for $type {
            const EPSILON: f64 = $epsilon;
            const IS_DOUBLE: bool = $is_double;
            #[inline(always)]
            fn widen(self) -> f64 {
                self as f64
            }
        }
    )*};
}
elements!(f64::EPSILON, true => f64);
elements!(f64::EPSILON, false => i8, i16, i32, i64, u8, u16, u32, u64);
elements!(f32::EPSILON as f64, false => f32);
