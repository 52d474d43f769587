//! Keys for lists that users put in order by hand.

use synclane_core::{Error, ErrorKind, Result};

/// In the order of their bytes. A key is a fraction in these digits, and never ends in zero.
const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const HIGHEST: u8 = 61;

/// With this many random digits, two devices that insert at one place get the same key
/// about once in 14 million times.
const RANDOM_DIGITS: usize = 4;

/// A key that sorts after `before` and ahead of `after`, by bytes, as SQL's `ORDER BY` does.
/// Pass `None` for either at an end of the list.
///
/// Store it in a field of the record that is inserted or moved; no other record changes. Keys
/// stay short when many records are added at one place. They end in random digits, so two
/// devices that insert between the same neighbours still leave room between their records.
///
/// Fails as `Invalid` if a neighbour is no such key, or if they are the wrong way round.
///
/// ```
/// use synclane_client::key_between;
///
/// let first = key_between(None, None)?;
/// let last = key_between(Some(&first), None)?;
/// let middle = key_between(Some(&first), Some(&last))?;
/// assert!(first < middle && middle < last);
/// # Ok::<_, synclane_core::Error>(())
/// ```
pub fn key_between(before: Option<&str>, after: Option<&str>) -> Result<String> {
    let (low, high) = (
        before.map(parse).transpose()?,
        after.map(parse).transpose()?,
    );
    let mut digits = match (low, high) {
        (Some(low), Some(high)) if low > high => {
            let message = format!("the key {before:?} does not come before {after:?}");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        // Nothing fits between equal keys, so this one comes right after both.
        (Some(low), Some(high)) if low == high => [low, vec![0]].concat(),
        (low, Some(high)) => between(&low.unwrap_or_default(), &high),
        (low, None) => above(&low.unwrap_or_default()),
    };
    let random = uuid::Uuid::new_v4().into_bytes().into_iter();
    digits.extend(random.take(RANDOM_DIGITS).map(|byte| 1 + byte % HIGHEST));
    Ok(digits
        .into_iter()
        .map(|digit| char::from(DIGITS[usize::from(digit)]))
        .collect())
}

fn parse(key: &str) -> Result<Vec<u8>> {
    let digit = |byte| {
        DIGITS
            .iter()
            .zip(0..)
            .find(|(digit, _)| **digit == byte)
            .map(|(_, value)| value)
    };
    let digits: Option<Vec<u8>> = key.bytes().map(digit).collect();
    digits
        .filter(|digits| digits.last() > Some(&0))
        .ok_or_else(|| {
            let message = format!("{key:?} is no key that `key_between` makes");
            Error::new(ErrorKind::Invalid, message)
        })
}

/// Digits that are between `low` and `high`, whatever follows them.
fn between(low: &[u8], high: &[u8]) -> Vec<u8> {
    let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let rest = match (&low[shared..], &high[shared..]) {
        ([a, ..], [b, ..]) if b - a > 1 => vec![a.midpoint(*b)],
        ([a, low @ ..], _) => [vec![*a], above(low)].concat(),
        ([], high) => below(high),
    };
    [&low[..shared], &rest].concat()
}

/// Counts up from `low`. After `n` highest digits it counts in `n + 1` places, so the
/// length grows with the logarithm of the number of keys.
fn above(low: &[u8]) -> Vec<u8> {
    let run = low.iter().take_while(|digit| **digit == HIGHEST).count();
    if low.is_empty() {
        return vec![HIGHEST / 2];
    }
    let mut digits = Vec::from_iter((0..=2 * run).map(|at| low.get(at).copied().unwrap_or(0)));
    for digit in digits.iter_mut().rev() {
        *digit = (*digit + 1) % (HIGHEST + 1);
        if *digit != 0 {
            break;
        }
    }
    digits
}

/// Counts down from `high` in the same way.
fn below(high: &[u8]) -> Vec<u8> {
    let run = high.iter().take_while(|digit| **digit == 0).count();
    let mut digits = Vec::from_iter((0..=2 * run).map(|at| high.get(at).copied().unwrap_or(0)));
    for digit in digits.iter_mut().rev() {
        *digit = digit.checked_sub(1).unwrap_or(HIGHEST);
        if *digit != HIGHEST {
            break;
        }
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Inserts 5,000 keys, each where `place` says for a list of that length. Gives the longest.
    fn longest(mut place: impl FnMut(usize) -> usize) -> usize {
        let mut keys = Vec::<String>::new();
        for length in 0..5000 {
            let at = place(length).min(length);
            let (before, after) = (
                at.checked_sub(1).map(|at| &*keys[at]),
                keys.get(at).map(|key| &**key),
            );
            let key = key_between(before, after).unwrap();
            let is_between = before < Some(&*key) && after.is_none_or(|after| *key < *after);
            assert!(is_between, "{key} is not between {before:?} and {after:?}");
            keys.insert(at, key);
        }
        keys.iter().map(String::len).max().unwrap()
    }

    #[test]
    fn keys_stay_short_at_either_end_and_at_one_place() {
        assert!(longest(|length| length) <= 9 && longest(|_| 0) <= 9);
        assert!(longest(|_| 1) <= 24 && longest(|length| length.saturating_sub(1)) <= 24);
    }

    #[test]
    fn keys_are_in_order_wherever_they_are_inserted() {
        let seed = fastrand::u64(..);
        let mut random = fastrand::Rng::with_seed(seed);
        let length = longest(|length| random.usize(..=length));
        assert!(length <= 80, "{length} with seed {seed}");
    }

    #[test]
    fn wrong_neighbours_are_named() {
        for (before, after) in [("b", "a"), ("a b", "c"), ("", "c"), ("a0", "c")] {
            let error = key_between(Some(before), Some(after)).unwrap_err();
            assert!(error.message().contains(&format!("{before:?}")), "{error}");
        }
        assert!(key_between(Some("a"), Some("a")).unwrap().starts_with("a0"));
    }
}
