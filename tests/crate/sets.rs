use std::sync::Arc;

use ndarray::{Ix1, array};
use nearpoint::sets::{
    self, Ball, BoxSet, ConvexSet, Halfspace, Intersection, L1Ball, Monotone, Scratch,
    SecondOrderCone, Simplex,
};
use nearpoint::{
    CorrelationOptions, DykstraOptions, NanPolicy, Status, dykstra, nearest_correlation,
};
use proptest::prelude::*;

use crate::common::{norm, seeded, uniform};

/// A user's set: the first entry is zero.
struct Pinned;

impl ConvexSet for Pinned {
    fn project_in_place(
        &self,
        x: &mut [f64],
        _: &[usize],
        _: &mut Scratch,
    ) -> nearpoint::Result<Status> {
        x[0] = 0.0;
        Ok(Status::Converged)
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn projections_meet_the_variational_inequality(n in 1..40usize, seed: u64) {
        let normal = uniform(n, !seed);
        let cut = |set: Arc<dyn ConvexSet>| Intersection::new(vec![set, Arc::new(Halfspace::new(&normal, 0.1).unwrap())]).unwrap();
        let all: [&dyn ConvexSet; 6] = [&Simplex::new(2.0).unwrap(), &L1Ball::new(1.0).unwrap(), &Monotone, &SecondOrderCone, &cut(Arc::new(Pinned)), &cut(Arc::new(BoxSet::new(0.0, 0.5).unwrap()))];
        let x = uniform((12, n), seed) * 3.0;
        for set in all {
            let y = sets::project(set, &x, NanPolicy::Raise).unwrap().x;
            prop_assert!(sets::contains(set, &y, 1e-10, NanPolicy::Raise).unwrap().iter().all(|&inside| inside));
            let rows: Vec<_> = y.outer_iter().map(|row| row.into_dimensionality::<Ix1>().unwrap()).collect();
            for (x, y) in x.rows().into_iter().zip(&rows) {
                prop_assert!(rows.iter().all(|z| (&x - y).dot(&(z - y)) <= 1e-12 * (1.0 + norm(&x)).powi(2)));
            }
        }
    }
}

/// A user's set whose projection always runs out of iterations, and leaves the point as it is.
struct Unfinished;

impl ConvexSet for Unfinished {
    fn project_in_place(
        &self,
        _: &mut [f64],
        _: &[usize],
        _: &mut Scratch,
    ) -> nearpoint::Result<Status> {
        Ok(Status::MaxIter)
    }
}

#[test]
fn dykstra_does_not_converge_on_a_failed_projection() {
    let sets: [Arc<dyn ConvexSet>; 2] = [Arc::new(Unfinished), Arc::new(Monotone)];
    let found = dykstra(&array![1.0, 2.0], &sets, &DykstraOptions::default()).unwrap();
    assert_eq!(found.status[[]], Status::Stalled);
}

#[test]
fn dykstra_reaches_every_status() {
    let ball = |x: f64| Arc::new(Ball::new(&array![x, 0.0], 1.0).unwrap()) as Arc<dyn ConvexSet>;
    let mut options = DykstraOptions::default();
    options.max_iter = Some(2000);
    for (apart, status) in
        [(1.0, Status::Converged), (2.0, Status::MaxIter), (3.0, Status::Infeasible)]
    {
        assert_eq!(
            dykstra(&array![0.5, 2.0], &[ball(0.0), ball(apart)], &options).unwrap().status[[]],
            status
        );
    }
}

#[test]
fn highams_correlation_example() {
    let found = nearest_correlation(
        &array![[1, 1, 0], [1, 1, 1], [0, 1, 1]],
        &CorrelationOptions::default(),
    )
    .unwrap();
    assert!((found.distance[[]] - 0.527_790_46).abs() < 5e-9);
}
