//! How far the current call has got, kept for each thread and passed to the hook of
//! [`interruptible`](crate::interruptible).
//!
//! A batch counts items, and a single problem counts iterations.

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
    /// Whether updates are ignored, as they are inside [`unreported`].
    static IS_MUTED: Cell<bool> = const { Cell::new(false) };
}

impl Progress {
    /// The progress of the latest solve on this thread inside
    /// [`interruptible`](crate::interruptible).
    pub fn current() -> Self {
        CURRENT.get()
    }
}

/// Sets this thread's progress, and returns the previous value.
pub(super) fn replace(progress: Progress) -> Progress {
    CURRENT.replace(progress)
}

/// Records that `done` of `total` items have been begun, unless there is only one. Tasks are handed
/// out in order, so the calling thread's own position stands for that of all threads.
pub(crate) fn items(done: usize, total: usize) {
    if total > 1 && !IS_MUTED.get() {
        CURRENT.set(Progress { done, total: Some(total) });
    }
}

/// Records the iterations so far, unless the items of a batch are being counted.
#[inline]
pub(crate) fn iterations(done: usize) {
    if CURRENT.get().total.is_none() && !IS_MUTED.get() {
        CURRENT.set(Progress { done, total: None });
    }
}

/// Runs a solve that is only a step of the one that the caller asked for, and ignores its progress.
pub(crate) fn unreported<T>(solve: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_MUTED.set(self.0);
        }
    }
    let _restore = Restore(IS_MUTED.replace(true));
    solve()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inner_solve_leaves_the_count_alone() {
        iterations(7);
        unreported(|| {
            iterations(1);
            items(1, 5);
        });
        assert_eq!(Progress::current(), Progress { done: 7, total: None });
        iterations(8);
        assert_eq!(Progress::current().done, 8);
    }
}
