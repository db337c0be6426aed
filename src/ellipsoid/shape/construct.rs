//! The public constructors of [`Ellipsoid`], one for each way of describing the set.
//!
//! Each passes an [`EllipsoidForm`] to [`Ellipsoid::new`], which converts it to a centre, semi-axes
//! and orthonormal axes. Only a large sparse quadratic form is kept as a matrix.

use super::axes::{FormKind, FormParts};
use super::factor;
use super::quadric::{self, Quadric};
use crate::batch::Items;
use crate::ellipsoid::Ellipsoid;
use crate::{Error, Input, LinearMap, NanPolicy, Result};

/// A description of ellipsoids. Leading axes of the parts broadcast to a batch.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum EllipsoidForm<'a> {
    /// See [`Ellipsoid::from_axes`].
    Axes { center: Input<'a>, semi_axes: Input<'a>, rotation: Option<Input<'a>> },
    /// See [`Ellipsoid::from_covariance`].
    Covariance { center: Input<'a>, cov: Input<'a>, scale: Input<'a> },
    /// See [`Ellipsoid::from_factor`].
    Factor { center: Input<'a>, factor: Input<'a> },
    /// See [`Ellipsoid::from_precision`].
    Precision { center: Input<'a>, p: Input<'a> },
    /// See [`Ellipsoid::from_quadratic`].
    Quadratic { a: LinearMap<'a>, b: Input<'a>, alpha: Input<'a> },
}

impl Ellipsoid {
    /// The set center + rotation·diag(semi_axes)·(unit ball). The columns of the orthogonal
    /// `rotation` are the axes, and `None` means the coordinate axes.
    ///
    /// # Errors
    ///
    /// An argument that is misshapen or not finite, or a negative semi-axis, or a rotation that is
    /// not orthogonal.
    ///
    /// # Example
    ///
    /// ```
    /// let ellipse = nearpoint::Ellipsoid::from_axes(&[0.0, 0.0], &[2.0, 1.0], None)?;
    /// assert!((ellipse.semi_axes()?.sum() - 3.0).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_axes<'a>(
        center: impl Into<Input<'a>>,
        semi_axes: impl Into<Input<'a>>,
        rotation: Option<Input<'a>>,
    ) -> Result<Self> {
        Self::new(
            EllipsoidForm::Axes { center: center.into(), semi_axes: semi_axes.into(), rotation },
            NanPolicy::Raise,
        )
    }

    /// The set (x − center)ᵀcov⁻¹(x − center) ≤ scale², for a positive semidefinite `cov`. A
    /// singular `cov` gives a flat shape.
    ///
    /// # Errors
    ///
    /// An argument that is misshapen or not finite, or a matrix that is not symmetric and
    /// semidefinite.
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let matrix = array![[4.0, 0.0], [0.0, 1.0]];
    /// let ellipse = nearpoint::Ellipsoid::from_covariance(&[0.0, 0.0], &matrix, 1.0)?;
    /// assert!((ellipse.semi_axes()?.sum() - 3.0).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_covariance<'a>(
        center: impl Into<Input<'a>>,
        cov: impl Into<Input<'a>>,
        scale: impl Into<Input<'a>>,
    ) -> Result<Self> {
        Self::new(
            EllipsoidForm::Covariance {
                center: center.into(),
                cov: cov.into(),
                scale: scale.into(),
            },
            NanPolicy::Raise,
        )
    }

    /// The set center + factor·(unit ball), for a factor of shape (n, k) and any rank.
    ///
    /// # Errors
    ///
    /// An argument that is misshapen or not finite.
    ///
    /// # Example
    ///
    /// ```
    /// let segment = nearpoint::Ellipsoid::from_factor(&[0.0, 0.0], &[[3.0], [4.0]])?;
    /// assert!((segment.semi_axes()?.sum() - 5.0).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_factor<'a>(
        center: impl Into<Input<'a>>,
        factor: impl Into<Input<'a>>,
    ) -> Result<Self> {
        Self::new(
            EllipsoidForm::Factor { center: center.into(), factor: factor.into() },
            NanPolicy::Raise,
        )
    }

    /// The set (x − center)ᵀP(x − center) ≤ 1, for a positive definite P.
    ///
    /// # Errors
    ///
    /// An argument that is misshapen or not finite, or a matrix that is not symmetric and definite.
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let matrix = array![[4.0, 0.0], [0.0, 1.0]];
    /// let ellipse = nearpoint::Ellipsoid::from_precision(&[0.0, 0.0], &matrix)?;
    /// assert!((ellipse.semi_axes()?.sum() - 1.5).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_precision<'a>(
        center: impl Into<Input<'a>>,
        p: impl Into<Input<'a>>,
    ) -> Result<Self> {
        Self::new(EllipsoidForm::Precision { center: center.into(), p: p.into() }, NanPolicy::Raise)
    }

    /// The set ½xᵀAx + bᵀx + alpha ≤ 0, for a positive definite A. A large sparse A is used by its
    /// products alone, unless its axes, a penetration depth or a flat counterpart require more.
    ///
    /// # Errors
    ///
    /// An argument that is misshapen or not finite, or a matrix that is not symmetric and definite,
    /// or an empty set.
    ///
    /// # Example
    ///
    /// ```
    /// # use ndarray::array;
    /// let matrix = array![[4.0, 0.0], [0.0, 1.0]];
    /// let ellipse = nearpoint::Ellipsoid::from_quadratic(&matrix, &[0.0, 0.0], -0.5)?;
    /// assert!((ellipse.semi_axes()?.sum() - 1.5).abs() < 1e-9);
    /// # Ok::<(), nearpoint::Error>(())
    /// ```
    pub fn from_quadratic<'a>(
        a: impl Into<LinearMap<'a>>,
        b: impl Into<Input<'a>>,
        alpha: impl Into<Input<'a>>,
    ) -> Result<Self> {
        Self::new(
            EllipsoidForm::Quadratic { a: a.into(), b: b.into(), alpha: alpha.into() },
            NanPolicy::Raise,
        )
    }

    /// Builds ellipsoids from any of the forms. Under [`NanPolicy::Propagate`] an item with NaN is
    /// kept as missing, and later calls skip it.
    ///
    /// # Errors
    ///
    /// Those of the constructor for that form.
    pub fn new(form: EllipsoidForm<'_>, nan_policy: NanPolicy) -> Result<Self> {
        let vectors = Items::vectors;
        let matrices = Items::matrices;
        let densified;
        let (kind, vector, matrix, extra) = match form {
            EllipsoidForm::Axes { center, semi_axes, rotation } => (
                FormKind::Axes,
                vectors("center", center)?,
                rotation.map(|r| matrices("rotation", r)).transpose()?,
                Some(vectors("semi_axes", semi_axes)?),
            ),
            EllipsoidForm::Covariance { center, cov, scale } => (
                FormKind::Covariance,
                vectors("center", center)?,
                Some(matrices("cov", cov)?),
                Some(Items::scalars("scale", scale)),
            ),
            EllipsoidForm::Factor { center, factor } => {
                return factor::build(
                    vectors("center", center)?,
                    matrices("factor", factor)?,
                    nan_policy,
                );
            }
            EllipsoidForm::Precision { center, p } => {
                (FormKind::Precision, vectors("center", center)?, Some(matrices("P", p)?), None)
            }
            EllipsoidForm::Quadratic { a, b, alpha } => {
                let b = vectors("b", b)?;
                let alpha = Items::scalars("alpha", alpha);
                let a = match a {
                    LinearMap::Dense(a) => a,
                    LinearMap::Sparse(a)
                        if a.shape().0 > quadric::LARGEST_DENSE
                            && !b.is_batch()
                            && !alpha.is_batch() =>
                    {
                        return Quadric::new(a, &b, &alpha).map(Self::of_quadric);
                    }
                    LinearMap::Sparse(a) => {
                        densified = a.to_dense()?;
                        Input::from(&densified).rounded_to(a.epsilon())
                    }
                    LinearMap::Operator(_) => {
                        return Err(Error::invalid(
                            "A",
                            "must be a dense or sparse matrix, not an operator",
                        ));
                    }
                };
                (FormKind::Quadratic, b, Some(matrices("A", a)?), Some(alpha))
            }
        };
        FormParts { kind, vector, matrix, extra, nan_policy }.build()
    }
}
