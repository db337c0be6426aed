//! Builder methods for options.

/// For each `field: type`, a method that sets the field of that name, whether optional or not.
macro_rules! setters {
    () => {};
    ($field:ident: impl Into<$kind:ty>, $($rest:tt)*) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $field(self, $field: impl Into<$kind>) -> Self {
            let value: $kind = $field.into();
            Self { $field: value.into(), ..self }
        }
        setters!($($rest)*);
    };
    ($field:ident: $kind:ty, $($rest:tt)*) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $field(self, $field: $kind) -> Self {
            Self { $field: $field.into(), ..self }
        }
        setters!($($rest)*);
    };
}
pub(crate) use setters;
