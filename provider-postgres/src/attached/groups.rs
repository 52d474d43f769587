//! Decides which captured keys reach devices together.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

/// Puts each key of `transactions` into one group of at most `limit`.
///
/// A row is logged once, as the last transaction left it, so transactions that
/// share a row share a group. One that is too long is cut between transactions
/// where it can be.
pub(super) fn group<K: Clone + Eq + Hash>(transactions: Vec<Vec<K>>, limit: usize) -> Vec<Vec<K>> {
    // Each transaction points to a later one that it is joined with, or to itself.
    let mut joined = Vec::from_iter(0..transactions.len());
    let mut last_writer = HashMap::new();
    let mut first_written = Vec::with_capacity(transactions.len());
    for (index, mut keys) in transactions.into_iter().enumerate() {
        keys.retain(|key| match last_writer.insert(key.clone(), index) {
            Some(earlier) => {
                let root = last_of(&mut joined, earlier);
                joined[root] = index;
                false
            }
            None => true,
        });
        first_written.push(keys);
    }

    let mut groups = BTreeMap::<usize, Vec<Vec<K>>>::new();
    for (index, keys) in first_written.iter().enumerate() {
        let parts = groups.entry(last_of(&mut joined, index)).or_default();
        for chunk in keys.chunks(limit.max(1)) {
            match parts.last_mut() {
                Some(part) if part.len() + chunk.len() <= limit => part.extend_from_slice(chunk),
                _ => parts.push(chunk.to_vec()),
            }
        }
    }
    groups.into_values().flatten().collect()
}

fn last_of(joined: &mut [usize], mut index: usize) -> usize {
    while joined[index] != index {
        joined[index] = joined[joined[index]];
        index = joined[index];
    }
    index
}

#[cfg(test)]
mod tests {
    fn grouped(transactions: &str, limit: usize) -> String {
        let keys = transactions.split(' ').map(|keys| keys.chars().collect());
        let groups = super::group(keys.collect(), limit);
        Vec::from_iter(groups.iter().map(String::from_iter)).join(" ")
    }

    #[test]
    fn transactions_stay_apart_unless_they_share_a_row() {
        assert_eq!(grouped("ab cdc e", 9), "ab cd e");
        assert_eq!(grouped("ab x cd y bc z", 9), "x y abcd z");
    }

    #[test]
    fn long_groups_are_cut_between_transactions_first() {
        assert_eq!(grouped("hab hcd hef", 4), "hab cdef");
        assert_eq!(grouped("abcde", 2), "ab cd e");
    }
}
