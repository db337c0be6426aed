//! The crate's error type, the checks of scalar arguments, and the formatting of their messages.

use std::fmt;

/// The result of any fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Bad input, or a call that could not run. How a solve *ended* is a [`Status`](crate::Status).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument's shape does not fit the call or the other arguments.
    #[error("{argument} {reason}")]
    #[non_exhaustive]
    Shape {
        /// The argument's name.
        argument: &'static str,
        /// What was found and what was expected.
        reason: String,
    },
    /// An argument holds NaN or infinity.
    #[error("{argument} must be finite, but {argument}{} is {}", Subscript(index), spell(*value))]
    #[non_exhaustive]
    NonFinite {
        /// The argument's name.
        argument: &'static str,
        /// Where the value is in that argument.
        index: Vec<usize>,
        /// The value found.
        value: f64,
    },
    /// An argument lacks a property that the call needs.
    #[error("{argument}{} {reason}", AtIndex(index))]
    #[non_exhaustive]
    Invalid {
        /// The argument's name.
        argument: &'static str,
        /// The first bad item of a batch; empty for a single problem.
        index: Vec<usize>,
        /// What was found and what was expected.
        reason: String,
    },
    /// The request does not fit in memory.
    #[error("cannot allocate {bytes} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the allocation that failed, saturating at `usize::MAX`.
        bytes: usize,
    },
    /// The hook given to [`interruptible`](crate::interruptible) asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// A user's operator, set or objective failed with this error.
    #[error(transparent)]
    Callback(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// Wraps a failure inside a callback, so that the solver hands it back unchanged.
    ///
    /// ```
    /// assert_eq!(nearpoint::Error::callback("the disk is full").to_string(), "the disk is full");
    /// ```
    pub fn callback(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Callback(error.into())
    }

    /// An argument whose shape does not fit. The message is the argument's name, then `reason`.
    ///
    /// ```
    /// let error = nearpoint::Error::shape("x", "must have an even length");
    /// assert_eq!(error.to_string(), "x must have an even length");
    /// ```
    pub fn shape(argument: &'static str, reason: impl Into<String>) -> Self {
        Self::Shape { argument, reason: reason.into() }
    }

    /// An argument that lacks a property, as a set or an operator of your own may report it.
    ///
    /// ```
    /// let error = nearpoint::Error::invalid("width", "must be positive");
    /// assert_eq!(error.to_string(), "width must be positive");
    /// ```
    pub fn invalid(argument: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { argument, index: Vec::new(), reason: reason.into() }
    }

    /// Sets the batch index of an [`Error::Invalid`]. Any other error is returned unchanged.
    pub(crate) fn at(mut self, item: Vec<usize>) -> Self {
        if let Self::Invalid { index, .. } = &mut self {
            *index = item;
        }
        self
    }
}

/// Returns `value` if 0 < value < ∞, and otherwise an error that names `argument`.
pub(crate) fn require_positive(argument: &'static str, value: f64) -> Result<f64> {
    if value > 0.0 && value.is_finite() {
        return Ok(value);
    }
    Err(Error::invalid(argument, format!("must be positive and finite, but is {value:?}")))
}

/// Returns `value` if it is finite, and otherwise an error that names `argument`.
pub(crate) fn require_finite(argument: &'static str, value: f64) -> Result<f64> {
    if value.is_finite() {
        Ok(value)
    } else {
        Err(Error::NonFinite { argument, index: Vec::new(), value })
    }
}

/// Returns `value` if 0 ≤ value < ∞, and otherwise an error that names `argument`.
pub(crate) fn require_not_negative(argument: &'static str, value: f64) -> Result<f64> {
    if require_finite(argument, value)? >= 0.0 {
        Ok(value)
    } else {
        Err(Error::invalid(argument, format!("must not be negative, but is {value:?}")))
    }
}

/// Checks that some finite x satisfies lower ≤ x ≤ upper. The bounds themselves may be infinite.
pub(crate) fn require_ordered(lower: f64, upper: f64) -> Result<()> {
    let (argument, reason) = match (lower, upper) {
        _ if lower.is_nan() || lower == f64::INFINITY => {
            ("lower", format!("must not be {}", spell(lower)))
        }
        _ if upper.is_nan() || upper == f64::NEG_INFINITY => {
            ("upper", format!("must not be {}", spell(upper)))
        }
        _ if lower > upper => {
            ("lower", format!("must not exceed upper, but {lower:?} > {upper:?}"))
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(argument, reason))
}

/// The word for a value that is not finite, for use in a message.
pub(crate) fn spell(value: f64) -> &'static str {
    match value {
        f64::INFINITY => "infinity",
        f64::NEG_INFINITY => "-infinity",
        _ => "NaN",
    }
}

/// Prints an index as `[1, 2]`, and an empty one as nothing.
struct Subscript<'a>(&'a [usize]);

impl fmt::Display for Subscript<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { Ok(()) } else { write!(f, "{:?}", self.0) }
    }
}

/// Prints an index after the words "at index", and an empty one as nothing.
struct AtIndex<'a>(&'a [usize]);

impl fmt::Display for AtIndex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { Ok(()) } else { write!(f, " at index {:?}", self.0) }
    }
}

/// Prints a shape as NumPy does: `()`, `(3,)` or `(2, 3)`.
pub(crate) struct Tuple<'a>(pub &'a [usize]);

impl fmt::Display for Tuple<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lengths: Vec<_> = self.0.iter().map(usize::to_string).collect();
        write!(f, "({}{})", lengths.join(", "), if lengths.len() == 1 { "," } else { "" })
    }
}
