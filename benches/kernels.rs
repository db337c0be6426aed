//! The core on one thread, without Python: `cargo bench`.

use divan::Bencher;
use divan::counter::ItemsCount;
use nearpoint::{Nnls, NnlsMethod, NnlsOptions, nnls};

#[allow(dead_code)]
#[path = "../tests/crate/common.rs"]
mod common;
use common::uniform;

fn main() -> nearpoint::Result<()> {
    nearpoint::set_num_threads(1)?;
    divan::main();
    Ok(())
}

/// The lockstep kernel up to 16 columns, and the Gram active set beyond.
#[divan::bench(args = [3, 12, 16, 17, 100], sample_count = 20)]
fn nnls_mixtures_of_200_bands(bencher: Bencher<'_, '_>, columns: usize) {
    let a = uniform((200, columns), 1).abs();
    let weights = uniform((1000, columns), 2).mapv(|weight| weight.max(0.0).powi(8));
    let b = weights.dot(&a.t()) + uniform((1000, 200), 3) * 0.01;
    let solver = Nnls::new(&a).unwrap();
    let options = NnlsOptions::default();
    bencher.counter(ItemsCount::new(b.nrows())).bench(|| solver.solve_batch(&b, &options).unwrap());
}

#[divan::bench(args = [NnlsMethod::Auto, NnlsMethod::ActiveSet, NnlsMethod::Pivoting, NnlsMethod::Orthogonal], sample_count = 20)]
fn nnls_300_by_100(bencher: Bencher<'_, '_>, method: NnlsMethod) {
    let a = uniform((300, 100), 1);
    let b = uniform(300, 2);
    let mut options = NnlsOptions::default();
    options.method = method;
    bencher.bench(|| nnls(&a, &b, &options).unwrap());
}

#[divan::bench(args = [100, 500], sample_count = 20)]
fn gram_matrix_of_1000_rows(bencher: Bencher<'_, '_>, columns: usize) {
    let a = uniform((1000, columns), 1);
    bencher.bench(|| Nnls::new(&a).unwrap());
}
