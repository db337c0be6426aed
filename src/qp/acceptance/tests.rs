//! Small answers that the test must accept or refuse.

use super::*;

const NONNEGATIVE: [f64; 2] = [0.0, f64::INFINITY];

fn sparse<const N: usize>(rows: &[[f64; N]]) -> SparseMatrix {
    let entries = || (0..rows.len() * N).map(|k| (k / N, k % N, rows[k / N][k % N]));
    SparseMatrix::from_entries((rows.len(), N), || entries().filter(|e| e.2 != 0.0)).unwrap()
}

/// Tests x ≥ 0 under Σx ≤ `total`, with the multiplier y.
fn errors<const N: usize>(a: &[[f64; N]], b: &[f64], x: [f64; N], [total, y]: [f64; 2]) -> Errors {
    let norms: Vec<f64> = (0..N).map(|j| a.iter().fold(0.0, |s, row| row[j].hypot(s))).collect();
    let rows = usize::from(total.is_finite());
    let problem = Problem {
        a: &sparse(a),
        rows: a.len(),
        b,
        linear: &[],
        norms: &norms,
        bounds: &[NONNEGATIVE; N],
        c: &sparse(&[[1.0; N]][..rows]),
        limits: &[[f64::NEG_INFINITY, total]][..rows],
    };
    let multipliers = &mut |_: [&[f64]; 2], out: &mut [f64]| {
        out[..rows].fill(y);
        Ok(())
    };
    Acceptance::default().test(&problem, &x, None, multipliers).unwrap()
}

const NO_ROW: [f64; 2] = [f64::INFINITY, 0.0];

#[test]
fn a_heavy_row_hides_no_gradient() {
    let a = [[1e10, 1e10], [1.0, 0.0]];
    assert!(errors(&a, &[1e10, 1.0], [1.0, 0.0], NO_ROW).are_final());
    assert!(!errors(&a, &[1e10, 1.0], [0.5, 0.5], NO_ROW).are_acceptable());
}

#[test]
fn a_huge_block_excuses_no_other() {
    let a = [[1.0, 0.0], [0.0, 1.0]];
    assert!(!errors(&a, &[1e40, 1.0], [1e40, 0.9], NO_ROW).are_acceptable());
}

#[test]
fn the_rounding_of_a_block_is_excused() {
    let found = errors(&[[1.0, 1.0], [0.0, 1.0]], &[1.0, 0.0], [1.0, 1e-17], NO_ROW);
    assert!(found.are_acceptable() && found.is_blockwise);
}

#[test]
fn a_faint_column_excuses_no_violation() {
    let a = [[1.0, 0.0], [0.0, 1e-20]];
    assert!(!errors(&a, &[0.5, 0.1], [0.5, 1e19], [1.0, 0.0]).are_acceptable());
    assert!(errors(&a, &[0.5, 0.1], [0.5, 0.5], [1.0, 1e-21]).columns > 1.0);
}

#[test]
fn a_multiplier_needs_an_active_row() {
    assert!(errors(&[[1.0]], &[3.0], [1.0], [1.0, 2.0]).are_final());
    assert!(!errors(&[[1.0]], &[3.0], [1.0], [2.0, 2.0]).are_acceptable());
}

#[test]
fn coefficients_that_cancel_prove_nothing() {
    let found = errors(&[[1.0, -1.0]], &[1.0], [1e17, 1e17], NO_ROW);
    assert!(found.optimality() <= TOLERANCE && !found.are_acceptable());
}
