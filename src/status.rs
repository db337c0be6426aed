//! How a solve ended, and how long it may go on.

/// How a solve ended. The numeric values are stable, and shared with the Python package.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
#[non_exhaustive]
pub enum Status {
    /// The optimality test passed.
    Converged = 0,
    /// The iteration limit came first. The result is the best point found.
    MaxIter = 1,
    /// No further progress was possible and the test had not passed. The result is the best
    /// point found.
    Stalled = 2,
    /// No point satisfies the constraints.
    Infeasible = 3,
    /// The item held NaN under [`NanPolicy::Propagate`](crate::NanPolicy::Propagate).
    Skipped = 4,
    /// A callback asked to stop.
    Stopped = 5,
}

impl Status {
    /// Whether the optimality test passed.
    pub fn converged(self) -> bool {
        self == Self::Converged
    }
}

/// Iterations spent on one item, by all the methods that work on it.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub used: usize,
    pub limit: usize,
    /// Whether these are the iterations that a progress report counts.
    reported: bool,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { used: 0, limit, reported: false }
    }

    /// The budget of the solve that the caller asked for, as opposed to one inside it.
    pub fn outermost(limit: usize) -> Self {
        Self { reported: true, ..Self::new(limit) }
    }

    pub fn with_used(self, used: usize) -> Self {
        Self { used, ..self }
    }

    /// Takes one iteration, if any is left.
    pub fn spend(&mut self) -> bool {
        let left = self.used < self.limit;
        self.used += usize::from(left);
        if self.reported {
            crate::runtime::progress::iterations(self.used);
        }
        left
    }
}

/// The less successful of two outcomes.
pub(crate) fn worse(first: Status, second: Status) -> Status {
    if second as u8 > first as u8 { second } else { first }
}
