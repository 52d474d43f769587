//! Maps that drop the entries which are no longer in use.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// One shared value per key, for as long as somebody holds it.
pub(super) struct WeakMap<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> WeakMap<K, V> {
    /// The value for `key` if there is one that `is_usable`, and otherwise a new one.
    pub(super) fn share(
        &self,
        key: K,
        is_usable: impl FnOnce(&V) -> bool,
        make: impl FnOnce() -> V,
    ) -> Arc<V> {
        let mut values = self.0.lock();
        prune(&mut values, |value| value.strong_count() > 0);
        let slot = values.entry(key).or_default();
        let held = slot.upgrade().filter(|value| is_usable(value));
        held.unwrap_or_else(|| {
            let value = Arc::new(make());
            *slot = Arc::downgrade(&value);
            value
        })
    }
}

/// Drops stale entries when `map` is about to grow, which takes constant time
/// per insertion on average.
pub(super) fn prune<K: Eq + Hash, V>(map: &mut HashMap<K, V>, is_live: impl Fn(&V) -> bool) {
    if map.len() == map.capacity() {
        map.retain(|_, value| is_live(value));
        map.reserve(map.len());
    }
}
