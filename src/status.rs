//! How a solve ended ([`Status`]), and the count of its iterations against their limit
//! ([`Budget`]).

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

/// The iterations used on one problem and their limit, shared by all the methods that work on it.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub used: usize,
    pub limit: usize,
    /// Whether these are the iterations that a progress report counts.
    reported: bool,
}

impl Budget {
    /// A budget whose iterations do not appear in progress reports.
    pub fn new(limit: usize) -> Self {
        Self { used: 0, limit, reported: false }
    }

    /// The budget of the solve that the caller asked for, as opposed to one nested inside it. Its
    /// iterations appear in progress reports.
    pub fn outermost(limit: usize) -> Self {
        Self { reported: true, ..Self::new(limit) }
    }

    /// The same budget with `used` iterations already counted.
    pub fn with_used(self, used: usize) -> Self {
        Self { used, ..self }
    }

    /// Counts one iteration and returns `true`, or returns `false` if the limit has been reached.
    pub fn spend(&mut self) -> bool {
        let left = self.used < self.limit;
        self.used += usize::from(left);
        if self.reported {
            crate::runtime::progress::iterations(self.used);
        }
        left
    }
}

/// The less successful of two outcomes, which is the one with the greater numeric value.
pub(crate) fn worse(first: Status, second: Status) -> Status {
    if second as u8 > first as u8 { second } else { first }
}
