//! The derivative of (A + λI)x = −b, with ‖x‖ = radius where that binds.
//!
//! For the upstream gradient v, u solves (A + λI)u = v within the sphere's tangent space. Then the
//! gradient in b is −u, and that in A the symmetric part of −uxᵀ.

use ndarray::ArrayD;

use crate::batch::{Argument, Batch, Items, Sinks, Upstream, of_length};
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
    batch.gradients(&given, wanted, work, |adjoint: &mut Adjoint, item, sinks| {
        adjoint.add_gradients(&all, is_ball, item, sinks)
    })
}

#[derive(Default)]
struct Adjoint {
    vectors: Panel,
    curvature: Curvature,
}

impl Adjoint {
    fn add_gradients(
        &mut self,
        [given_a, given_b, given_radius, answer, gradient]: &[Items<'_>; 5],
        is_ball: bool,
        item: usize,
        sinks: &mut Sinks<'_>,
    ) -> Result<()> {
        let n = given_b.columns();
        self.vectors.reshape(n, 5)?;
        let [b, x, u, normal, pushed] = self.vectors.split().map(|vector| &mut vector[..n]);
        let mut radius = 0.0;
        given_radius.read(item, std::slice::from_mut(&mut radius));
        given_b.read(item, b);
        answer.read(item, x);
        gradient.read(item, u);
        let exponent = given_a.read_symmetric(item, &mut self.curvature.matrix)?;
        let Some(mut exponent) = scaling::largest(x).and(scaling::largest(u)).and(exponent) else {
            sinks.spoil();
            return Ok(());
        };
        if radius == 0.0 {
            // x leaves the origin against b.
            scaling::normalise(b);
            sinks.add(Argument::Radius, 0, -vector::dot(b, u));
            return Ok(());
        }
        normal.copy_from_slice(x);
        if scaling::normalise(normal) < (1.0 - TOLERANCE) * radius && is_ball {
            self.curvature.solve(u, None)?;
        } else {
            // The multiplier may be of the size of b/radius, and dwarf A.
            let is_zero = scaling::largest(self.curvature.matrix.values()) == Some(0.0);
            let of_b = scaling::exponent_of(scaling::norm(b)) - scaling::exponent_of(radius);
            if scaling::norm(b) > 0.0 && (of_b > exponent || is_zero) {
                scaling::shift(self.curvature.matrix.values_mut(), exponent - of_b);
                exponent = of_b;
            }
            let of_radius = scaling::exponent_of(radius);
            let slope = times_power_of_two(vector::dot(b, normal), -exponent - of_radius)
                / times_power_of_two(radius, -of_radius);
            let outward = vector::dot(normal, u);
            let terms = self.curvature.add_multiplier(normal, slope, pushed);
            self.curvature.solve(u, Some((normal, terms)))?;
            sinks.add(Argument::Radius, 0, outward - vector::dot(pushed, u));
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

/// A + λI, which is semidefinite and of moderate size.
#[derive(Default)]
struct Curvature {
    matrix: Panel,
    factor: Panel,
    eigen: Eigen,
    scales: Vec<f64>,
    coordinates: Vec<f64>,
}

impl Curvature {
    /// Adds λI to A, for the unit `normal` and the `slope` bᵀx/‖x‖². `pushed` ← A·normal. Returns the
    /// size of the terms of λ.
    fn add_multiplier(&mut self, normal: &[f64], slope: f64, pushed: &mut [f64]) -> f64 {
        let n = normal.len();
        let mut terms = slope.abs();
        for i in 0..n {
            pushed[i] = vector::dot(&self.matrix[i][..n], normal);
            terms += (0..n).map(|j| (normal[i] * self.matrix[i][j] * normal[j]).abs()).sum::<f64>();
        }
        let multiplier = -vector::dot(pushed, normal) - slope;
        (0..n).for_each(|i| self.matrix[i][i] += multiplier);
        terms
    }

    /// v ← the solution: on a sphere, the one orthogonal to its normal, which is overwritten. Each
    /// unknown is first scaled by its own terms, so that a stiff one does not make the others flat.
    fn solve(&mut self, v: &mut [f64], sphere: Option<(&mut [f64], f64)>) -> Result<()> {
        let n = v.len();
        let rounded = sphere.as_ref().map_or(0.0, |&(_, terms)| terms);
        let sizes = (0..n).map(|i| self.matrix[i][i].abs() + rounded);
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

    /// Keeps the matrix on the tangent space, and makes it the identity along the unit `normal`.
    fn restrict(&mut self, normal: &[f64]) {
        let n = normal.len();
        let pushed = &mut self.coordinates;
        pushed.clear();
        pushed.extend((0..n).map(|i| vector::dot(&self.matrix[i][..n], normal)));
        let along = vector::dot(pushed, normal);
        for i in 0..n {
            let row = &mut self.matrix[i][..n];
            vector::axpy((1.0 + along) * normal[i] - pushed[i], normal, row);
            vector::axpy(-normal[i], pushed, row);
        }
    }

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
