//! Runs the core without the global interpreter lock (GIL), while Ctrl-C and progress bars work.
//!
//! The core calls a hook at regular intervals. The hook takes the GIL, runs Python's signal
//! handlers and reports the progress. If either raises an exception, the core is told to stop, and
//! the exception is raised once it has returned.

use std::cell::Cell;
use std::sync::Arc;

use nearpoint::{Error, Progress};
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyValueError};
use pyo3::prelude::*;

thread_local! {
    /// The exception that a signal handler or a progress callback raised. It is kept here until the
    /// interrupted solver has returned.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
    /// The progress callback for this thread's next call of [`detached`].
    static NEXT_REPORT: Cell<Option<Arc<Py<PyAny>>>> = const { Cell::new(None) };
}

/// Makes this thread's next call into the core send its progress to `report(done, total)`.
#[pyfunction]
pub fn report_next_call(report: Option<Py<PyAny>>) {
    NEXT_REPORT.set(report.map(Arc::new));
}

/// Runs `work` with the GIL released, and converts its error to a Python exception.
///
/// An exception from a signal handler or the progress callback takes precedence over the result.
/// After a success the callback is called once more, with the final count.
pub fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> nearpoint::Result<T> + Send,
) -> PyResult<T> {
    let report = NEXT_REPORT.take();
    let running = report.clone();
    let hook = move |progress| {
        let raised = Python::try_attach(|py| {
            py.check_signals().and_then(|()| send_progress(py, running.as_deref(), progress)).err()
        });
        raised.flatten().map(|error| RAISED.set(Some(error))).is_some()
    };
    let (result, progress) =
        py.detach(|| nearpoint::interruptible(hook, || (work(), Progress::current())));
    let value = RAISED.take().map_or_else(|| result.map_err(exception), Err)?;
    send_progress(py, report.as_deref(), progress).map(|()| value)
}

/// Calls `report(done, total)`, if there is a callback.
fn send_progress(py: Python<'_>, report: Option<&Py<PyAny>>, progress: Progress) -> PyResult<()> {
    report.map_or(Ok(()), |report| report.call1(py, (progress.done, progress.total)).map(drop))
}

/// The Python exception for an error of the core. One that a user's function raised is passed on
/// unchanged, and invalid input becomes a `ValueError`.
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
