//! The number of threads that a call may use, and one pool of worker threads for each process.
//!
//! The calling thread always works too, so the pool has one thread fewer than that number. It is
//! built when first needed, and again after a change of the number or a `fork`.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::{Error, Result};

/// The largest thread count: above the cores of any usual machine, and below what would exhaust the
/// resources of the process.
const MOST_THREADS: usize = 1024;

/// The thread count. It is zero until it is first read or set.
static THREADS: AtomicUsize = AtomicUsize::new(0);
static POOL: Mutex<Option<Arc<Pool>>> = Mutex::new(None);

/// Sets how many threads a call may use, the calling thread included. Results never depend on it.
///
/// # Errors
///
/// A count of zero, or one above 1024.
///
/// # Example
///
/// ```
/// nearpoint::set_num_threads(1)?;
/// assert_eq!(nearpoint::get_num_threads(), 1);
/// # Ok::<(), nearpoint::Error>(())
/// ```
pub fn set_num_threads(threads: usize) -> Result<()> {
    if !(1..=MOST_THREADS).contains(&threads) {
        let reason = format!("must be from 1 to {MOST_THREADS}, but is {threads}");
        return Err(Error::invalid("threads", reason));
    }
    THREADS.store(threads, Ordering::Relaxed);
    Ok(())
}

/// How many threads a call may use: the last value given to [`set_num_threads`], else
/// `NEARPOINT_NUM_THREADS`, else `OMP_NUM_THREADS`, else the number of available cores.
pub fn get_num_threads() -> usize {
    if THREADS.load(Ordering::Relaxed) == 0 {
        let threads = from_environment("NEARPOINT_NUM_THREADS")
            .or_else(|| from_environment("OMP_NUM_THREADS"))
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
            .min(MOST_THREADS);
        // Losing this race means that a count has just been set, and that one stands.
        _ = THREADS.compare_exchange(0, threads, Ordering::Relaxed, Ordering::Relaxed);
    }
    THREADS.load(Ordering::Relaxed)
}

/// The positive thread count in the environment variable `name`, if it holds one.
fn from_environment(name: &str) -> Option<usize> {
    // OpenMP allows a list, one count for each level of nesting.
    let value = std::env::var(name).ok()?;
    value.split(',').next()?.trim().parse().ok().filter(|&threads| threads > 0)
}

/// The worker threads.
struct Pool {
    /// The id of the process that started them, by which a forked child sees that it has none.
    process: u32,
    workers: rayon::ThreadPool,
    /// How many of them no call has reserved.
    idle: AtomicUsize,
}

/// Workers reserved for one call, so that it never queues behind another thread's call. Dropping
/// this releases them.
pub(crate) struct ReservedWorkers {
    pool: Arc<Pool>,
    /// How many workers are reserved.
    pub size: usize,
}

impl ReservedWorkers {
    /// Reserves up to `wanted` idle workers. Returns `None` if there are none, and the calling
    /// thread then works alone.
    pub fn reserve(wanted: usize) -> Option<Self> {
        let pool = current_pool()?;
        let take = |idle: usize| (idle > 0).then(|| idle.saturating_sub(wanted));
        let idle = pool.idle.fetch_update(Ordering::AcqRel, Ordering::Acquire, take).ok()?;
        Some(Self { pool, size: idle.min(wanted) })
    }

    pub fn workers(&self) -> &rayon::ThreadPool {
        &self.pool.workers
    }
}

impl Drop for ReservedWorkers {
    fn drop(&mut self) {
        self.pool.idle.fetch_add(self.size, Ordering::AcqRel);
    }
}

/// The pool of this process, built if need be. It is `None` if the thread count is 1, if the lock
/// is taken, or if the threads cannot be started.
fn current_pool() -> Option<Arc<Pool>> {
    let size = get_num_threads() - 1;
    if size == 0 {
        return None;
    }
    // Never block: in a forked child the lock may belong to a thread that no longer exists.
    let mut slot = POOL.try_lock().ok()?;
    let process = std::process::id();
    // A pool inherited through fork has no threads; even dropping it could hang.
    std::mem::forget(slot.take_if(|pool| pool.process != process));
    if slot.as_ref().is_none_or(|pool| pool.workers.current_num_threads() != size) {
        let workers = rayon::ThreadPoolBuilder::new()
            .num_threads(size)
            .thread_name(|index| format!("nearpoint-{index}"))
            .build()
            .ok()?;
        *slot = Some(Arc::new(Pool { process, workers, idle: AtomicUsize::new(size) }));
    }
    slot.clone()
}
