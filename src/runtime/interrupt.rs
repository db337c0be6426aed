//! Cooperative interruption. Solvers report their work to [`poll`]; the calling thread asks the
//! user's hook now and then, and workers watch a flag that the calling thread raises.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::progress::{self, Progress};
use crate::{Error, Result};

pub(crate) const HOOK_INTERVAL: Duration = Duration::from_millis(50);
/// Arithmetic operations between looks at the clock.
const WORK_BETWEEN_CHECKS: usize = 1 << 18;

enum Watch {
    Hook { should_stop: Box<dyn FnMut(Progress) -> bool>, asked: Option<Instant>, stopped: bool },
    Flag(Arc<AtomicBool>),
}

thread_local! {
    static WATCH: Cell<Option<Watch>> = const { Cell::new(None) };
    static WORK: Cell<usize> = const { Cell::new(0) };
}

/// Runs `work`, during which solvers called on this thread tell `should_stop` their progress about
/// twenty times a second, and return [`Error::Interrupted`] once it says `true`.
///
/// ```
/// use std::time::{Duration, Instant};
/// use nearpoint::{NnlsOptions, interruptible, nnls};
///
/// let (a, b) = (ndarray::Array2::<f64>::eye(2), ndarray::array![1.0, -1.0]);
/// let deadline = Instant::now() + Duration::from_secs(10);
/// let fit = interruptible(move |_| Instant::now() > deadline, || nnls(&a, &b, &NnlsOptions::default()))?;
/// assert!(fit.status.converged());
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn interruptible<T>(
    should_stop: impl FnMut(Progress) -> bool + 'static,
    work: impl FnOnce() -> T,
) -> T {
    watching(Watch::Hook { should_stop: Box::new(should_stop), asked: None, stopped: false }, work)
}

/// Runs a worker's `work`, which is interrupted once `flag` is raised.
pub(crate) fn following<T>(flag: &Arc<AtomicBool>, work: impl FnOnce() -> T) -> T {
    watching(Watch::Flag(Arc::clone(flag)), work)
}

fn watching<T>(watch: Watch, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Watch>, Progress);
    impl Drop for Restore {
        fn drop(&mut self) {
            WATCH.set(self.0.take());
            progress::replace(self.1);
        }
    }
    let _restore = Restore(WATCH.replace(Some(watch)), progress::replace(Progress::default()));
    work()
}

/// Accounts for roughly `work` arithmetic operations, and checks for interruption when due.
#[inline]
pub(crate) fn poll(work: usize) -> Result<()> {
    let due = WORK.with(|total| {
        let sum = total.get().saturating_add(work);
        total.set(if sum < WORK_BETWEEN_CHECKS { sum } else { 0 });
        sum >= WORK_BETWEEN_CHECKS
    });
    if due { check() } else { Ok(()) }
}

/// Checks for interruption now.
pub(crate) fn check() -> Result<()> {
    // Taken out while it runs, because a hook may itself call a solver.
    let mut watch = WATCH.take();
    let stop = match &mut watch {
        None => false,
        Some(Watch::Flag(flag)) => flag.load(Ordering::Relaxed),
        Some(Watch::Hook { should_stop, asked, stopped }) => {
            if !*stopped && asked.get_or_insert_with(Instant::now).elapsed() >= HOOK_INTERVAL {
                *stopped = should_stop(Progress::current());
                *asked = Some(Instant::now());
            }
            *stopped
        }
    };
    WATCH.set(watch);
    if stop { Err(Error::Interrupted) } else { Ok(()) }
}

/// Runs a `job` of roughly `work` operations that cannot poll, such as a call into faer. A long
/// one gets a thread of its own, which an interruption leaves to finish unobserved.
pub(crate) fn abandonable<T: Send + 'static, J: FnOnce() -> T + Send + 'static>(
    work: usize,
    job: J,
) -> Result<T> {
    const LONG_JOB: usize = 1 << 30;
    if work < LONG_JOB {
        return poll(work).map(|()| job());
    }
    // The job follows the thread, so that it is still here if no thread can be had.
    let (send_job, receive_job) = mpsc::channel::<J>();
    let (send_result, receive_result) = mpsc::channel();
    let run = move || receive_job.recv().is_ok_and(|job| send_result.send(job()).is_ok());
    if std::thread::Builder::new().spawn(run).is_err() {
        return Ok(job());
    }
    _ = send_job.send(job);
    loop {
        match receive_result.recv_timeout(HOOK_INTERVAL) {
            Ok(result) => return Ok(result),
            Err(RecvTimeoutError::Timeout) => check()?,
            Err(RecvTimeoutError::Disconnected) => panic!("a factorisation panicked"),
        }
    }
}
