//! The correction pair of a quasi-Newton update, and its norms for a diagonal D = `roots`².

/// A step s and the change y of the gradient over it, both divided by √(sᵀy).
#[derive(Default)]
pub(crate) struct Pair {
    pub s: Vec<f64>,
    pub y: Vec<f64>,
}

impl Pair {
    /// √(sᵀDs).
    pub fn step_norm(&self, roots: &[f64]) -> f64 {
        self.s.iter().zip(roots).map(|(s, root)| (s * root).powi(2)).sum::<f64>().sqrt()
    }

    /// √(yᵀD⁻¹y), over the unknowns that moved.
    pub fn change_norm(&self, roots: &[f64]) -> f64 {
        let moved = self.y.iter().zip(roots).zip(&self.s).filter(|(_, s)| **s != 0.0);
        moved.map(|((y, root), _)| (y / root).powi(2)).sum::<f64>().sqrt()
    }
}
