//! The extension module `nearpoint._core`: conversion, threads and signals, and no mathematics.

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

/// By this symbol threadpoolctl tells the library from others with the same file name.
// SAFETY: nothing else has a symbol of this name.
#[unsafe(no_mangle)]
pub extern "C" fn nearpoint_is_here() {}

#[pymodule]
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
