use ndarray::{Array2, array};
use nearpoint::derivatives::{self, Argument, Upstream};
use nearpoint::sets::{self, ConvexSet, LinearRows, Scratch};
use nearpoint::{NanPolicy, NnlsOptions, Result, Status};

struct Constant {
    has_rows: bool,
}

impl ConvexSet for Constant {
    fn project_in_place(&self, x: &mut [f64], _: &[usize], _: &mut Scratch) -> Result<Status> {
        x.fill(x.iter().sum::<f64>() / x.len() as f64);
        Ok(Status::Converged)
    }

    fn linear_rows(&self, rows: &mut LinearRows) -> bool {
        (1..rows.dimension()).for_each(|j| rows.add([(j - 1, 1.0), (j, -1.0)], 0.0, 0.0));
        self.has_rows
    }
}

#[test]
fn a_users_set_has_a_derivative_if_it_has_rows() -> Result<()> {
    let x = [1.0, 2.0, 6.0];
    let nearest = sets::project(&Constant { has_rows: true }, &x, NanPolicy::Raise)?.x;
    let upstream = Upstream::new(&nearest, &[3.0, 0.0, 0.0]);
    let found = derivatives::project(&Constant { has_rows: true }, &x, upstream.clone())?;
    assert!(found.x.iter().all(|entry| (entry - 1.0).abs() < 1e-14));
    let refused = derivatives::project(&Constant { has_rows: false }, &x, upstream);
    assert!(refused.unwrap_err().to_string().contains("has no derivative"));
    Ok(())
}

#[test]
fn gradients_have_the_shapes_of_their_arguments() -> Result<()> {
    let a = array![[1.0, 0.0], [0.0, 2.0], [0.0, 0.0]];
    let b = array![[1.0, 4.0, 1.0], [3.0, -1.0, 0.0]];
    let options = NnlsOptions::default();
    let x = nearpoint::nnls_batch(&a, &b, &options)?.x;
    let ones = Array2::<f64>::ones((2, 2));
    let wanted = [Argument::Ridge, Argument::A];
    let found = derivatives::nnls(&a, &b, &options, Upstream::new(&x, &ones), &wanted)?;
    assert_eq!(found[0][[]], -4.5);
    assert_eq!(found[1], array![[-4.0, -2.0], [-1.5, -1.0], [1.0, 0.25]].into_dyn());
    Ok(())
}

#[test]
fn what_has_no_derivative_is_refused_by_name() {
    let message = |options: NnlsOptions<'_>, wanted| {
        let upstream = Upstream::new(&[1.0], &[1.0]);
        derivatives::nnls(&[[1.0]], &[1.0], &options, upstream, &[wanted]).unwrap_err().to_string()
    };
    assert!(message(NnlsOptions::default(), Argument::Total).contains("Total"));
    assert!(message(NnlsOptions::default().smoothing(&[[1.0]]), Argument::B).contains("smoothing"));
}
