//! Running the core without the GIL, while Ctrl-C and progress reports still work.

use std::cell::Cell;
use std::sync::Arc;

use nearpoint::{Error, Progress};
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyValueError};
use pyo3::prelude::*;

thread_local! {
    /// What a signal handler or a report raised, until the interrupted call has unwound.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
    static NEXT_REPORT: Cell<Option<Arc<Py<PyAny>>>> = const { Cell::new(None) };
}

/// Has this thread's next call into the core send its progress to `report(done, total)`.
#[pyfunction]
pub fn report_next_call(report: Option<Py<PyAny>>) {
    NEXT_REPORT.set(report.map(Arc::new));
}

pub fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> nearpoint::Result<T> + Send,
) -> PyResult<T> {
    let report = NEXT_REPORT.take();
    let running = report.clone();
    let hook = move |progress| {
        let raised = Python::try_attach(|py| {
            py.check_signals().and_then(|()| send(py, running.as_deref(), progress)).err()
        });
        raised.flatten().map(|error| RAISED.set(Some(error))).is_some()
    };
    let (result, progress) =
        py.detach(|| nearpoint::interruptible(hook, || (work(), Progress::current())));
    let value = RAISED.take().map_or_else(|| result.map_err(exception), Err)?;
    send(py, report.as_deref(), progress).map(|()| value)
}

fn send(py: Python<'_>, report: Option<&Py<PyAny>>, progress: Progress) -> PyResult<()> {
    report.map_or(Ok(()), |report| report.call1(py, (progress.done, progress.total)).map(drop))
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
