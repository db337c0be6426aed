//! Ellipsoids that are concentric, equal, touching, flat or single points.

use ndarray::{Array1, Array2, Axis};
use nearpoint::{
    DistanceBatch, DistanceOptions, Ellipsoid, EllipsoidForm, NanPolicy, intersects_batch,
    signed_distance_batch,
};

use super::{Batch, SCALES, is_within, pairs, unscaled};
use crate::common::{norm, uniform};

/// Two shapes with parallel axes, whose centres are `apart` along the first axis. That axis is a
/// shortest one of both, so no direction separates them better.
#[derive(Clone)]
struct Pair {
    semi_axes: [Array1<f64>; 2],
    apart: f64,
}

impl Pair {
    fn signed_distance(&self) -> f64 {
        self.apart - self.semi_axes[0][0] - self.semi_axes[1][0]
    }
}

/// The semi-axes of a point, a disc, a needle, a ball, a spheroid and an ordinary ellipsoid.
fn shapes(n: usize) -> [Array1<f64>; 6] {
    let from = |length: &dyn Fn(usize) -> f64| (0..n).map(length).collect();
    [
        from(&|_| 0.0),
        from(&|j| f64::from(j > 0)),
        from(&|j| f64::from(j + 1 == n)),
        from(&|_| 1.0),
        from(&|j| if j + 1 == n { 2.0 } else { 0.5 }),
        from(&|j| 0.5 + j as f64),
    ]
}

/// Each pair of shapes when concentric, overlapping, touching and apart.
fn placed(first: &[Array1<f64>], second: &[Array1<f64>]) -> Vec<Pair> {
    let placed = pairs(first, second).into_iter().flat_map(|(a, b)| {
        let reach = a[0] + b[0];
        let mut places = vec![0.0, 0.5 * reach, reach, reach + 1.0];
        places.dedup();
        places.into_iter().map(move |apart| Pair { semi_axes: [a.clone(), b.clone()], apart })
    });
    placed.collect()
}

/// The identity, which keeps zeros exact, and a reflection.
fn frames(n: usize) -> [Array2<f64>; 2] {
    let v = uniform(n, 4);
    let v = (&v / norm(&v)).insert_axis(Axis(1));
    [Array2::eye(n), Array2::<f64>::eye(n) - 2.0 * v.dot(&v.t())]
}

fn options() -> DistanceOptions {
    DistanceOptions::default().nan_policy(NanPolicy::Propagate)
}

fn assert_right(batch: &Batch<Pair>, found: &DistanceBatch, frame: &Array2<f64>, case: &str) {
    for (k, pair, scale) in batch.solved(&found.status, case) {
        let distance = found.distance[k] / scale;
        let tol = if pair.signed_distance() > 0.0 { 1e-11 } else { 1e-8 };
        assert!((distance - pair.signed_distance()).abs() < tol, "{case}, item {k}: {distance}");
        let [x, y, normal]: [Array1<f64>; 3] =
            [(&found.x, scale), (&found.y, scale), (&found.normal, 1.0)]
                .map(|(all, scale)| frame.t().dot(&unscaled::<ndarray::Ix1>(all, k, scale)));
        assert!(is_within(&(y - x - distance * &normal), tol), "{case}, item {k}");
        if distance.abs() > tol {
            let reach: f64 = pair.semi_axes.iter().map(|axes| norm(&(axes * &normal))).sum();
            let gap = pair.apart * normal[0] - reach;
            assert!((gap - distance).abs() + (norm(&normal) - 1.0).abs() < tol, "{case}, item {k}");
        }
    }
}

#[test]
fn pairs_of_shapes() {
    for (n, turn) in [(2, 1), (3, 0), (3, 1), (4, 0)] {
        let (case, frame) = (format!("dimension {n}, frame {turn}"), &frames(n)[turn]);
        let batch = Batch::in_turn(&placed(&shapes(n), &shapes(n)));
        let [first, second] = [0, 1].map(|side| {
            let center = batch.with_nan(|pair| &frame.column(0) * (side as f64 * pair.apart));
            let semi_axes = batch.stack(|pair, scale| &pair.semi_axes[side] * scale);
            let form = EllipsoidForm::Axes {
                center: (&center).into(),
                semi_axes: (&semi_axes).into(),
                rotation: Some(frame.into()),
            };
            Ellipsoid::new(form, NanPolicy::Propagate).unwrap()
        });
        let found = signed_distance_batch(&first, &second, &options()).unwrap();
        assert_right(&batch, &found, frame, &case);
        let meet = intersects_batch(&first, &second, &options()).unwrap();
        for (k, pair, _) in batch.solved(&found.status, &case) {
            let distance = pair.signed_distance();
            assert!(distance == 0.0 || meet[k] == (distance < 0.0), "{case}, item {k}");
        }
    }
}

/// A covariance or a factor is decomposed first, with repeated eigenvalues for a ball or a spheroid.
#[test]
fn points_against_shapes_from_matrices() {
    for (n, turn) in pairs(&[2, 3, 4, 5, 9, 17], &[0, 1]) {
        let (case, frame) = (format!("dimension {n}, frame {turn}"), &frames(n)[turn]);
        // The square root magnifies the rounding of a turned covariance that is singular.
        let batch = Batch::new(&placed(&shapes(n)[3 * turn..], &shapes(n)[..1]), &SCALES);
        let points = batch.with_nan(|pair| &frame.column(0) * pair.apart);
        let factor = |pair: &Pair, scale: f64| (frame * &pair.semi_axes[0]).dot(frame) * scale;
        let covariances = batch.stack(|pair, scale| factor(pair, scale).dot(&factor(pair, scale)));
        let center = Array1::<f64>::zeros(n);
        for shapes in [
            Ellipsoid::from_covariance(&center, &covariances, 1.0).unwrap(),
            Ellipsoid::from_factor(&center, &batch.stack(factor)).unwrap(),
        ] {
            let found = signed_distance_batch(&shapes, &points, &options()).unwrap();
            assert_right(&batch, &found, frame, &case);
        }
    }
}
