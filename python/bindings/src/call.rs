//! Running the core without the GIL, while Ctrl-C still works.

use std::cell::Cell;

use nearpoint::Error;
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyValueError};
use pyo3::prelude::*;

thread_local! {
    /// What a signal handler raised, until the interrupted call has unwound.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

pub fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> nearpoint::Result<T> + Send,
) -> PyResult<T> {
    let result = py.detach(|| nearpoint::interruptible(handler_raised, work));
    RAISED.take().map_or_else(|| result.map_err(exception), Err)
}

fn handler_raised() -> bool {
    let raised = Python::try_attach(|py| py.check_signals().err()).flatten();
    raised.map(|error| RAISED.set(Some(error))).is_some()
}

pub fn exception(error: Error) -> PyErr {
    match error {
        Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        Error::Callback(error) => match error.downcast::<PyErr>() {
            Ok(raised) => *raised,
            Err(other) => PyValueError::new_err(other.to_string()),
        },
        _ => PyValueError::new_err(error.to_string()),
    }
}
