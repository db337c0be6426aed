//! The macro that declares a struct of options, so that each option's type, default and setter
//! stand on one line.

/// Declares a struct with its `Default` and one builder method for each field.
///
/// A field is written `pub name: Type = default, set(Argument);`. Its builder method is also called
/// `name`. It takes an `Argument`, which may be `impl Into<T>`, and converts it to `Type` with
/// `into`. So the setter of an `Option<f64>` can take a plain `f64`.
macro_rules! options {
    (
        $(#[$attribute:meta])*
        pub struct $name:ident $(<$life:lifetime>)? {
            $($(#[$doc:meta])* pub $field:ident: $kind:ty = $default:expr, set($($argument:tt)+);)*
        }
    ) => {
        $(#[$attribute])*
        pub struct $name $(<$life>)? {
            $($(#[$doc])* pub $field: $kind,)*
        }

        impl $(<$life>)? Default for $name $(<$life>)? {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl $(<$life>)? $name $(<$life>)? {
            $(options!(set $field: $($argument)+);)*
        }
    };
    (set $field:ident: impl Into<$kind:ty>) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $field(self, $field: impl Into<$kind>) -> Self {
            let value: $kind = $field.into();
            Self { $field: value.into(), ..self }
        }
    };
    (set $field:ident: $kind:ty) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $field(self, $field: $kind) -> Self {
            Self { $field: $field.into(), ..self }
        }
    };
}
pub(crate) use options;
