use std::slice;

use super::{EntryId, Index};

/// Yields each entry with its depth below the top of the walk.
pub struct Walk<'a> {
    index: &'a Index,
    top: Option<EntryId>,
    open: Vec<slice::Iter<'a, EntryId>>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(index: &'a Index, top: EntryId) -> Self {
        Self { index, top: Some(top), open: Vec::new() }
    }

    /// Leaves out whatever lies below the entry that was yielded last.
    pub fn skip_contents(&mut self) {
        self.open.pop();
    }
}

impl Iterator for Walk<'_> {
    type Item = (EntryId, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let id = match self.top.take() {
            Some(top) => top,
            None => loop {
                match self.open.last_mut()?.next() {
                    Some(id) => break *id,
                    None => self.open.pop(),
                };
            },
        };
        self.open.push(self.index.children(id).iter());
        Some((id, self.open.len() - 1))
    }
}
