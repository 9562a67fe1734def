//! Most channels have the same few rules, and most devices the same points. One copy takes less memory, and stays in the processor's cache.

use std::sync::Arc;

/// Bounds the search.
const MOST_SHARED: usize = 64;

pub fn share<T: PartialEq + ?Sized>(new: Arc<T>, known: &mut Vec<Arc<T>>) -> Arc<T> {
    let same = known.iter().find(|it| **it == new).cloned();
    same.unwrap_or_else(|| {
        known.extend((known.len() < MOST_SHARED).then(|| new.clone()));
        new
    })
}
