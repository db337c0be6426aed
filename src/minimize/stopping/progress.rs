//! The record of a descent: its values, its best point, and when it last made progress.
//!
//! A step makes progress if it lowers the best value by four times its rounding, or the best
//! optimality by a tenth. The second lets x improve after f can no longer show it.

use crate::Result;
use crate::minimize::objective::Sample;

pub(crate) struct Progress {
    /// f at every iterate.
    pub history: Vec<f64>,
    /// The iterate with the least value.
    pub best: Sample,
    /// The optimality at `best`, once it is known.
    pub best_optimality: Option<f64>,
    /// The least optimality that counted as progress.
    least_optimality: f64,
    /// The number of the last step that made progress.
    last_progress: usize,
    /// The first iterate that the nonmonotone line search may compare with.
    window_start: usize,
    /// How often the descent has gone back to `best` without improving on it.
    returns: usize,
}

impl Progress {
    pub fn new(start: &Sample) -> Result<Self> {
        Ok(Self {
            history: vec![start.f],
            best: start.copy()?,
            best_optimality: None,
            least_optimality: f64::INFINITY,
            last_progress: 0,
            window_start: 0,
            returns: 0,
        })
    }

    pub fn iterations(&self) -> usize {
        self.history.len() - 1
    }

    /// Takes in the optimality of the current iterate.
    pub fn note_optimality(&mut self, optimality: f64) {
        self.best_optimality.get_or_insert(optimality);
        if optimality < 0.9 * self.least_optimality {
            self.least_optimality = optimality;
            self.note_progress();
        }
    }

    pub fn note_progress(&mut self) {
        self.last_progress = self.iterations();
    }

    /// Forgets the least optimality, after it has turned out to be too hopeful.
    pub fn restart(&mut self) {
        self.least_optimality = f64::INFINITY;
        self.note_progress();
    }

    /// Whether `patience` steps have passed without progress. After 400 steps the patience grows in
    /// proportion, since a slow descent also has longer pauses. A second return to the same best
    /// point is stuck at once.
    pub fn is_stuck(&self, patience: usize) -> bool {
        let k = self.iterations();
        (self.returns > 1 && k == self.window_start)
            || k - self.last_progress > patience.max(k * patience / 400)
    }

    /// The value that a nonmonotone line search must beat: the greatest of the last `memory`.
    pub fn reference(&self, memory: usize) -> f64 {
        let first = self.window_start.max(self.history.len().saturating_sub(memory));
        self.history[first.min(self.iterations())..]
            .iter()
            .fold(f64::NEG_INFINITY, |most, &f| most.max(f))
    }

    /// Adds an iterate, whose value has the rounding error `noise`.
    pub fn accept(&mut self, sample: &Sample, noise: f64) -> Result<()> {
        if sample.f < self.best.f - 4.0 * noise {
            self.note_progress();
        }
        self.history.push(sample.f);
        if sample.f < self.best.f {
            self.best.copy_from(sample)?;
            self.best_optimality = None;
            self.returns = 0;
        }
        Ok(())
    }

    /// Makes the best point the next iterate, and forgets the higher values before it.
    pub fn go_back(&mut self, current: &mut Sample) -> Result<()> {
        self.restart();
        self.returns += 1;
        self.window_start = self.history.len();
        self.history.push(self.best.f);
        current.copy_from(&self.best)
    }
}
