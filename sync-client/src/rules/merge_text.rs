//! Merges two edits of one text, word by word.

use std::ops::Range;

use synclane_core::{MergeInput, Payload, Result};

use super::three_way::Overlaps;
use super::word_diff::{self, Hunk};

/// Replaces some bytes of the base with other text.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Change<'a> {
    range: Range<usize>,
    text: &'a str,
}

/// The merged value. A side that removed the text, or made it something else, overlaps all edits.
pub(super) fn merge(
    input: &MergeInput,
    is_repeat: bool,
    overlaps: &mut Overlaps,
) -> Result<Option<Payload>> {
    let [base, Some(mine), Some(theirs)] = [&input.base, &input.mine, &input.theirs]
        .map(|side| side.as_ref()?.decode::<String>().ok())
    else {
        return Ok(overlaps.pick(input).clone());
    };
    Payload::encode(&merge_words(
        &base.unwrap_or_default(),
        &mine,
        &theirs,
        is_repeat,
        overlaps,
    ))
    .map(Some)
}

/// `base` with the edits of both sides. Where they overlap, `overlaps` picks one side.
///
/// An edit that `is_repeat` is sent again after a restore. The other side may have been written
/// on top of it, so its changes are not made a second time.
fn merge_words(
    base: &str,
    mine: &str,
    theirs: &str,
    is_repeat: bool,
    overlaps: &mut Overlaps,
) -> String {
    let [mut mine, theirs] = [mine, theirs].map(|side| changes(base, side));
    mine.retain(|change| !(is_repeat && is_among(change, &theirs)));
    let [mut mine, mut theirs] = [mine, theirs].map(|side| side.into_iter().peekable());
    let (mut merged, mut done) = (String::with_capacity(base.len()), 0);
    loop {
        // A cluster starts with the first change left, and takes in all that clash with it.
        let place = |change: &Change<'_>| (change.range.start, change.range.end);
        let (mut ours, mut others) = match (mine.peek(), theirs.peek()) {
            (None, None) => return merged + &base[done..],
            (Some(a), Some(b)) if place(a) >= place(b) => {
                (Vec::new(), Vec::from_iter(theirs.next()))
            }
            (None, Some(_)) => (Vec::new(), Vec::from_iter(theirs.next())),
            (Some(_), _) => (Vec::from_iter(mine.next()), Vec::new()),
        };
        loop {
            if let Some(next) = mine.next_if(|next| others.last().is_some_and(|b| clash(b, next))) {
                ours.push(next);
            } else if let Some(next) =
                theirs.next_if(|next| ours.last().is_some_and(|a| clash(a, next)))
            {
                others.push(next);
            } else {
                break;
            }
        }
        let is_mine =
            others.is_empty() || (!ours.is_empty() && ours != others && overlaps.pick_mine());
        for change in if is_mine { ours } else { others } {
            merged.extend([&base[done..change.range.start], change.text]);
            done = change.range.end;
        }
    }
}

/// Whether one of `others` replaces at least what `change` does, with a text that includes its own.
fn is_among(change: &Change<'_>, others: &[Change<'_>]) -> bool {
    let at = others.partition_point(|other| other.range.end < change.range.end);
    others.get(at).is_some_and(|other| {
        other.range.start <= change.range.start && other.text.contains(change.text.trim())
    })
}

/// Whether `next`, which starts no earlier than `first`, cannot simply be made as well. Two
/// changes that only touch are both made, unless they are the same or would join two words.
fn clash(first: &Change<'_>, next: &Change<'_>) -> bool {
    let is_letter = |c: Option<char>| c.is_some_and(char::is_alphanumeric);
    let would_join =
        is_letter(first.text.chars().next_back()) && is_letter(next.text.chars().next());
    next.range.start < first.range.end
        || (next.range.start == first.range.end && (first == next || would_join))
}

/// The changes that turn `base` into `edited`, in order. Those that only spaces separate count
/// as one, so that two rewrites of one sentence are not shuffled together.
fn changes<'a>(base: &'a str, edited: &'a str) -> Vec<Change<'a>> {
    let mut ranges = Vec::<Hunk>::new();
    for (from, to) in word_diff::hunks(base, edited) {
        match ranges.last_mut() {
            Some(last)
                if base[last.0.end..from.start]
                    .bytes()
                    .all(|byte| byte == b' ') =>
            {
                (last.0.end, last.1.end) = (from.end, to.end);
            }
            _ => ranges.push((from, to)),
        }
    }
    let change = |(range, to): (_, Range<usize>)| Change {
        range,
        text: &edited[to],
    };
    ranges.into_iter().map(change).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The text when this side wins overlaps, the text when it loses them, and whether there are any.
    fn merged(base: &str, mine: &str, theirs: &str) -> (String, String, bool) {
        let (mut won, mut lost) = (Overlaps::new(true), Overlaps::new(false));
        let texts =
            [&mut won, &mut lost].map(|overlaps| merge_words(base, mine, theirs, false, overlaps));
        let [if_won, if_lost] = texts;
        (if_won, if_lost, won.were_found)
    }

    #[test]
    fn edits_to_different_words_both_hold() {
        for (base, mine, theirs, both) in [
            (
                "the quick fox",
                "the slow fox",
                "the quick dog",
                "the slow dog",
            ),
            ("a b c", "b c", "a b c d", "b c d"),
            ("milk\n", "milk\neggs\n", "milk\ntea\n", "milk\ntea\neggs\n"),
            ("one two", "one 2", "one 2", "one 2"),
            ("今日は晴れ", "明日は晴れ", "今日は雨", "明日は雨"),
            ("👍 or 👩‍👩‍👧", "👍🏽 or 👩‍👩‍👧", "👍 or 👩‍👩‍👦", "👍🏽 or 👩‍👩‍👦"),
        ] {
            assert_eq!(
                merged(base, mine, theirs),
                (both.into(), both.into(), false)
            );
        }
    }

    #[test]
    fn an_overlap_goes_to_one_side_and_the_rest_still_merges() {
        for (base, mine, theirs, if_won, if_lost) in [
            (
                "cat, and dog",
                "cats, and dog",
                "cot, and pig",
                "cats, and pig",
                "cot, and pig",
            ),
            ("a b c d", "a d", "a b x d", "a d", "a b x d"),
            ("", "hello", "world", "hello", "world"),
            ("cafe", "cafe\u{301}", "caff", "cafe\u{301}", "caff"),
            ("👍", "👍🏽", "👎", "👍🏽", "👎"),
        ] {
            assert_eq!(
                merged(base, mine, theirs),
                (if_won.into(), if_lost.into(), true)
            );
        }
    }

    #[test]
    fn edits_all_over_a_long_text_hold_and_a_rewrite_of_it_is_one_change() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut text = || Vec::from_iter((0..30_000).map(|_| random.lowercase().to_string()));
        let base = text();
        let edited = |places: &[usize]| {
            let mut words = base.clone();
            (places.iter()).for_each(|&at| words[at] = format!("edit {at}"));
            words.join(" ")
        };
        let (mine, theirs) = (edited(&[0, 15_000, 29_999]), edited(&[7_000, 22_000]));
        let (both, _, overlaps) = merged(&edited(&[]), &mine, &theirs);
        assert!(!overlaps && both == edited(&[0, 7_000, 15_000, 22_000, 29_999]));

        let (base, rewritten) = (text().join(" "), text().join(" "));
        assert_eq!(changes(&base, &rewritten).len(), 1);
        assert_eq!(merged(&base, &rewritten, &base).0, rewritten);
        assert_eq!(merged(&base, "", &base).0, "");
    }

    #[test]
    fn an_edit_that_nobody_contests_is_kept_exactly() {
        let seed = fastrand::u64(..);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut text = || {
            let words = ["a", "bb", " ", " ", "\n", "é", "👍🏽", "語", "."];
            String::from_iter((0..random.usize(..12)).map(|_| words[random.usize(..words.len())]))
        };
        for _ in 0..2000 {
            let (base, edited, other) = (text(), text(), text());
            for (mine, theirs) in [(&edited, &base), (&base, &edited), (&edited, &edited)] {
                let expected = (edited.clone(), edited.clone(), false);
                assert_eq!(merged(&base, mine, theirs), expected, "seed {seed}");
            }
            let (if_won, if_lost, overlaps) = merged(&base, &edited, &other);
            assert!(overlaps || if_won == if_lost, "seed {seed}");
        }
    }
}
