//! What one step tells of the curvature.

/// A step and the change of the gradient over it, both divided by √(sᵀy).
#[derive(Default)]
pub(crate) struct Pair {
    pub s: Vec<f64>,
    pub y: Vec<f64>,
}

impl Pair {
    /// The norm of the scaled step.
    pub fn length(&self, roots: &[f64]) -> f64 {
        self.s.iter().zip(roots).map(|(s, root)| (s * root).powi(2)).sum::<f64>().sqrt()
    }

    /// The norm of the scaled change, in the unknowns that moved.
    pub fn stiffness(&self, roots: &[f64]) -> f64 {
        let moved = self.y.iter().zip(roots).zip(&self.s).filter(|(_, s)| **s != 0.0);
        moved.map(|((y, root), _)| (y / root).powi(2)).sum::<f64>().sqrt()
    }
}
