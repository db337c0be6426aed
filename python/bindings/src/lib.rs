//! The extension module `nearpoint._core`, which connects the Python package to the Rust crate.
//!
//! It converts arguments and results, releases the global interpreter lock (GIL) and passes on
//! signals. It does no mathematics. In these files *the core* is the crate `nearpoint`, and *the
//! package* is the Python code in `python/nearpoint/`, which reads the user's input and is the only
//! caller of this module.
//!
//! - `call` runs the core without the GIL, and turns its errors into exceptions.
//! - `convert` views NumPy arrays, returns results as NumPy arrays, and parses named choices.
//! - `matrix` accepts a dense matrix, a sparse matrix or a pair of Python functions for Ax and Aᵀx.
//! - `named` reads options from dicts, and writes results to dicts.
//! - `nnls`, `sphere`, `ellipsoid`, `sets`, `spg` and `derivatives` each wrap one family of
//!   solvers.

mod call;
mod convert;
mod derivatives;
mod ellipsoid;
mod matrix;
mod named;
mod nnls;
mod sets;
mod spg;
mod sphere;

use pyo3::prelude::*;

#[pyfunction]
fn set_num_threads(threads: usize) -> PyResult<()> {
    nearpoint::set_num_threads(threads).map_err(call::exception)
}

#[pyfunction]
fn get_num_threads() -> usize {
    nearpoint::get_num_threads()
}

#[pyfunction]
fn instruction_set() -> &'static str {
    nearpoint::instruction_set()
}

/// Lets threadpoolctl tell this library from others with the same file name, by looking it up.
// SAFETY: nothing else has a symbol of this name.
#[unsafe(no_mangle)]
pub extern "C" fn nearpoint_is_here() {}

// Free-threaded Python may leave the GIL off: every class is frozen and `Sync`, and the state of a
// call is local to its thread.
#[pymodule(gil_used = false)]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(set_num_threads, module)?)?;
    module.add_function(wrap_pyfunction!(get_num_threads, module)?)?;
    module.add_function(wrap_pyfunction!(instruction_set, module)?)?;
    module.add_function(wrap_pyfunction!(call::report_next_call, module)?)?;
    module.add_class::<matrix::Sparse>()?;
    derivatives::register(module)?;
    ellipsoid::register(module)?;
    nnls::register(module)?;
    sets::register(module)?;
    spg::register(module)?;
    sphere::register(module)
}
