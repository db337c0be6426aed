//! The dense matrices of a call, and which of them each item (one problem of the batch) uses.

use super::request::Request;
use crate::Result;
use crate::batch::Items;
use crate::nnls::matrix::Dense;
use crate::nnls::model::item::read_number;

/// One matrix for all items, one for each, or a few that an index chooses among.
#[derive(Clone)]
pub(crate) struct Stack<'a> {
    pub items: Items<'a>,
    /// Whether they are AᵀA rather than A.
    pub is_gram: bool,
    /// The matrix of all items, if there is only one and it has been prepared.
    pub prepared: Option<&'a Dense<'a>>,
    /// Whether items share each matrix often enough to prepare it for them together.
    pub is_reused: bool,
}

/// An item, and the number of its matrix in [`Stack::items`].
#[derive(Clone, Copy)]
pub(crate) struct Pairing {
    pub item: usize,
    pub matrix: usize,
}

impl<'a> Stack<'a> {
    pub fn new(items: Items<'a>) -> Self {
        Self { items, is_gram: false, prepared: None, is_reused: false }
    }

    /// The number of matrices that an index can choose among.
    pub fn choices(&self) -> Result<usize> {
        match *self.items.shape() {
            [k, _, _] => Ok(k),
            _ => Err(self.items.misshapen("must be a stack (k, m, n) for index to choose from")),
        }
    }

    /// Finds the matrix of an item, and checks its `index`. `None` if the item is to be skipped.
    #[inline]
    pub fn pair(&self, request: &Request<'_>, item: usize) -> Result<Option<Pairing>> {
        let Some(index) = &request.index else { return Ok(Some(Pairing { item, matrix: item })) };
        let Some(chosen) = read_number(index, item, request.options.nan_policy)? else {
            return Ok(None);
        };
        let k = self.choices()?;
        let matrix = chosen as usize;
        if matrix >= k || matrix as f64 != chosen {
            let reason =
                format!("must be an integer from 0 to {}, but is {chosen}", k as isize - 1);
            return Err(index.invalid(item, reason));
        }
        Ok(Some(Pairing { item, matrix }))
    }
}

/// Items with the numbers of their matrices, in an order that brings equal matrices together.
#[derive(Default)]
pub(crate) struct Schedule {
    pub items: Vec<usize>,
    pub matrices: Vec<usize>,
    /// Scratch for sorting.
    pairings: Vec<Pairing>,
}

impl Schedule {
    pub fn clear(&mut self) {
        self.items.clear();
        self.matrices.clear();
    }

    #[inline]
    pub fn push(&mut self, Pairing { item, matrix }: Pairing) {
        self.items.push(item);
        self.matrices.push(matrix);
    }

    /// Schedules a range of items, sorted by matrix if there is an `index`. Those whose index is
    /// NaN go to `skip`.
    pub fn load(
        &mut self,
        stack: &Stack<'_>,
        request: &Request<'_>,
        items: std::ops::Range<usize>,
        mut skip: impl FnMut(usize),
    ) -> Result<()> {
        self.clear();
        if request.index.is_none() {
            self.items.extend(items.clone());
            self.matrices.extend(items);
            return Ok(());
        }
        self.pairings.clear();
        for item in items {
            match stack.pair(request, item)? {
                Some(pairing) => self.pairings.push(pairing),
                None => skip(item),
            }
        }
        self.take_sorted_pairings();
        Ok(())
    }

    /// Restores the order of [`Self::load`], in which the first invalid item is met first.
    pub fn sort(&mut self) {
        self.pairings.clear();
        let pairs = self.items.drain(..).zip(self.matrices.drain(..));
        self.pairings.extend(pairs.map(|(item, matrix)| Pairing { item, matrix }));
        self.take_sorted_pairings();
    }

    fn take_sorted_pairings(&mut self) {
        self.pairings.sort_unstable_by_key(|pairing| (pairing.matrix, pairing.item));
        self.items.extend(self.pairings.iter().map(|pairing| pairing.item));
        self.matrices.extend(self.pairings.iter().map(|pairing| pairing.matrix));
    }

    /// Splits the schedule into runs of items that have the same matrix. Each run is its slice of
    /// `items` and of `matrices`.
    pub fn runs<'s>(
        &'s self,
        stack: &'s Stack<'_>,
    ) -> impl Iterator<Item = (&'s [usize], &'s [usize])> {
        let a = &stack.items;
        let is_shared = a.is_shared();
        let mut rest = &self.items[..];
        let runs = self
            .matrices
            .chunk_by(move |&first, &second| is_shared || a.offset(first) == a.offset(second));
        runs.map(move |matrices| (rest.split_off(..matrices.len()).unwrap_or_default(), matrices))
    }
}
