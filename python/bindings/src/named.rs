//! Options and results cross between Python and Rust by name, in dicts.
//!
//! [`Named`] reads a dict of options or arguments. The macro `fields!` writes a result to a dict,
//! converting each field by [`Field`].

use ndarray::{Array1, ArrayD};
use nearpoint::{Input, Status};
use numpy::IntoPyArray;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{IntoPyDict, PyDict, PyString};

use crate::convert::{array_or_scalar, input, map_elements};

/// The entries of a dict, kept alive so that the arrays among them can be viewed without the GIL.
///
/// A nested dict is replaced by its own entries. That is how an option with several forms says
/// which it has: `{"ridge": {"Chi2": 1.02}}` is read as `{"Chi2": 1.02}`.
pub struct Named<'py>(Vec<(PyBackedStr, Bound<'py, PyAny>)>);

impl<'py> FromPyObject<'_, 'py> for Named<'py> {
    type Error = PyErr;

    fn extract(dict: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let mut entries = Vec::new();
        for (name, value) in dict.cast::<PyDict>()?.iter() {
            if value.is_instance_of::<PyDict>() {
                entries.extend(Self::extract(value.as_borrowed())?.0);
            } else {
                entries.push((name.extract()?, value));
            }
        }
        Ok(Self(entries))
    }
}

impl<'py> Named<'py> {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Bound<'py, PyAny>)> {
        self.0.iter().map(|(name, value)| (&**name, value))
    }

    /// The value called `name`, if there is one.
    pub fn find(&self, name: &str) -> Option<&Bound<'py, PyAny>> {
        self.iter().find(|&(own, _)| own == name).map(|(_, value)| value)
    }

    /// The value called `name`, or a `TypeError` if it is missing.
    pub fn get(&self, name: &str) -> PyResult<&Bound<'py, PyAny>> {
        self.find(name).ok_or_else(|| PyTypeError::new_err(format!("{name} is missing")))
    }

    /// The required value `name`, as an array.
    pub fn array(&self, name: &str) -> PyResult<Input<'_>> {
        array(self.get(name)?)
    }

    /// The required value `name`, as a float.
    pub fn number(&self, name: &str) -> PyResult<f64> {
        self.get(name)?.extract()
    }
}

/// Views a NumPy array, or reads a Python number as an array with no axes.
pub fn array<'a>(value: &'a Bound<'_, PyAny>) -> PyResult<Input<'a>> {
    match value.cast() {
        Ok(array) => input(array),
        Err(_) => value.extract::<f64>().map(Input::from),
    }
}

/// The `TypeError` for a name that is not recognised as an option, set or solver.
pub fn unknown(name: &str) -> PyErr {
    PyTypeError::new_err(format!("unknown name {name:?}"))
}

/// A solver's result as a dict from field names to values, or the exception that it raised.
pub type Fields<'py> = PyResult<Bound<'py, PyDict>>;

/// A dict that maps each of `names` to `None`, which `fields!` copies and fills in.
pub fn dict_template(py: Python<'_>, names: &[&str]) -> PyResult<Py<PyDict>> {
    let entries = names.iter().map(|name| (PyString::intern(py, name), py.None()));
    entries.into_py_dict(py).map(Bound::unbind)
}

/// Makes a dict of the listed fields of a result, and of `status`, `iterations` and `optimality`,
/// which every result has.
macro_rules! fields {
    ($py:expr, $result:expr; $($name:ident),*) => {
        fields!(@all $py, $result; status, iterations, optimality $(, $name)*)
    };
    (@all $py:expr, $result:expr; $($name:ident),*) => {{
        // Copying a dict that already has the keys is quicker than growing an empty one.
        static TEMPLATE: pyo3::sync::PyOnceLock<Py<pyo3::types::PyDict>> =
            pyo3::sync::PyOnceLock::new();
        let dict = TEMPLATE
            .get_or_try_init($py, || $crate::named::dict_template($py, &[$(stringify!($name)),*]))?
            .bind($py)
            .copy()?;
        $(dict.set_item(
            pyo3::intern!($py, stringify!($name)),
            $crate::named::Field::convert($result.$name, $py)?,
        )?;)*
        Ok(dict)
    }};
}
pub(crate) use fields;

/// Converts a field of a result to Python. An array with no axes, which is how a batched solver
/// returns one number for a single problem, becomes a Python scalar.
pub trait Field {
    fn convert(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>>;
}

/// Implements [`Field`] for each listed type, by the expression beside it.
macro_rules! field {
    ($($kind:ty: |$value:ident, $py:ident| $converted:expr;)*) => {$(
        impl Field for $kind {
            fn convert(self, $py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
                let $value = self;
                $converted
            }
        }
    )*};
}

field! {
    f64: |value, py| value.into_bound_py_any(py);
    usize: |count, py| count.into_bound_py_any(py);
    Status: |status, py| (status as u8).into_bound_py_any(py);
    Array1<f64>: |vector, py| Ok(vector.into_pyarray(py).into_any());
    ArrayD<f64>: |values, py| array_or_scalar(py, values);
    ArrayD<bool>: |flags, py| array_or_scalar(py, flags);
    ArrayD<Status>: |all, py| array_or_scalar(py, map_elements(all, |status| status as u8));
    // Counts are signed in NumPy, because a difference of unsigned arrays would wrap around.
    ArrayD<usize>: |counts, py| array_or_scalar(py, map_elements(counts, |count| count as isize));
}
