//! Parallel loops that last well under a millisecond and are repeated many times.
//!
//! A loop ends only when each of its workers has run. If other processes keep the cores busy, that
//! takes a time slice of the operating system, which is far longer than such a loop. So after a
//! delay the calling thread runs the tasks alone for a while. They are the same tasks, and give the
//! same results.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::parallel;
use crate::Result;

/// A delay beyond this means that a thread had to wait for a core.
const LONGEST_WAKE_UP: Duration = Duration::from_micros(500);
/// The time to work alone, as a multiple of the delay.
const PAUSE_FACTOR: u32 = 16;

/// The state that a sequence of short loops shares.
#[derive(Default)]
pub(crate) struct ShortLoops {
    alone_until: Option<Instant>,
}

impl ShortLoops {
    /// As [`parallel::for_each`], for tasks of about equal cost.
    pub fn for_each<T>(
        &mut self,
        tasks: impl ExactSizeIterator<Item = T> + Send,
        work: impl Fn(T) + Sync,
    ) -> Result<()> {
        let start = Instant::now();
        if self.alone_until.is_some_and(|until| start < until) {
            tasks.for_each(work);
            return Ok(());
        }
        let count = tasks.len() as u64;
        let least_nanoseconds = AtomicU64::new(u64::MAX);
        parallel::for_each(tasks, |task| {
            let start = Instant::now();
            work(task);
            least_nanoseconds.fetch_min(start.elapsed().as_nanos() as u64, Ordering::Relaxed);
            Ok(())
        })?;
        let alone = Duration::from_nanos(least_nanoseconds.into_inner().saturating_mul(count));
        let delay = start.elapsed().saturating_sub(alone);
        self.alone_until = (delay > LONGEST_WAKE_UP).then(|| start + PAUSE_FACTOR * delay);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_task_runs_once_with_or_without_workers() {
        for alone_until in [None, Some(Instant::now() + Duration::from_secs(3600))] {
            let mut counts = [0; 9];
            ShortLoops { alone_until }.for_each(counts.iter_mut(), |count| *count += 1).unwrap();
            assert_eq!(counts, [1; 9]);
        }
    }
}
