//! A borrowed array of any real element type and any layout, read as `f64` a block at a time.
//!
//! [`Input`] erases the element type: it keeps a raw pointer, the shape and strides, and a pointer
//! to the one function that knows the type. So the solvers are compiled once, for `f64`.

use std::marker::PhantomData;

use ndarray::{ArrayBase, ArrayRef, ArrayView, Data, Dimension, IxDyn};

use crate::linalg::Element;
use crate::linalg::lanes::interleave::transpose;

/// A borrowed array argument. Pass `&array` or a view, a slice, nested fixed-size arrays or a plain
/// number, of any [`Element`] type and layout; it is converted to `f64` block by block, never as a
/// whole.
///
/// ```
/// use nearpoint::Input;
///
/// assert_eq!(Input::from(&[[1, 2, 3], [4, 5, 6]]).shape(), [2, 3]);
/// assert_eq!(Input::from(&vec![1.0f32, 2.0]).shape(), [2]);
/// assert!(Input::from(0.5).shape().is_empty());
/// ```
#[derive(Clone, Debug)]
pub struct Input<'a> {
    /// The element at index (0, …, 0). It is null for a number passed by value.
    origin: *const (),
    /// The number, if one was passed by value.
    held: f64,
    /// Whether the elements are `f64`, so that they can be borrowed without conversion.
    is_double: bool,
    shape: IxDyn,
    /// The strides in elements. They are signed, but stored as two's complement in an `IxDyn`,
    /// which holds short lists without allocating.
    strides: IxDyn,
    /// [`gather`] for the element type.
    gather: unsafe fn(*const (), Grid, &mut [f64], usize),
    /// The machine epsilon of the type in which the values were given.
    epsilon: f64,
    borrow: PhantomData<&'a ()>,
}

// SAFETY: an `Input` is a shared borrow of elements that are `Sync`.
unsafe impl Send for Input<'_> {}
// SAFETY: as above.
unsafe impl Sync for Input<'_> {}

impl Input<'_> {
    /// Borrows `array` and erases its element type. The caller must tie the lifetime of the result
    /// to the borrow that `array` came from.
    fn erase<T: Element, D: Dimension>(array: &ArrayRef<T, D>) -> Self {
        let shape = IxDyn(array.shape());
        let mut strides = shape.clone();
        for (slot, &stride) in strides.slice_mut().iter_mut().zip(array.strides()) {
            *slot = stride as usize;
        }
        let origin = array.as_ptr().cast();
        let epsilon = T::EPSILON;
        Self {
            origin,
            held: 0.0,
            is_double: T::IS_DOUBLE,
            shape,
            strides,
            gather: gather::<T>,
            epsilon,
            borrow: PhantomData,
        }
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        self.shape.slice()
    }

    /// The value, if the array has no axes.
    pub(crate) fn scalar(&self) -> Option<f64> {
        self.shape().is_empty().then(|| {
            let mut value = [0.0];
            // SAFETY: an array with no axes has one element, at its origin.
            unsafe {
                self.read(
                    Grid { offset: 0, vectors: Axis::UNIT, entries: Axis::UNIT },
                    &mut value,
                    1,
                )
            };
            value[0]
        })
    }

    /// The machine epsilon of the type in which the values were given.
    pub(crate) fn epsilon(&self) -> f64 {
        self.epsilon
    }

    /// Records that the values were converted from a type with this machine epsilon, so that checks
    /// such as that of symmetry allow for its rounding.
    pub(crate) fn rounded_to(self, epsilon: f64) -> Self {
        Self { epsilon, ..self }
    }

    pub(super) fn axis(&self, axis: usize) -> Axis {
        Axis { len: self.shape[axis], stride: self.strides[axis] as isize }
    }

    /// Copies `grid` into `out`, with its vectors `out_stride` apart.
    ///
    /// # Safety
    /// Every point of `grid` must be an element of this array.
    #[inline]
    pub(super) unsafe fn read(&self, grid: Grid, out: &mut [f64], out_stride: usize) {
        if grid.vectors.len > 0 && grid.entries.len > 0 {
            // SAFETY: `gather` was made for the type behind `origin`; the rest is the caller's.
            unsafe { (self.gather)(self.origin(), grid, out, out_stride) }
        }
    }

    /// The elements of `grid` in row-major order, if they are stored so as `f64`.
    ///
    /// # Safety
    /// Every point of `grid` must be an element of this array.
    #[inline]
    pub(super) unsafe fn in_place(
        &self,
        Grid { offset, vectors, entries }: Grid,
    ) -> Option<&[f64]> {
        let len = vectors.len * entries.len;
        let contiguous = (entries.stride == 1 || entries.len == 1)
            && (vectors.stride == entries.len as isize || vectors.len == 1);
        let start = self.origin().cast::<f64>().wrapping_offset(offset);
        // SAFETY: the grid's points are `len` adjacent elements of type f64, borrowed by `self`.
        (self.is_double && contiguous && len > 0)
            .then(|| unsafe { std::slice::from_raw_parts(start, len) })
    }

    #[inline]
    fn origin(&self) -> *const () {
        if self.origin.is_null() { (&raw const self.held).cast() } else { self.origin }
    }
}

impl<'a, T: Element, D: Dimension> From<ArrayView<'a, T, D>> for Input<'a> {
    fn from(view: ArrayView<'a, T, D>) -> Self {
        Self::erase(&view)
    }
}

impl<'a, T: Element, S: Data<Elem = T>, D: Dimension> From<&'a ArrayBase<S, D>> for Input<'a> {
    fn from(array: &'a ArrayBase<S, D>) -> Self {
        Self::erase(array)
    }
}

impl<'a, T: Element, D: Dimension> From<&'a ArrayRef<T, D>> for Input<'a> {
    fn from(array: &'a ArrayRef<T, D>) -> Self {
        Self::erase(array)
    }
}

impl<'a> From<&'a f64> for Input<'a> {
    fn from(value: &'a f64) -> Self {
        ndarray::aview0(value).into()
    }
}

impl From<f64> for Input<'_> {
    fn from(held: f64) -> Self {
        Self { origin: std::ptr::null(), held, ..Input::from(&0.0) }
    }
}

impl From<i32> for Input<'_> {
    fn from(value: i32) -> Self {
        f64::from(value).into()
    }
}

impl<'a, T: Element> From<&'a [T]> for Input<'a> {
    fn from(vector: &'a [T]) -> Self {
        ndarray::aview1(vector).into()
    }
}

impl<'a, T: Element> From<&'a Vec<T>> for Input<'a> {
    fn from(vector: &'a Vec<T>) -> Self {
        vector.as_slice().into()
    }
}

impl<'a, T: Element, const N: usize> From<&'a [T; N]> for Input<'a> {
    fn from(vector: &'a [T; N]) -> Self {
        vector.as_slice().into()
    }
}

impl<'a, T: Element, const N: usize> From<&'a [[T; N]]> for Input<'a> {
    fn from(rows: &'a [[T; N]]) -> Self {
        ndarray::aview2(rows).into()
    }
}

impl<'a, T: Element, const M: usize, const N: usize> From<&'a [[T; N]; M]> for Input<'a> {
    fn from(rows: &'a [[T; N]; M]) -> Self {
        rows.as_slice().into()
    }
}

/// The length of an array's axis, and its stride in elements.
#[derive(Clone, Copy, Debug)]
pub(super) struct Axis {
    pub len: usize,
    pub stride: isize,
}

impl Axis {
    /// An axis of length 1, which stands in for one that is absent.
    pub const UNIT: Self = Self { len: 1, stride: 0 };
}

/// A two-dimensional block of an array. Entry j of its vector i is the element at
/// `offset + i·vectors.stride + j·entries.stride`.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    pub offset: isize,
    pub vectors: Axis,
    pub entries: Axis,
}

/// Converts entry j of vector i of `grid` to `f64`, and stores it in `out[i * out_stride + j]`.
///
/// # Safety
/// `origin` points at a `T`, and every point of the nonempty `grid` is a `T` of the same array.
unsafe fn gather<T: Element>(origin: *const (), grid: Grid, out: &mut [f64], out_stride: usize) {
    /// Strided vectors are copied this many entries at a time, so that the cache lines that one
    /// vector loads are still there for the next.
    const TILE: usize = 8;
    let Grid { offset, mut vectors, mut entries } = grid;
    // Vectors that follow each other in both the source and `out` are copied as one.
    if entries.stride == 1 && vectors.stride == entries.len as isize && out_stride == entries.len {
        (vectors, entries.len) = (Axis::UNIT, vectors.len * entries.len);
    }
    let at = |i: usize, j: usize| {
        let offset = offset + i as isize * vectors.stride + j as isize * entries.stride;
        origin.cast::<T>().wrapping_offset(offset)
    };
    if entries.stride == 1 && entries.len > TILE {
        for i in 0..vectors.len {
            // SAFETY: vector i of the grid is contiguous.
            let source = unsafe { std::slice::from_raw_parts(at(i, 0), entries.len) };
            for (slot, value) in out[i * out_stride..][..entries.len].iter_mut().zip(source) {
                *slot = value.widen();
            }
        }
        return;
    }
    let mut copy_tile = |first: usize, len: usize| {
        if T::IS_DOUBLE && len == TILE && vectors.stride == 1 && vectors.len >= TILE / 2 {
            // SAFETY: `T` is `f64`, and entry j of all the vectors is contiguous.
            let across = |j: usize| unsafe {
                std::slice::from_raw_parts(at(0, first + j).cast::<f64>(), vectors.len)
            };
            let tile: [&[f64]; TILE] = std::array::from_fn(across);
            return transpose(&tile, vectors.len, &mut out[first..], out_stride);
        }
        for i in 0..vectors.len {
            for (j, slot) in out[i * out_stride + first..][..len].iter_mut().enumerate() {
                // SAFETY: (i, first + j) is a point of the grid.
                *slot = unsafe { *at(i, first + j) }.widen();
            }
        }
    };
    let whole = entries.len / TILE * TILE;
    for first in (0..whole).step_by(TILE) {
        copy_tile(first, TILE);
    }
    if whole < entries.len {
        copy_tile(whole, entries.len - whole);
    }
}
