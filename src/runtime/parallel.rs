//! The one parallel loop. Callers cut work into tasks by problem size alone, never by thread
//! count, which is what makes results the same bit for bit on any number of threads.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::interrupt;
use super::pool::Crew;
use crate::{Error, Result};

/// Yields to spend on the last tasks before sleeping; waking up costs more than a short task.
const YIELDS_BEFORE_SLEEP: usize = 200;

thread_local! {
    static INSIDE_LOOP: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on every task, and returns the error of the earliest task that failed.
pub(crate) fn for_each<T>(
    tasks: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    for_each_with(tasks, |(): &mut (), task| work(task))
}

/// As [`for_each`], with one workspace for each thread. A nested loop runs on its own thread.
pub(crate) fn for_each_with<T, W: Default>(
    mut tasks: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut W, T) -> Result<()> + Sync,
) -> Result<()> {
    let spare_tasks = tasks.size_hint().1.unwrap_or(usize::MAX).saturating_sub(1);
    let crew = if spare_tasks == 0 || INSIDE_LOOP.get() { None } else { Crew::hire(spare_tasks) };
    let Some(crew) = crew else {
        let mut workspace = W::default();
        return tasks.try_for_each(|task| {
            if spare_tasks > 0 {
                interrupt::check()?;
            }
            work(&mut workspace, task)
        });
    };

    let queue = Mutex::new(Queue { tasks: tasks.enumerate(), failure: None });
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
    run_together(&crew, &drain)?;
    let failure = lock(&queue).failure.take();
    failure.map_or(Ok(()), |(_, error)| Err(error))
}

/// Runs `drain`, which says whether it was interrupted, on the calling thread and every worker.
fn run_together(crew: &Crew, drain: &(dyn Fn() -> bool + Sync)) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    let (alive, all_done) = mpsc::channel::<()>();
    crew.workers().in_place_scope(|scope| {
        for _ in 0..crew.size {
            let alive = alive.clone();
            let stop = &stop;
            scope.spawn(move |_| {
                interrupt::following(stop, || inside_loop(drain));
                drop(alive);
            });
        }
        drop(alive);
        let interrupted = inside_loop(drain) || wait(&all_done).is_err();
        stop.store(interrupted, Ordering::Relaxed);
        if interrupted { Err(Error::Interrupted) } else { Ok(()) }
    })
}

/// Waits for the workers, still listening for an interruption.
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

struct Queue<I> {
    tasks: I,
    failure: Option<(usize, Error)>,
}

impl<I: Iterator> Queue<I> {
    fn next(&mut self) -> Option<I::Item> {
        if self.failure.is_some() { None } else { self.tasks.next() }
    }

    fn fail(&mut self, position: usize, error: Error) {
        if self.failure.as_ref().is_none_or(|(earliest, _)| position < *earliest) {
            self.failure = Some((position, error));
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on bands of a long vector, each with its offset, and adds up what it returns. The
/// bands depend on the length alone, and so does the rounding.
pub(crate) fn sum_bands(
    values: &mut [f64],
    work: impl Fn(usize, &mut [f64]) -> f64 + Sync,
) -> Result<f64> {
    const MOST_BANDS: usize = 64;
    const SHORTEST: usize = 1 << 14;
    if values.len() < 4 * SHORTEST {
        return Ok(work(0, values));
    }
    let len = values.len().div_ceil(MOST_BANDS).next_multiple_of(SHORTEST);
    let mut sums = [0.0; MOST_BANDS];
    for_each(values.chunks_mut(len).zip(&mut sums).enumerate(), |(band, (values, sum))| {
        *sum = work(band * len, values);
        Ok(())
    })?;
    Ok(sums.iter().sum())
}
