//! Cooperative interruption of long calls.
//!
//! Solvers report their arithmetic to [`poll`], which from time to time checks whether to stop. On
//! the calling thread that check calls the user's hook. On a worker thread it reads a flag, which
//! the calling thread sets once the hook has asked to stop. A stop travels up the stack as
//! [`Error::Interrupted`].

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::progress::{self, Progress};
use crate::{Error, Result};

/// The least time between two calls of the user's hook.
pub(crate) const HOOK_INTERVAL: Duration = Duration::from_millis(50);
/// The arithmetic operations between two checks, so that reading the clock costs little.
const WORK_BETWEEN_CHECKS: usize = 1 << 18;

/// How a thread learns that it should stop.
enum StopSignal {
    /// The calling thread asks the user's hook. `asked` is the time of the last call, or of the
    /// first check, and `stopped` remembers a request to stop.
    Hook { should_stop: Box<dyn FnMut(Progress) -> bool>, asked: Option<Instant>, stopped: bool },
    /// A worker reads a flag that the calling thread sets.
    Flag(Arc<AtomicBool>),
}

thread_local! {
    /// This thread's signal. Without one it is never interrupted.
    static SIGNAL: Cell<Option<StopSignal>> = const { Cell::new(None) };
    /// The operations reported since [`poll`] last checked.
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
/// let is_late = move |_| Instant::now() > deadline;
/// let fit = interruptible(is_late, || nnls(&a, &b, &NnlsOptions::default()))?;
/// assert!(fit.status.converged());
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn interruptible<T>(
    should_stop: impl FnMut(Progress) -> bool + 'static,
    work: impl FnOnce() -> T,
) -> T {
    with_signal(
        StopSignal::Hook { should_stop: Box::new(should_stop), asked: None, stopped: false },
        work,
    )
}

/// Runs `work` on a worker thread, where it is interrupted once `flag` is set.
pub(crate) fn with_stop_flag<T>(flag: &Arc<AtomicBool>, work: impl FnOnce() -> T) -> T {
    with_signal(StopSignal::Flag(Arc::clone(flag)), work)
}

/// Runs `work` with this signal and a fresh count of progress. The previous ones are restored
/// afterwards, even on a panic.
fn with_signal<T>(signal: StopSignal, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<StopSignal>, Progress);
    impl Drop for Restore {
        fn drop(&mut self) {
            SIGNAL.set(self.0.take());
            progress::replace(self.1);
        }
    }
    let _restore = Restore(SIGNAL.replace(Some(signal)), progress::replace(Progress::default()));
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

/// Checks for interruption now. The hook is still called at most once in [`HOOK_INTERVAL`].
pub(crate) fn check() -> Result<()> {
    // The signal is taken out while the hook runs, because a hook may itself call a solver.
    let mut signal = SIGNAL.take();
    let stop = match &mut signal {
        None => false,
        Some(StopSignal::Flag(flag)) => flag.load(Ordering::Relaxed),
        Some(StopSignal::Hook { should_stop, asked, stopped }) => {
            if !*stopped && asked.get_or_insert_with(Instant::now).elapsed() >= HOOK_INTERVAL {
                *stopped = should_stop(Progress::current());
                *asked = Some(Instant::now());
            }
            *stopped
        }
    };
    SIGNAL.set(signal);
    if stop { Err(Error::Interrupted) } else { Ok(()) }
}

/// Runs a `job` of roughly `work` operations that cannot call [`poll`], such as a call into faer. A
/// long job gets a thread of its own. On an interruption this function returns at once, and that
/// thread finishes the job and discards the result.
pub(crate) fn abandonable<T: Send + 'static, J: FnOnce() -> T + Send + 'static>(
    work: usize,
    job: J,
) -> Result<T> {
    /// The operations from which a job gets its own thread.
    const LONG_JOB: usize = 1 << 30;
    if work < LONG_JOB {
        return poll(work).map(|()| job());
    }
    // The job is sent after the thread starts, so that it can still run here if spawning fails.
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
