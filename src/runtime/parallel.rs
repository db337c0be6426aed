//! The crate's parallel loop. The calling thread and the workers take tasks in order from one
//! queue.
//!
//! Callers divide their work into tasks by the size of the problem alone, never by the number of
//! threads. That makes results the same, bit for bit, on any number of threads.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::interrupt;
use super::pool::ReservedWorkers;
use crate::{Error, Result};

/// How often the calling thread yields while the workers finish, before it sleeps. Waking up costs
/// more than a short task.
const YIELDS_BEFORE_SLEEP: usize = 200;

thread_local! {
    /// Whether this thread is running tasks of a parallel loop.
    static INSIDE_LOOP: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on every task, and returns the error of the earliest task that failed.
pub(crate) fn for_each<T>(
    tasks: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    for_each_with(tasks, |(): &mut (), task| work(task))
}

/// As [`for_each`], with one workspace `W` for each thread. A loop nested inside a parallel one
/// runs serially, on the thread that reaches it.
pub(crate) fn for_each_with<T, W: Default>(
    mut tasks: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut W, T) -> Result<()> + Sync,
) -> Result<()> {
    let spare_tasks = tasks.size_hint().1.unwrap_or(usize::MAX).saturating_sub(1);
    let reserved = if spare_tasks == 0 || INSIDE_LOOP.get() {
        None
    } else {
        ReservedWorkers::reserve(spare_tasks)
    };
    let Some(reserved) = reserved else {
        let mut workspace = W::default();
        return tasks.try_for_each(|task| {
            if spare_tasks > 0 {
                interrupt::check()?;
            }
            work(&mut workspace, task)
        });
    };

    let queue = Mutex::new(TaskQueue { tasks: tasks.enumerate(), failure: None });
    // Runs tasks until none is left or one has failed, and returns whether it was interrupted.
    let drain = || {
        let mut workspace = W::default();
        loop {
            let Some((position, task)) = lock(&queue).next() else { return false };
            if let Err(error) = interrupt::check().and_then(|()| work(&mut workspace, task)) {
                let interrupted = matches!(error, Error::Interrupted);
                lock(&queue).fail(position, error);
                return interrupted;
            }
        }
    };
    run_together(&reserved, &drain)?;
    let failure = lock(&queue).failure.take();
    failure.map_or(Ok(()), |(_, error)| Err(error))
}

/// Runs `drain` on the calling thread and on every reserved worker. `drain` returns whether it was
/// interrupted. If the calling thread is interrupted, the workers are told to stop.
fn run_together(reserved: &ReservedWorkers, drain: &(dyn Fn() -> bool + Sync)) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    // Nothing is sent on this channel. It disconnects when the last worker drops its sender.
    let (alive, all_done) = mpsc::channel::<()>();
    reserved.workers().in_place_scope(|scope| {
        for _ in 0..reserved.size {
            let alive = alive.clone();
            let stop = &stop;
            scope.spawn(move |_| {
                interrupt::with_stop_flag(stop, || inside_loop(drain));
                drop(alive);
            });
        }
        drop(alive);
        let interrupted = inside_loop(drain) || wait(&all_done).is_err();
        stop.store(interrupted, Ordering::Relaxed);
        if interrupted { Err(Error::Interrupted) } else { Ok(()) }
    })
}

/// Waits until the workers are done, and meanwhile checks for interruption.
fn wait(all_done: &mpsc::Receiver<()>) -> Result<()> {
    for _ in 0..YIELDS_BEFORE_SLEEP {
        if all_done.try_recv() != Err(TryRecvError::Empty) {
            return Ok(());
        }
        std::thread::yield_now();
    }
    while all_done.recv_timeout(interrupt::HOOK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        interrupt::check()?;
    }
    Ok(())
}

/// Runs `drain` with this thread marked as inside a parallel loop.
fn inside_loop(drain: &dyn Fn() -> bool) -> bool {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            INSIDE_LOOP.set(false);
        }
    }
    INSIDE_LOOP.set(true);
    let _leave = Leave;
    drain()
}

/// The tasks that are not yet started. After a failure it hands out no more.
struct TaskQueue<I> {
    tasks: I,
    /// The position and the error of the earliest task that failed.
    failure: Option<(usize, Error)>,
}

impl<I: Iterator> TaskQueue<I> {
    fn next(&mut self) -> Option<I::Item> {
        if self.failure.is_some() { None } else { self.tasks.next() }
    }

    fn fail(&mut self, position: usize, error: Error) {
        if self.failure.as_ref().is_none_or(|(earliest, _)| position < *earliest) {
            self.failure = Some((position, error));
        }
    }
}

/// Locks the mutex even if a panic has poisoned it. The thread pool passes that panic on.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Calls `work(offset, band)` in parallel on consecutive slices (bands) of `values`, and adds up
/// the results in order. The bands depend on the length alone, and so does the rounding of the sum.
pub(crate) fn sum_bands(
    values: &mut [f64],
    work: impl Fn(usize, &mut [f64]) -> f64 + Sync,
) -> Result<f64> {
    const MOST_BANDS: usize = 64;
    /// Every band but the last has a multiple of this length.
    const SHORTEST_BAND: usize = 1 << 14;
    if values.len() < 4 * SHORTEST_BAND {
        return Ok(work(0, values));
    }
    let len = values.len().div_ceil(MOST_BANDS).next_multiple_of(SHORTEST_BAND);
    let mut sums = [0.0; MOST_BANDS];
    for_each(values.chunks_mut(len).zip(&mut sums).enumerate(), |(band, (values, sum))| {
        *sum = work(band * len, values);
        Ok(())
    })?;
    Ok(sums.iter().sum())
}
