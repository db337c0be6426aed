//! The gradient of the signed distance of two ellipsoids in their centres and factors.
//!
//! Ellipsoid i is {cᵢ + Lᵢz : ‖z‖ ≤ 1}. The signed distance is s = uᵀ(y − x), at the optimal unit
//! normal u and the witness points x = c₁ + L₁z₁ and y = c₂ + L₂z₂. As u and z are optimal, their
//! own changes have no first-order effect (Danskin's theorem). With the outward normals ν₁ = u and
//! ν₂ = −u,
//!
//! ```text
//! ∂s/∂cᵢ = −νᵢ,    ∂s/∂Lᵢ = −νᵢzᵢᵀ,    zᵢ = Lᵢᵀνᵢ/‖Lᵢᵀνᵢ‖.
//! ```

use ndarray::ArrayD;

use super::{DistanceBatch, DistanceResult};
use crate::batch::{Argument, Batch, GradientBuffers, Items, of_length};
use crate::linalg::dense::svd::Svd;
use crate::linalg::{scaling, vector};
use crate::runtime::memory;
use crate::{Input, Result};

/// If ‖Lᵀν‖ is below this fraction of the Frobenius norm of L, the shape is flat along the normal
/// ν, and ν does not determine z accurately.
const FLAT_RATIO: f64 = 1e-4;
/// Singular values of L below this fraction of the largest count as zero in its pseudoinverse.
const RANK_CUTOFF: f64 = 1e-10;

/// The `normal`, `x` and `y` of a result. Pass `&result`, or make one from the arrays.
#[derive(Clone, Debug)]
pub struct Contact<'a>([Input<'a>; 3]);

impl<'a> Contact<'a> {
    /// Each is of shape (…, n).
    pub fn new(
        normal: impl Into<Input<'a>>,
        x: impl Into<Input<'a>>,
        y: impl Into<Input<'a>>,
    ) -> Self {
        Self([normal.into(), x.into(), y.into()])
    }
}

impl<'a> From<&'a DistanceResult> for Contact<'a> {
    fn from(found: &'a DistanceResult) -> Self {
        Self::new(&found.normal, &found.x, &found.y)
    }
}

impl<'a> From<&'a DistanceBatch> for Contact<'a> {
    fn from(found: &'a DistanceBatch) -> Self {
        Self::new(&found.normal, &found.x, &found.y)
    }
}

/// The gradients of a loss in the centres and factors of ellipsoids from
/// [`Ellipsoid::from_factor`](crate::Ellipsoid::from_factor), given its `gradient` in their signed
/// distance. Where the normal or the closest points are not unique, those in `found` are used.
///
/// # Errors
///
/// Arguments that do not fit each other.
///
/// # Example
///
/// ```
/// use nearpoint::Ellipsoid;
/// use nearpoint::derivatives::{self, Argument};
///
/// let (here, there, factor) = ([0.0, 0.0], [0.0, 5.0], [[2.0, 0.0], [0.0, 1.0]]);
/// let first = Ellipsoid::from_factor(&here, &factor)?;
/// let second = Ellipsoid::from_factor(&there, &factor)?;
/// let found = nearpoint::signed_distance(&first, &second, &Default::default())?;
/// let wanted = [Argument::Center2, Argument::Factor1];
/// let gradients =
///     derivatives::signed_distance((&here, &factor), (&there, &factor), &found, 1.0, &wanted)?;
/// assert!((gradients[0][1] - 1.0).abs() < 1e-12 && (gradients[1][[1, 1]] + 1.0).abs() < 1e-12);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn signed_distance<'a>(
    first: (impl Into<Input<'a>>, impl Into<Input<'a>>),
    second: (impl Into<Input<'a>>, impl Into<Input<'a>>),
    found: impl Into<Contact<'a>>,
    gradient: impl Into<Input<'a>>,
    wanted: &[Argument],
) -> Result<Vec<ArrayD<f64>>> {
    let Contact([normal, x, y]) = found.into();
    let mut normal = Items::vectors("normal", normal)?;
    let n = normal.columns();
    let mut gradient = Items::scalars("gradient", gradient.into());
    let mut first =
        read_shape(["center1", "factor1", "x"], [first.0.into(), first.1.into(), x], n)?;
    let mut second =
        read_shape(["center2", "factor2", "y"], [second.0.into(), second.1.into(), y], n)?;
    let batch =
        Batch::broadcast(first.iter_mut().chain(&mut second).chain([&mut normal, &mut gradient]))?;
    let given = [
        (Argument::Center1, &first[0]),
        (Argument::Factor1, &first[1]),
        (Argument::Center2, &second[0]),
        (Argument::Factor2, &second[1]),
    ];
    let work =
        (n + 4).saturating_mul(first[1].columns() + second[1].columns() + 8).saturating_mul(4);
    batch.gradients(&given, wanted, work, |workspace: &mut ShapeGradient, item, sinks| {
        let mut weight = 0.0;
        gradient.read(item, std::slice::from_mut(&mut weight));
        memory::resize(&mut workspace.outward, n, 0.0)?;
        normal.read(item, &mut workspace.outward);
        if !weight.is_finite() || scaling::largest(&workspace.outward).is_none() {
            sinks.fill_nan();
            return Ok(());
        }
        workspace.add_gradients(
            &first,
            item,
            weight,
            [Argument::Center1, Argument::Factor1],
            sinks,
        )?;
        vector::scale(-1.0, &mut workspace.outward);
        workspace.add_gradients(
            &second,
            item,
            weight,
            [Argument::Center2, Argument::Factor2],
            sinks,
        )
    })
}

/// Checks that the centre, factor and witness point of one shape have dimension `n`.
fn read_shape<'a>(
    names: [&'static str; 3],
    [center, factor, point]: [Input<'a>; 3],
    n: usize,
) -> Result<[Items<'a>; 3]> {
    let factor = Items::matrices(names[1], factor)?;
    if factor.rows() != n {
        return Err(factor.misshapen(format_args!("must have {n} rows")));
    }
    Ok([of_length(names[0], center, n)?, factor, of_length(names[2], point, n)?])
}

/// The workspace for the gradients of one shape.
#[derive(Default)]
struct ShapeGradient {
    /// The unit normal ν that points out of the current shape.
    outward: Vec<f64>,
    /// L, by rows.
    factor: Vec<f64>,
    /// The witness point is c + Lz.
    z: Vec<f64>,
    /// Scratch for the witness point and the centre.
    points: [Vec<f64>; 2],
    svd: Svd,
}

impl ShapeGradient {
    /// Adds −weight·ν to the gradient in the centre, and −weight·νzᵀ to that in the factor.
    fn add_gradients(
        &mut self,
        shape: &[Items<'_>; 3],
        item: usize,
        weight: f64,
        [center, factor]: [Argument; 2],
        sinks: &mut GradientBuffers<'_>,
    ) -> Result<()> {
        if let Some(of_center) = sinks.of(center) {
            vector::axpy(-weight, &self.outward, of_center);
        }
        if let Some(of_factor) = sinks.of(factor).filter(|entries| !entries.is_empty()) {
            self.find_z(shape, item)?;
            for (row, outward) in of_factor.chunks_mut(self.z.len()).zip(&self.outward) {
                vector::axpy(-weight * outward, &self.z, row);
            }
        }
        Ok(())
    }

    /// Sets z = Lᵀν/‖Lᵀν‖. Where the shape is flat along ν, it sets z = L⁺(x − c) from the witness
    /// point x instead, with each coordinate in the singular basis clamped to ±1.
    fn find_z(&mut self, [center, factor, point]: &[Items<'_>; 3], item: usize) -> Result<()> {
        let (n, k) = (factor.rows(), factor.columns());
        memory::resize(&mut self.factor, n * k, 0.0)?;
        factor.read(item, &mut self.factor);
        memory::refill(&mut self.z, k, 0.0)?;
        for (row, &outward) in self.factor.chunks(k).zip(&self.outward) {
            vector::axpy(outward, row, &mut self.z);
        }
        let size = scaling::norm(&self.factor);
        if scaling::normalise(&mut self.z) > FLAT_RATIO * size || !size.is_finite() {
            return Ok(());
        }
        for (given, out) in [point, center].into_iter().zip(&mut self.points) {
            memory::resize(out, n, 0.0)?;
            given.read(item, out);
        }
        let [offset, center] = &mut self.points;
        vector::axpy(-1.0, center, offset);
        self.svd.decompose(&self.factor, (n, k))?;
        let Svd { values, left, right, .. } = &self.svd;
        self.z.fill(0.0);
        for j in (0..values.len()).filter(|&j| values[j] > RANK_CUTOFF * values[0]) {
            let along = (vector::dot(&left[j][..n], offset) / values[j]).clamp(-1.0, 1.0);
            vector::axpy(along, &right[j][..k], &mut self.z);
        }
        Ok(())
    }
}
