//! How far the calling thread's solve has got.

use std::cell::Cell;

/// How far a call has got: items of a batch, or iterations of a single problem.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Items begun, or iterations taken.
    pub done: usize,
    /// The items of the batch; `None` while iterations are counted.
    pub total: Option<usize>,
}

thread_local! {
    static CURRENT: Cell<Progress> = const { Cell::new(Progress { done: 0, total: None }) };
}

impl Progress {
    /// Where the last solve on this thread, inside [`interruptible`](crate::interruptible), has got to.
    pub fn current() -> Self {
        CURRENT.get()
    }
}

pub(super) fn replace(progress: Progress) -> Progress {
    CURRENT.replace(progress)
}

/// Tasks are handed out in order, so the calling thread's own position stands for all threads.
pub(crate) fn items(done: usize, total: usize) {
    if total > 1 {
        CURRENT.set(Progress { done, total: Some(total) });
    }
}

#[inline]
pub(crate) fn iterations(done: usize) {
    if CURRENT.get().total.is_none() {
        CURRENT.set(Progress { done, total: None });
    }
}
