//! Splitting the result buffers of a batch into disjoint parts, so that each parallel task can
//! write the results of its own items without a lock.

/// The output buffers of consecutive items, from which those of the first items can be split off.
pub(crate) trait Split: Sized + Send {
    /// Removes and returns the output of the first `items` items.
    fn split_front(&mut self, items: usize) -> Self;
}

impl<T: Send> Split for &mut [T] {
    fn split_front(&mut self, items: usize) -> Self {
        let (front, back) = std::mem::take(self).split_at_mut(items);
        *self = back;
        front
    }
}

impl<A: Split, B: Split> Split for (A, B) {
    fn split_front(&mut self, items: usize) -> Self {
        (self.0.split_front(items), self.1.split_front(items))
    }
}

/// Implements [`Split`] for a struct by splitting each of its fields.
macro_rules! split_by_fields {
    ($type:ident: $($field:ident),*) => {
        impl $crate::batch::Split for $type<'_> {
            fn split_front(&mut self, items: usize) -> Self {
                Self { $($field: $crate::batch::Split::split_front(&mut self.$field, items)),* }
            }
        }
    };
}
pub(crate) use split_by_fields;

/// One vector of length `width` for each item, stored one after another.
pub(crate) struct Rows<'a> {
    pub values: &'a mut [f64],
    pub width: usize,
}

impl Rows<'_> {
    #[inline]
    pub fn row(&mut self, item: usize) -> &mut [f64] {
        &mut self.values[item * self.width..][..self.width]
    }
}

impl Split for Rows<'_> {
    fn split_front(&mut self, items: usize) -> Self {
        Self { values: self.values.split_front(items * self.width), width: self.width }
    }
}
