//! Gradients of a loss through the solution x of min (Ax − b)ᵀW(Ax − b) + ridge·‖x‖² + l1·Σxⱼ
//! within bounds, by implicit differentiation of the KKT conditions with the active set held fixed.
//!
//! Let H = AᵀWA + ridge·I on the free columns, and let v be the gradient of the loss in x. With
//! u = H⁻¹v, p = Au and r = b − Ax, the gradient in b is Wp and that in A is Wr·uᵀ − Wp·xᵀ. If Σxⱼ
//! is constrained, H is inverted on the subspace Σuⱼ = 0.
//!
//! This file checks and broadcasts the arguments, and [`adjoint`] does the work for each problem.

mod adjoint;

use ndarray::ArrayD;

use self::adjoint::{Adjoint, AdjointArguments};
use super::NnlsOptions;
use super::call::request::{Call, Request};
use crate::batch::{Argument, Batch, Items, Upstream};
use crate::{Error, Input, NanPolicy, Result};

/// The gradients of a loss in the arguments of [`nnls_batch`](crate::nnls_batch), for a dense A.
///
/// An unknown at a bound is held there, and so is one whose column depends on the others.
///
/// # Errors
///
/// Arguments that do not fit each other, or an option that has no derivative: `index`, `rule`,
/// `smoothing`, `subject_to`, `axis` or [`NanPolicy::Omit`].
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Argument, Upstream};
///
/// let (a, b, options) = ([[2.0, 0.0], [0.0, 1.0]], [4.0, -1.0], Default::default());
/// let fit = nearpoint::nnls(&a, &b, &options)?;
/// let of_sum = Upstream::new(&fit.x, &[1.0, 1.0]);
/// let gradients = derivatives::nnls(&a, &b, &options, of_sum, &[Argument::B])?;
/// assert_eq!(gradients[0], ndarray::array![0.5, 0.0].into_dyn());
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn nnls<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
    upstream: Upstream<'_>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    gradients(a.into(), Call { b: b.into(), bounds: None, options }, upstream, wanted)
}

/// As [`nnls`], for [`bvls_batch`](crate::bvls_batch). Of two equal bounds, the one that x presses
/// against gets the gradient.
///
/// # Errors
///
/// Those of [`nnls`].
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Argument, Upstream};
///
/// let (a, b, options) = ([[2.0, 0.0], [0.0, 1.0]], [4.0, 3.0], Default::default());
/// let fit = nearpoint::bvls(&a, &b, 0.0, 1.0, &options)?;
/// let of_sum = Upstream::new(&fit.x, &[1.0, 1.0]);
/// let gradients = derivatives::bvls(&a, &b, 0.0, 1.0, &options, of_sum, &[Argument::Upper])?;
/// assert_eq!(gradients[0][[]], 2.0);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn bvls<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    lower: impl Into<Input<'a>>,
    upper: impl Into<Input<'a>>,
    options: &NnlsOptions<'_>,
    upstream: Upstream<'_>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    let bounds = Some([lower.into(), upper.into()]);
    gradients(a.into(), Call { b: b.into(), bounds, options }, upstream, wanted)
}

/// Returns an error if an option that has no derivative is set.
fn refuse_other_options(options: &NnlsOptions<'_>) -> Result<()> {
    let others = [
        ("index", options.index.is_some()),
        ("rule", options.rule.is_some()),
        ("smoothing", options.smoothing.is_some()),
        ("subject_to", options.subject_to.is_some()),
        ("axis", options.axis != -1),
        ("nan_policy", options.nan_policy == NanPolicy::Omit),
    ];
    match others.into_iter().find(|&(_, is_set)| is_set) {
        Some((name, _)) => Err(Error::invalid(name, "must have its default for a derivative")),
        None => Ok(()),
    }
}

/// Returns the gradient in each `wanted` argument, summed over the axes that it was broadcast
/// along.
fn gradients<'a>(
    a: Input<'a>,
    call: Call<'a>,
    upstream: Upstream<'a>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    refuse_other_options(call.options)?;
    let mut a = Items::matrices("A", a)?;
    let (m, n) = (a.rows(), a.columns());
    let mut ridge = Items::scalars("ridge", call.options.ridge.clone());
    let mut l1 = Items::scalars("l1", call.options.l1.clone());
    let mut request = Request::new(["A", "b"], (m, n), call)?;
    let mut upstream = upstream.vectors(n)?;
    let own = [&mut a, &mut ridge, &mut l1].into_iter().chain(&mut upstream);
    let batch = Batch::broadcast(own.chain(request.arguments()))?;
    let arguments = &AdjointArguments { a, request, ridge, l1, upstream };

    let AdjointArguments { a, request, ridge, l1, .. } = arguments;
    let mut given = vec![
        (Argument::A, a),
        (Argument::B, &request.b),
        (Argument::Ridge, ridge),
        (Argument::L1, l1),
    ];
    given.extend(request.weights.as_deref().map(|weights| (Argument::Weights, weights)));
    given.extend(request.total.as_deref().map(|total| (Argument::Total, total)));
    given.extend(
        [Argument::Lower, Argument::Upper]
            .into_iter()
            .zip(request.bounds.as_deref().into_iter().flatten()),
    );
    let shared = arguments.shared_matrix(batch.len)?;
    let work = (m + 16).saturating_mul(n + 4).saturating_mul(4);
    let mut found =
        batch.gradients(&given, wanted, work, |adjoint: &mut Adjoint, item, sinks| {
            if adjoint.read(arguments, item)? && adjoint.solve(arguments, shared.as_ref(), item)? {
                adjoint.add_gradients(sinks);
            } else {
                sinks.fill_nan();
            }
            Ok(())
        })?;
    if let Some(position) = wanted.iter().position(|&argument| argument == Argument::A) {
        // This gradient was accumulated column by column, so it is transposed.
        let of_a = std::mem::take(&mut found[position]).into_raw_vec_and_offset().0;
        let leading = a.own_batch_shape();
        found[position] = crate::batch::shaped(of_a, &leading, &[n, m])?;
        found[position].swap_axes(leading.len(), leading.len() + 1);
    }
    Ok(found)
}
