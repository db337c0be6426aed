//! Options and results cross between the languages by name, in dicts.

use ndarray::{Array1, ArrayD};
use nearpoint::{Input, Status};
use numpy::IntoPyArray;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{IntoPyDict, PyDict, PyString};

use crate::convert::{input, plain, recast};

/// The entries of a dict, kept alive so that arrays among them can be viewed without the GIL.
/// An option that takes several forms is a dict itself, whose entries take its place.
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

    pub fn find(&self, name: &str) -> Option<&Bound<'py, PyAny>> {
        self.iter().find(|&(own, _)| own == name).map(|(_, value)| value)
    }

    pub fn get(&self, name: &str) -> PyResult<&Bound<'py, PyAny>> {
        self.find(name).ok_or_else(|| PyTypeError::new_err(format!("{name} is missing")))
    }

    pub fn array(&self, name: &str) -> PyResult<Input<'_>> {
        array(self.get(name)?)
    }

    pub fn number(&self, name: &str) -> PyResult<f64> {
        self.get(name)?.extract()
    }
}

pub fn array<'a>(value: &'a Bound<'_, PyAny>) -> PyResult<Input<'a>> {
    match value.cast() {
        Ok(array) => input(array),
        Err(_) => value.extract::<f64>().map(Input::from),
    }
}

pub fn unknown(name: &str) -> PyErr {
    PyTypeError::new_err(format!("unknown name {name:?}"))
}

pub type Fields<'py> = PyResult<Bound<'py, PyDict>>;

pub fn blank(py: Python<'_>, names: &[&str]) -> PyResult<Py<PyDict>> {
    let entries = names.iter().map(|name| (PyString::intern(py, name), py.None()));
    entries.into_py_dict(py).map(Bound::unbind)
}

/// A dict of the listed fields of a result, and of the evidence that every result has.
macro_rules! fields {
    ($py:expr, $result:expr; $($name:ident),*) => {
        fields!(@all $py, $result; status, iterations, optimality $(, $name)*)
    };
    (@all $py:expr, $result:expr; $($name:ident),*) => {{
        // A copy has its keys and its room already, which is quicker than growing a new dict.
        static BLANK: pyo3::sync::PyOnceLock<Py<pyo3::types::PyDict>> = pyo3::sync::PyOnceLock::new();
        let dict = BLANK.get_or_try_init($py, || $crate::named::blank($py, &[$(stringify!($name)),*]))?.bind($py).copy()?;
        $(dict.set_item(pyo3::intern!($py, stringify!($name)), $crate::named::Field::convert($result.$name, $py)?)?;)*
        Ok(dict)
    }};
}
pub(crate) use fields;

/// A field of a result. One value for each item becomes a Python scalar for a single problem.
pub trait Field {
    fn convert(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>>;
}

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
    ArrayD<f64>: |values, py| plain(py, values);
    ArrayD<bool>: |flags, py| plain(py, flags);
    ArrayD<Status>: |statuses, py| plain(py, recast(statuses, |status| status as u8));
    // Signed, because differences of unsigned arrays would wrap.
    ArrayD<usize>: |counts, py| plain(py, recast(counts, |count| count as isize));
}
