//! Reverse-mode derivatives of the solvers, for the PyTorch and JAX layers.
//!
//! A solver maps its arguments θ to an answer x(θ). Given the gradient g = ∂ℓ/∂x of a scalar loss
//! ℓ, these functions return the vector-Jacobian products ∂ℓ/∂θ = (∂x/∂θ)ᵀg.

use ndarray::ArrayD;
use nearpoint::derivatives::{self, Argument, Contact, Upstream};
use nearpoint::{Input, NnlsOptions};
use numpy::{IntoPyArray, PyArrayDyn};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::call::detached;
use crate::convert::{self, Ndarray, input};
use crate::named::{Field, Named, array, unknown};
use crate::sets::Set;

/// The Python name of each argument with respect to which a gradient can be requested.
const ARGUMENTS: &[(&str, Argument)] = &[
    ("A", Argument::A),
    ("b", Argument::B),
    ("lower", Argument::Lower),
    ("upper", Argument::Upper),
    ("weights", Argument::Weights),
    ("ridge", Argument::Ridge),
    ("l1", Argument::L1),
    ("total", Argument::Total),
    ("radius", Argument::Radius),
    ("center1", Argument::Center1),
    ("factor1", Argument::Factor1),
    ("center2", Argument::Center2),
    ("factor2", Argument::Factor2),
];

/// Collects the least-squares options among `given`, and ignores its other entries.
fn fit_options<'a>(given: &'a Named<'_>) -> PyResult<NnlsOptions<'a>> {
    given.iter().try_fold(NnlsOptions::default(), |options, (name, value)| {
        Ok(match name {
            "weights" => options.weights(array(value)?),
            "ridge" => options.ridge(array(value)?),
            "l1" => options.l1(array(value)?),
            "total" => options.totals(array(value)?),
            _ => options,
        })
    })
}

/// Returns ∂ℓ/∂θ for each argument θ of `solver` that `wanted` names, in that order.
///
/// `given` holds the solver's arguments and the fields of its result. `gradient` is ∂ℓ/∂x, or the
/// derivative of ℓ with respect to the distance for "signed_distance".
#[pyfunction]
fn gradients<'py>(
    solver: &str,
    given: Named<'py>,
    gradient: &Ndarray<'py>,
    wanted: Vec<Bound<'py, PyAny>>,
) -> PyResult<Vec<Bound<'py, PyArrayDyn<f64>>>> {
    let py = gradient.py();
    let gradient = input(gradient)?;
    let wanted = wanted.iter().map(|name| convert::choice("wanted", name, ARGUMENTS));
    let wanted = &wanted.collect::<PyResult<Vec<_>>>()?;
    // Binds each listed name to that array of `given`, and then runs the work without the GIL.
    macro_rules! call {
        ($($argument:ident),*; $work:expr) => {{
            $(let $argument: Input<'_> = given.array(stringify!($argument))?;)*
            detached(py, || $work)?
        }};
    }
    let options = &fit_options(&given)?;
    #[allow(non_snake_case)]
    let found: Vec<ArrayD<f64>> = match solver {
        "nnls" => {
            call!(A, b, x; derivatives::nnls(A, b, options, Upstream::new(x, gradient), wanted))
        }
        "bvls" => call!(A, b, lower, upper, x;
            derivatives::bvls(A, b, lower, upper, options, Upstream::new(x, gradient), wanted)),
        "trust_region" => call!(A, b, radius, x;
            derivatives::trust_region(A, b, radius, Upstream::new(x, gradient), wanted)),
        "minimize_on_sphere" => call!(A, b, radius, x;
            derivatives::minimize_on_sphere(A, b, radius, Upstream::new(x, gradient), wanted)),
        "signed_distance" => call!(center1, factor1, center2, factor2, normal, x, y; {
            let found = Contact::new(normal, x, y);
            let (first, second) = ((center1, factor1), (center2, factor2));
            derivatives::signed_distance(first, second, found, gradient, wanted)
        }),
        _ => return Err(unknown(solver)),
    };
    Ok(found.into_iter().map(|gradient| gradient.into_pyarray(py)).collect())
}

/// Returns ∂ℓ/∂x and the status of each item, where `nearest` is the projection P(x) onto `set` and
/// `gradient` is ∂ℓ/∂P(x). If `set` is `None`, P gives the nearest correlation matrix.
#[pyfunction]
fn projection_gradient<'py>(
    set: Option<&Set>,
    x: &Ndarray<'py>,
    nearest: &Ndarray<'py>,
    gradient: &Ndarray<'py>,
) -> PyResult<Bound<'py, PyTuple>> {
    let py = x.py();
    let x = input(x)?;
    let upstream = Upstream::new(input(nearest)?, input(gradient)?);
    let found = detached(py, || match set {
        Some(set) => derivatives::project(&*set.0, x, upstream),
        None => derivatives::nearest_correlation(x, upstream),
    })?;
    (found.x.into_pyarray(py), found.status.convert(py)?).into_pyobject(py)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(gradients, module)?)?;
    module.add_function(wrap_pyfunction!(projection_gradient, module)?)
}
