//! Conversions between NumPy's arrays and the core's, without copies, and from the name of a choice
//! to its value.

use ndarray::{Array, ArrayD, Dimension};
use nearpoint::{Element, Input, NanPolicy};
use numpy::{IntoPyArray, PyArrayDyn, PyArrayMethods, PyUntypedArray, PyUntypedArrayMethods};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

/// The most dimensions that an argument may have: rust-numpy's limit of 32, less two that a result
/// may add.
const MOST_DIMENSIONS: usize = 30;

/// A NumPy array of any dtype and shape.
pub type Ndarray<'py> = Bound<'py, PyUntypedArray>;

/// Views an array without copying it. The array must be aligned, and hold floats or integers in
/// native byte order, as the package's `as_real` ensures. Any other gives a `TypeError`.
pub fn input<'a>(array: &'a Ndarray<'_>) -> PyResult<Input<'a>> {
    if array.ndim() > MOST_DIMENSIONS {
        return Err(PyValueError::new_err(format!(
            "arrays may have at most {MOST_DIMENSIONS} dimensions"
        )));
    }
    view::<f64>(array)
        .or_else(|| view::<f32>(array))
        .or_else(|| view::<i64>(array))
        .or_else(|| view::<u8>(array))
        .or_else(|| view::<u16>(array))
        .or_else(|| view::<u32>(array))
        .or_else(|| view::<u64>(array))
        .or_else(|| view::<i8>(array))
        .or_else(|| view::<i16>(array))
        .or_else(|| view::<i32>(array))
        .ok_or_else(|| PyTypeError::new_err("expected an aligned array of real numbers"))
}

/// Views the array as elements of type `T`. Returns `None` if it has another dtype, if its data are
/// not aligned, or if a stride is not a whole number of elements.
fn view<'a, T: Element + numpy::Element>(array: &'a Ndarray<'_>) -> Option<Input<'a>> {
    let typed = array.cast::<PyArrayDyn<T>>().ok()?;
    if array.is_empty() {
        // NumPy leaves the pointer and strides of an empty array arbitrary.
        return ndarray::ArrayViewD::<T>::from_shape(array.shape(), &[]).ok().map(Input::from);
    }
    let whole_elements =
        |(&len, &stride): (&usize, &isize)| len == 1 || stride % size_of::<T>() as isize == 0;
    if !typed.data().is_aligned() || !array.shape().iter().zip(array.strides()).all(whole_elements)
    {
        return None;
    }
    // SAFETY: the array outlives the view, and is only read. As with NumPy's own routines, the
    // caller must not write to it from another thread meanwhile; a borrow flag could not stop that.
    Some(unsafe { typed.as_array() }.into())
}

/// Looks up `name` among `choices`. If it is not there, the `ValueError` names the `argument` and
/// lists the choices.
pub fn choice<T: Copy>(
    argument: &str,
    name: &Bound<'_, PyAny>,
    choices: &[(&str, T)],
) -> PyResult<T> {
    let text = name.extract::<&str>().ok();
    let found = choices.iter().find(|(choice, _)| Some(*choice) == text);
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(choice, _)| format!("'{choice}'")).collect();
        PyValueError::new_err(format!(
            "{argument} must be one of {}, but is {name:?}",
            names.join(", ")
        ))
    })
}

/// Parses `nan_policy` for a solver that takes "raise" or "propagate".
pub fn nan_policy(name: &Bound<'_, PyAny>) -> PyResult<NanPolicy> {
    choice("nan_policy", name, &[("raise", NanPolicy::Raise), ("propagate", NanPolicy::Propagate)])
}

/// Parses `nan_policy` for a solver that also takes "omit", which leaves a missing entry out.
pub fn policy_with_omit(name: &Bound<'_, PyAny>) -> PyResult<NanPolicy> {
    choice(
        "nan_policy",
        name,
        &[
            ("raise", NanPolicy::Raise),
            ("propagate", NanPolicy::Propagate),
            ("omit", NanPolicy::Omit),
        ],
    )
}

/// Hands an array to NumPy without a copy, read-only because it describes an immutable object.
pub fn read_only<T: numpy::Element, D: Dimension>(
    py: Python<'_>,
    array: Array<T, D>,
) -> Bound<'_, PyAny> {
    let array = array.into_pyarray(py);
    array.readwrite().make_nonwriteable();
    array.into_any()
}

/// Applies `convert` to each element of an array in row-major layout. If `T` and `U` have the same
/// size, the storage is reused.
pub fn map_elements<T, U>(array: ArrayD<T>, convert: impl Fn(T) -> U) -> ArrayD<U> {
    let shape = array.raw_dim();
    let values = array.into_raw_vec_and_offset().0.into_iter().map(convert).collect();
    ArrayD::from_shape_vec(shape, values).expect("the length is unchanged")
}

/// Hands an array to NumPy without a copy. An array with no axes becomes a Python scalar instead.
pub fn array_or_scalar<'py, T: numpy::Element + Copy + IntoPyObject<'py>>(
    py: Python<'py>,
    array: ArrayD<T>,
) -> PyResult<Bound<'py, PyAny>> {
    if array.ndim() == 0 {
        array[[]].into_bound_py_any(py)
    } else {
        Ok(array.into_pyarray(py).into_any())
    }
}
