//! Unmixes three pixels into two spectra: `cargo run --example quickstart`.

use ndarray::array;
use nearpoint::{NnlsOptions, nnls_batch};

fn main() -> nearpoint::Result<()> {
    let spectra = array![[0.9, 0.1], [0.5, 0.4], [0.1, 0.8]];
    let pixels = array![[0.9, 0.5, 0.1], [0.5, 0.45, 0.45], [0.0, 0.3, 0.9]];
    let fit = nnls_batch(&spectra, &pixels, &NnlsOptions::default())?;
    assert!(fit.status.iter().all(|status| status.converged()));
    println!("abundances:\n{:.3}\nresidual norms: {:.3}", fit.x, fit.rnorm);
    Ok(())
}
