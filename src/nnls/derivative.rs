//! The derivative of the optimality conditions on the face that the answer lies on.
//!
//! Let H = AᵀWA + ridge·I on the free columns, and v the upstream gradient. With u = H⁻¹v, p = Au and
//! r = b − Ax, the gradient in b is Wp and that in A is Wr·uᵀ − Wp·xᵀ. A total is met by eliminating
//! one free unknown, the *pivot*.

use ndarray::ArrayD;

use super::NnlsOptions;
use super::request::{Call, Request};
use crate::batch::{Argument, Batch, Items, Sinks, Upstream};
use crate::linalg::normal_equations::NormalEquations;
use crate::linalg::{Panel, scaling, vector};
use crate::runtime::memory;
use crate::{Error, Input, NanPolicy, Result};

/// The gradients of a loss in the arguments of [`nnls_batch`](crate::nnls_batch), for a dense A.
///
/// An unknown at a bound is held there, and so is one whose column depends on those before it.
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

struct Arguments<'a> {
    a: Items<'a>,
    request: Request<'a>,
    /// These two have a gradient even where they are zero.
    ridge: Items<'a>,
    l1: Items<'a>,
    upstream: [Items<'a>; 2],
}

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
    let arguments = &Arguments { a, request, ridge, l1, upstream };

    let Arguments { a, request, ridge, l1, .. } = arguments;
    let mut given = vec![
        (Argument::A, a),
        (Argument::B, &request.b),
        (Argument::Ridge, ridge),
        (Argument::L1, l1),
    ];
    given.extend(request.weights.iter().map(|weights| (Argument::Weights, weights)));
    given.extend(request.total.iter().map(|total| (Argument::Total, total)));
    given.extend(
        [Argument::Lower, Argument::Upper].into_iter().zip(request.bounds.iter().flatten()),
    );
    let work = (m + 16).saturating_mul(n + 4).saturating_mul(4);
    let mut found = batch.gradients(&given, wanted, work, |face: &mut Face, item, sinks| {
        if !face.read(arguments, item)? {
            sinks.spoil();
            return Ok(());
        }
        face.solve()?;
        face.add_gradients(sinks);
        Ok(())
    })?;
    if let Some(position) = wanted.iter().position(|&argument| argument == Argument::A) {
        // It was summed column by column.
        let of_a = std::mem::take(&mut found[position]).into_raw_vec_and_offset().0;
        let leading = a.own_batch_shape();
        found[position] = crate::batch::shaped(of_a, &leading, &[n, m])?;
        found[position].swap_axes(leading.len(), leading.len() + 1);
    }
    Ok(found)
}

/// One item, and the solution of its adjoint system.
#[derive(Default)]
struct Face {
    columns: Panel,
    /// The offset of the matrix in `columns`.
    loaded: Option<isize>,
    /// √w, r and p, and then Wr and Wp.
    by_row: Panel,
    /// x, v, the lower and the upper bounds, and u.
    by_column: Panel,
    is_weighted: bool,
    ridge: f64,
    l1: f64,
    /// Without the pivot.
    free: Vec<usize>,
    pivot: Option<usize>,
    system: NormalEquations,
}

impl Face {
    /// Says whether the answer and its gradient are finite.
    fn read(&mut self, arguments: &Arguments<'_>, item: usize) -> Result<bool> {
        let Arguments { a, request, ridge, l1, upstream } = arguments;
        let (m, n) = (a.rows(), a.columns());
        if self.loaded.replace(a.offset(item)) != Some(a.offset(item)) {
            a.read_columns(item, &mut self.columns)?;
        }
        self.by_row.reshape(m, 5)?;
        self.by_column.reshape(n, 5)?;
        let [x, v, lower, upper] = self.by_column.split().map(|vector| &mut vector[..n]);
        upstream[0].read(item, x);
        upstream[1].read(item, v);
        match &request.bounds {
            Some(bounds) => {
                for (given, side) in bounds.iter().zip([&mut *lower, &mut *upper]).filter(|_| n > 0)
                {
                    given.read(item, side);
                    let first = side[0];
                    side[given.columns()..].fill(first);
                }
            }
            None => {
                lower.fill(0.0);
                upper.fill(f64::INFINITY);
            }
        }
        ridge.read(item, std::slice::from_mut(&mut self.ridge));
        l1.read(item, std::slice::from_mut(&mut self.l1));
        self.free.clear();
        memory::extend(&mut self.free, (0..n).filter(|&j| lower[j] < x[j] && x[j] < upper[j]))?;

        let [roots, residual] = self.by_row.split().map(|vector| &mut vector[..m]);
        request.b.read(item, residual);
        self.is_weighted = request.weights.is_some();
        if let Some(weights) = &request.weights {
            weights.read(item, roots);
            roots.iter_mut().for_each(|weight| *weight = weight.sqrt());
        }
        for j in (0..n).filter(|&j| x[j] != 0.0) {
            vector::axpy(-x[j], &self.columns[j][..m], residual);
        }
        if self.is_weighted {
            // Where the weight is zero, b may hold anything.
            residual.iter_mut().filter(|r| !r.is_finite()).for_each(|r| *r = 0.0);
        }
        let is_finite = scaling::largest(x).and(scaling::largest(v)).is_some();
        self.pivot = request.total.as_ref().and_then(|_| self.take_shortest());
        Ok(is_finite)
    }

    /// Subtracting the shortest free column from the others drowns none of them.
    fn take_shortest(&mut self) -> Option<usize> {
        let lengths = self.free.iter().map(|&j| scaling::norm(&self.columns[j]));
        let (position, _) = lengths.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
        Some(self.free.remove(position))
    }

    /// Finds u and p.
    fn solve(&mut self) -> Result<()> {
        let m = self.columns.rows();
        let count = self.free.len();
        let [roots, residual, image, weighted_residual, weighted_image] = self.by_row.split();
        let [_, v, _, _, u] = self.by_column.split();
        let NormalEquations { basis, solution, .. } = &mut self.system;
        basis.reshape(if self.ridge > 0.0 { m + count + 1 } else { m }, count)?;
        memory::resize(solution, count, 0.0)?;
        for (k, &j) in self.free.iter().enumerate() {
            let (column, penalty) = basis[k].split_at_mut(m);
            column.copy_from_slice(&self.columns[j][..m]);
            solution[k] = v[j];
            if let Some(pivot) = self.pivot {
                vector::axpy(-1.0, &self.columns[pivot][..m], column);
                solution[k] -= v[pivot];
            }
            if self.is_weighted {
                column.iter_mut().zip(&*roots).for_each(|(entry, root)| *entry *= root);
            }
            if self.ridge > 0.0 {
                penalty.fill(0.0);
                penalty[k] = self.ridge.sqrt();
                penalty[count] = if self.pivot.is_some() { -penalty[k] } else { 0.0 };
            }
        }
        self.system.solve()?;

        u.fill(0.0);
        self.free.iter().zip(&self.system.solution).for_each(|(&j, &value)| u[j] = value);
        if let Some(pivot) = self.pivot {
            u[pivot] = -vector::sum(&self.system.solution);
        }
        image.fill(0.0);
        for &j in self.free.iter().chain(&self.pivot) {
            vector::axpy(u[j], &self.columns[j], image);
        }
        for (plain, weighted) in [(residual, weighted_residual), (image, weighted_image)] {
            weighted.copy_from_slice(plain);
            if self.is_weighted {
                weighted.iter_mut().zip(&*roots).for_each(|(entry, root)| *entry *= root * root);
            }
        }
        Ok(())
    }

    fn add_gradients(&mut self, sinks: &mut Sinks<'_>) {
        let (m, n) = (self.columns.rows(), self.columns.columns());
        let [_, residual, image, weighted_residual, weighted_image] =
            self.by_row.split().map(|vector| &vector[..m]);
        let [x, v, lower, upper, u] = self.by_column.split().map(|vector| &vector[..n]);
        if let Some(of_b) = sinks.of(Argument::B) {
            vector::axpy(1.0, weighted_image, of_b);
        }
        if let Some(of_a) = sinks.of(Argument::A) {
            for j in (0..n).filter(|&j| x[j] != 0.0 || u[j] != 0.0) {
                vector::axpy(u[j], weighted_residual, &mut of_a[j * m..][..m]);
                vector::axpy(-x[j], weighted_image, &mut of_a[j * m..][..m]);
            }
        }
        match sinks.of(Argument::Weights) {
            Some([of_all]) => *of_all += vector::dot(residual, image),
            Some(of_each) => (0..m).for_each(|i| of_each[i] += residual[i] * image[i]),
            None => {}
        }
        sinks.add(Argument::Ridge, 0, -vector::dot(u, x));
        // Under a total, l1 adds a constant.
        sinks.add(Argument::L1, 0, if self.pivot.is_some() { 0.0 } else { -0.5 * vector::sum(u) });

        let unmet = |j: usize| {
            v[j] - vector::dot(weighted_image, &self.columns[j][..m]) - self.ridge * u[j]
        };
        let of_total = self.pivot.map_or(0.0, unmet);
        sinks.add(Argument::Total, 0, of_total);
        if sinks.wants(Argument::Lower) || sinks.wants(Argument::Upper) {
            let pull = |j: usize| {
                vector::dot(weighted_residual, &self.columns[j][..m]) - self.ridge * x[j]
            };
            let resisted = self.pivot.map_or(0.5 * self.l1, pull);
            for j in (0..n).filter(|&j| x[j] <= lower[j] || x[j] >= upper[j]) {
                let is_upper =
                    if lower[j] < upper[j] { x[j] >= upper[j] } else { pull(j) > resisted };
                let bound = if is_upper { Argument::Upper } else { Argument::Lower };
                sinks.add(bound, j, unmet(j) - of_total);
            }
        }
    }
}
