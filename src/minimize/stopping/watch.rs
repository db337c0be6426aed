//! Watches a descent: its best point, its recent values, and whether it still gains anything.

use crate::Result;
use crate::minimize::objective::Sample;

/// The share of its record that the optimality must fall to for a step to count as progress.
const GAIN: f64 = 0.9;

pub(crate) struct Watch {
    /// f at every iterate.
    pub history: Vec<f64>,
    pub best: Sample,
    /// The optimality at `best`, once it is known.
    pub best_optimality: Option<f64>,
    record: f64,
    last_progress: usize,
    /// The first iterate that the line search may compare with.
    window: usize,
}

impl Watch {
    pub fn new(start: &Sample) -> Result<Self> {
        Ok(Self {
            history: vec![start.f],
            best: start.copy()?,
            best_optimality: None,
            record: f64::INFINITY,
            last_progress: 0,
            window: 0,
        })
    }

    pub fn iterations(&self) -> usize {
        self.history.len() - 1
    }

    pub fn note_optimality(&mut self, optimality: f64) {
        self.best_optimality.get_or_insert(optimality);
        if optimality < GAIN * self.record {
            self.record = optimality;
            self.note_progress();
        }
    }

    pub fn note_progress(&mut self) {
        self.last_progress = self.iterations();
    }

    pub fn forget_record(&mut self) {
        self.record = f64::INFINITY;
        self.note_progress();
    }

    pub fn is_stuck(&self, patience: usize) -> bool {
        let k = self.iterations();
        k - self.last_progress > patience.max(k * patience / 400)
    }

    /// f_max of test (5): the greatest of the last `memory` values.
    pub fn reference(&self, memory: usize) -> f64 {
        let first = self.window.max(self.history.len().saturating_sub(memory));
        self.history[first.min(self.iterations())..]
            .iter()
            .fold(f64::NEG_INFINITY, |most, &f| most.max(f))
    }

    /// Adds an iterate, whose value has this much rounding.
    pub fn accept(&mut self, sample: &Sample, noise: f64) -> Result<()> {
        if sample.f < self.best.f - noise {
            self.note_progress();
        }
        self.history.push(sample.f);
        if sample.f < self.best.f {
            self.best.copy_from(sample)?;
            self.best_optimality = None;
        }
        Ok(())
    }

    /// Makes the best point the next iterate, and forgets the higher values before it.
    pub fn go_back(&mut self, current: &mut Sample) -> Result<()> {
        self.forget_record();
        self.window = self.history.len();
        self.history.push(self.best.f);
        current.copy_from(&self.best)
    }
}
