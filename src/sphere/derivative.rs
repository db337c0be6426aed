//! Gradients of a loss through the minimiser x of ½xᵀAx + bᵀx on a sphere or in a ball, by implicit
//! differentiation of (A + λI)x = −b and, where it is active, ‖x‖ = radius.
//!
//! Let v be the gradient of the loss in x. Inside the ball, u solves Au = v. On the sphere, with
//! the unit normal q = x/‖x‖ and P = I − qqᵀ, u is orthogonal to q and solves P(A + λI)u = Pv. The
//! gradient in b is then −u, and that in A is the symmetric part of −uxᵀ. That in the radius is
//! qᵀv − qᵀAu on the sphere, and zero inside. A singular system is solved by a pseudoinverse.

use ndarray::ArrayD;

use crate::batch::{Argument, Batch, GradientBuffers, Items, Upstream, of_length};
use crate::linalg::dense::cholesky;
use crate::linalg::dense::eigen::Eigen;
use crate::linalg::scaling::{self, times_power_of_two};
use crate::linalg::symmetric::require_square;
use crate::linalg::{Panel, vector};
use crate::numerics::tolerances::{SOLVE_ROUNDING, TOLERANCE};
use crate::{Input, Result};

/// The gradients of a loss in the arguments of [`trust_region_batch`](crate::trust_region_batch),
/// for a dense A and no metric. That in A is symmetric.
///
/// Where there are several optima, as in the hard case, the one that was found is followed. It does
/// not move in a direction along which the objective is flat.
///
/// # Errors
///
/// Arguments that do not fit each other, or a matrix that is not symmetric.
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Argument, Upstream};
///
/// let (a, b) = ([[2.0, 0.0], [0.0, 4.0]], [-1.0, -1.0]);
/// let best = nearpoint::trust_region(&a, &b, 1.0, &Default::default())?;
/// let of_sum = Upstream::new(&best.x, &[1.0, 1.0]);
/// let gradients = derivatives::trust_region(&a, &b, 1.0, of_sum, &[Argument::B])?;
/// assert!((gradients[0][1] + 0.25).abs() < 1e-15);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn trust_region<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    upstream: Upstream<'_>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    gradients([a.into(), b.into(), radius.into()], true, upstream, wanted)
}

/// As [`trust_region`], for [`minimize_on_sphere_batch`](crate::minimize_on_sphere_batch).
///
/// # Errors
///
/// Those of [`trust_region`].
///
/// # Example
///
/// ```
/// use nearpoint::derivatives::{self, Argument, Upstream};
///
/// let (a, b) = ([[2.0, 0.0], [0.0, 4.0]], [-1.0, 0.0]);
/// let best = nearpoint::minimize_on_sphere(&a, &b, 1.0, &Default::default())?;
/// let of_sum = Upstream::new(&best.x, &[1.0, 1.0]);
/// let gradients = derivatives::minimize_on_sphere(&a, &b, 1.0, of_sum, &[Argument::Radius])?;
/// assert!((gradients[0][[]] - 1.0).abs() < 1e-12);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn minimize_on_sphere<'a>(
    a: impl Into<Input<'a>>,
    b: impl Into<Input<'a>>,
    radius: impl Into<Input<'a>>,
    upstream: Upstream<'_>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    gradients([a.into(), b.into(), radius.into()], false, upstream, wanted)
}

/// Broadcasts the arguments, and computes the `wanted` gradients over the batch.
fn gradients<'a>(
    [a, b, radius]: [Input<'a>; 3],
    is_ball: bool,
    upstream: Upstream<'a>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    let a = Items::matrices("A", a)?;
    let n = require_square("A", (a.rows(), a.columns()))?;
    let [x, v] = upstream.vectors(n)?;
    let mut all = [a, of_length("b", b, n)?, Items::scalars("radius", radius), x, v];
    let batch = Batch::broadcast(&mut all)?;
    let given = [(Argument::A, &all[0]), (Argument::B, &all[1]), (Argument::Radius, &all[2])];
    let work = (n + 4).saturating_pow(3);
    batch.gradients(&given, wanted, work, |adjoint: &mut SphereAdjoint, item, sinks| {
        adjoint.add_gradients(&all, is_ball, item, sinks)
    })
}

/// The workspace for the gradients of one item of a batch.
#[derive(Default)]
struct SphereAdjoint {
    vectors: Panel,
    hessian: LagrangianHessian,
}

impl SphereAdjoint {
    /// Adds one item's gradients to `sinks`. The five arrays are A, b, the radius, x and v.
    fn add_gradients(
        &mut self,
        [given_a, given_b, given_radius, answer, gradient]: &[Items<'_>; 5],
        is_ball: bool,
        item: usize,
        sinks: &mut GradientBuffers<'_>,
    ) -> Result<()> {
        let n = given_b.columns();
        self.vectors.reshape(n, 5)?;
        let [b, x, u, normal, product] = self.vectors.split().map(|vector| &mut vector[..n]);
        let mut radius = 0.0;
        given_radius.read(item, std::slice::from_mut(&mut radius));
        given_b.read(item, b);
        answer.read(item, x);
        gradient.read(item, u);
        let exponent = given_a.read_symmetric(item, &mut self.hessian.matrix)?;
        let Some(mut exponent) = scaling::largest(x).and(scaling::largest(u)).and(exponent) else {
            sinks.fill_nan();
            return Ok(());
        };
        if radius == 0.0 {
            // As the radius grows from zero, x moves in the direction −b/‖b‖.
            scaling::normalise(b);
            sinks.add(Argument::Radius, 0, -vector::dot(b, u));
            return Ok(());
        }
        normal.copy_from_slice(x);
        // An x within `TOLERANCE` of the sphere counts as on it.
        if scaling::normalise(normal) < (1.0 - TOLERANCE) * radius && is_ball {
            self.hessian.solve(u, None)?;
        } else {
            // The matrix is stored divided by 2^exponent. λ may be of the order of ‖b‖/radius, far
            // above ‖A‖, and the exponent is then taken from that instead.
            let is_zero = scaling::largest(self.hessian.matrix.values()) == Some(0.0);
            let of_b = scaling::exponent_of(scaling::norm(b)) - scaling::exponent_of(radius);
            if scaling::norm(b) > 0.0 && (of_b > exponent || is_zero) {
                scaling::shift(self.hessian.matrix.values_mut(), exponent - of_b);
                exponent = of_b;
            }
            let of_radius = scaling::exponent_of(radius);
            let linear = times_power_of_two(vector::dot(b, normal), -exponent - of_radius)
                / times_power_of_two(radius, -of_radius);
            let radial = vector::dot(normal, u);
            let terms = self.hessian.add_multiplier(normal, linear, product);
            self.hessian.solve(u, Some((normal, terms)))?;
            sinks.add(Argument::Radius, 0, radial - vector::dot(product, u));
        }
        scaling::shift(u, -exponent);
        if let Some(of_b) = sinks.of(Argument::B) {
            vector::axpy(-1.0, u, of_b);
        }
        for (i, row) in sinks.of(Argument::A).unwrap_or_default().chunks_mut(n.max(1)).enumerate() {
            (0..n).for_each(|j| row[j] -= 0.5 * (u[i] * x[j] + x[i] * u[j]));
        }
        Ok(())
    }
}

/// The Hessian of the Lagrangian, H = A + λI, and the workspace to solve systems with it.
#[derive(Default)]
struct LagrangianHessian {
    /// H, which is semidefinite, divided by a power of two so that its entries are moderate.
    matrix: Panel,
    /// Its Cholesky factor.
    factor: Panel,
    /// Its eigendecomposition, which is computed only if it is nearly singular.
    eigen: Eigen,
    /// The diagonal scaling that equilibrates it.
    scales: Vec<f64>,
    /// Scratch for one vector.
    coordinates: Vec<f64>,
}

impl LagrangianHessian {
    /// Adds λI to the stored A, where λ = −qᵀAq − `linear`, q is `normal`, and `linear` is
    /// bᵀx/‖x‖². Writes Aq to `product`. Returns |q|ᵀ|A||q| + |`linear`|, the magnitude of the
    /// terms that cancel in λ.
    fn add_multiplier(&mut self, normal: &[f64], linear: f64, product: &mut [f64]) -> f64 {
        let n = normal.len();
        let mut terms = linear.abs();
        for i in 0..n {
            product[i] = vector::dot(&self.matrix[i][..n], normal);
            terms += (0..n).map(|j| (normal[i] * self.matrix[i][j] * normal[j]).abs()).sum::<f64>();
        }
        let multiplier = -vector::dot(product, normal) - linear;
        (0..n).for_each(|i| self.matrix[i][i] += multiplier);
        terms
    }

    /// Replaces v by the solution u of Hu = v. If `sphere` is given, the system is restricted to
    /// the tangent space. It holds the unit normal, which is overwritten, and the magnitude t of
    /// the terms of λ.
    ///
    /// Row and column i are first divided by √(|Hᵢᵢ| + t). Otherwise one very large curvature would
    /// make the others count as zero.
    fn solve(&mut self, v: &mut [f64], sphere: Option<(&mut [f64], f64)>) -> Result<()> {
        let n = v.len();
        let multiplier_terms = sphere.as_ref().map_or(0.0, |&(_, terms)| terms);
        let sizes = (0..n).map(|i| self.matrix[i][i].abs() + multiplier_terms);
        self.scales.clear();
        self.scales.extend(sizes.map(|size| if size > 1e-290 { size.sqrt().recip() } else { 1.0 }));
        for i in 0..n {
            (0..n).for_each(|j| self.matrix[i][j] *= self.scales[i] * self.scales[j]);
            v[i] *= self.scales[i];
        }
        if let Some((normal, _)) = sphere {
            (0..n).for_each(|i| normal[i] *= self.scales[i]);
            scaling::normalise(normal);
            self.restrict(normal);
            vector::axpy(-vector::dot(normal, v), normal, v);
            self.apply_pseudoinverse(v)?;
            vector::axpy(-vector::dot(normal, v), normal, v);
        } else {
            self.apply_pseudoinverse(v)?;
        }
        (0..n).for_each(|i| v[i] *= self.scales[i]);
        Ok(())
    }

    /// Replaces H by PHP + qqᵀ, where q is the unit `normal` and P = I − qqᵀ. This equals H on the
    /// tangent space and the identity along q.
    fn restrict(&mut self, normal: &[f64]) {
        let n = normal.len();
        let product = &mut self.coordinates;
        product.clear();
        product.extend((0..n).map(|i| vector::dot(&self.matrix[i][..n], normal)));
        let along = vector::dot(product, normal);
        for i in 0..n {
            let row = &mut self.matrix[i][..n];
            vector::axpy((1.0 + along) * normal[i] - product[i], normal, row);
            vector::axpy(-normal[i], product, row);
        }
    }

    /// Replaces v by H⁺v. Cholesky's factorisation is used if all its pivots are well above zero.
    /// Otherwise the eigendecomposition is, and eigenvalues up to `SOLVE_ROUNDING` count as zero.
    fn apply_pseudoinverse(&mut self, v: &mut [f64]) -> Result<()> {
        let n = v.len();
        self.factor.copy_from(&self.matrix)?;
        let is_definite = cholesky::factorise(&mut self.factor)?;
        if is_definite && (0..n).all(|j| self.factor[j][j].powi(2) > SOLVE_ROUNDING.sqrt()) {
            cholesky::solve(&self.factor, v);
            return Ok(());
        }
        self.eigen.decompose(&self.matrix)?;
        let Eigen { values, vectors, .. } = &self.eigen;
        self.coordinates.clear();
        self.coordinates.extend((0..n).map(|k| vector::dot(&vectors[k][..n], v)));
        v.fill(0.0);
        for k in (0..n).filter(|&k| values[k] > SOLVE_ROUNDING) {
            vector::axpy(self.coordinates[k] / values[k], &vectors[k][..n], v);
        }
        Ok(())
    }
}
