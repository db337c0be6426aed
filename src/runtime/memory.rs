//! Allocation that fails with [`Error::OutOfMemory`] instead of aborting the process, and hints to
//! the kernel and the cache about large arrays.

use bytemuck::Zeroable;
use faer::dyn_stack::{MemBuffer, StackReq};

use super::parallel;
use crate::{Error, Result};

/// The bytes in one transparent huge page of Linux on x86-64.
const HUGE_PAGE: usize = 2 << 20;

/// The error for a failed allocation of `len` values of type `T`.
fn out_of_memory<T>(len: usize) -> Error {
    Error::OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) }
}

/// Allocates `len` zeros. The pages of a long vector are not touched until they are used.
pub(crate) fn zeros<T: Zeroable>(len: usize) -> Result<Vec<T>> {
    // A request for zeroed memory bypasses the allocator's thread cache, which is slow for tiny
    // problems. So a short vector is allocated plainly and then filled.
    if len <= 128 {
        let mut values = Vec::with_capacity(len);
        values.resize_with(len, T::zeroed);
        return Ok(values);
    }
    let mut values = bytemuck::try_zeroed_vec(len).map_err(|()| out_of_memory::<T>(len))?;
    advise_huge_pages(&mut values);
    Ok(values)
}

/// Allocates zeros that all threads are about to fill from front to back.
///
/// It first touches each huge page from one thread. Otherwise several threads would fault on the
/// same fresh page at once, and the kernel would clear a page for each of them.
pub(crate) fn zeros_for_output<T: Zeroable + Send>(len: usize) -> Result<Vec<T>> {
    let mut values = zeros::<T>(len)?;
    let page = HUGE_PAGE / size_of::<T>();
    if len >= 4 * page {
        parallel::for_each(values.chunks_mut(page), |chunk| {
            chunk[0] = std::hint::black_box(T::zeroed());
            Ok(())
        })?;
    }
    Ok(values)
}

/// `len` copies of `value`.
pub(crate) fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let mut values = Vec::new();
    refill(&mut values, len, value)?;
    Ok(values)
}

/// Makes `values` hold `len` copies of `value`, reusing its storage.
pub(crate) fn refill<T: Clone>(values: &mut Vec<T>, len: usize, value: T) -> Result<()> {
    values.clear();
    resize(values, len, value)
}

/// Makes `out` a copy of `values`, reusing its storage.
pub(crate) fn copy(values: &[f64], out: &mut Vec<f64>) -> Result<()> {
    out.clear();
    out.try_reserve(values.len()).map_err(|_| out_of_memory::<f64>(values.len()))?;
    out.extend_from_slice(values);
    Ok(())
}

/// `Iterator::collect` that can fail.
pub(crate) fn collect<T>(items: impl Iterator<Item = T>) -> Result<Vec<T>> {
    let mut values = Vec::new();
    extend(&mut values, items)?;
    Ok(values)
}

/// `Vec::extend` that can fail.
pub(crate) fn extend<T>(values: &mut Vec<T>, items: impl Iterator<Item = T>) -> Result<()> {
    let (least, most) = items.size_hint();
    values.try_reserve(least).map_err(|_| out_of_memory::<T>(values.len() + least))?;
    if most.is_some_and(|most| most <= values.capacity() - values.len()) {
        values.extend(items);
        return Ok(());
    }
    for item in items {
        values.try_reserve(1).map_err(|_| out_of_memory::<T>(2 * values.len()))?;
        values.push(item);
    }
    Ok(())
}

/// `Vec::reserve` that can fail.
pub(crate) fn reserve<T>(values: &mut Vec<T>, more: usize) -> Result<()> {
    values.try_reserve(more).map_err(|_| out_of_memory::<T>(values.len() + more))
}

/// `Vec::resize` that can fail.
pub(crate) fn resize<T: Clone>(values: &mut Vec<T>, len: usize, value: T) -> Result<()> {
    values.try_reserve(len.saturating_sub(values.len())).map_err(|_| out_of_memory::<T>(len))?;
    values.resize(len, value);
    Ok(())
}

/// Scratch space for faer.
pub(crate) fn scratch(needed: StackReq) -> Result<MemBuffer> {
    MemBuffer::try_new(needed).map_err(|_| out_of_memory::<u8>(needed.size_bytes()))
}

/// Hints that the entry at `position`, which may be out of bounds, will soon be read. It does
/// nothing except on x86-64.
#[inline(always)]
pub(crate) fn prefetch(values: &[f64], position: usize) {
    let _address = values.as_ptr().wrapping_add(position);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has this instruction, and it accepts any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Asks the kernel to back the aligned part of `values` with huge pages, as NumPy does. The page
/// faults on fresh memory can otherwise cost as much as the solve.
#[cfg(target_os = "linux")]
fn advise_huge_pages<T>(values: &mut [T]) {
    let start = values.as_mut_ptr().cast::<u8>();
    let skipped = start.addr().wrapping_neg() % HUGE_PAGE;
    let len = size_of_val(values).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies inside `values`, and this advice never changes its contents.
        unsafe { libc::madvise(start.add(skipped).cast(), len, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages<T>(_: &mut [T]) {}
