//! Finds the words in which two texts differ, in a bounded time.
//!
//! A diff takes time that grows with the square of its input. So a long text is first compared
//! in passages, and only the passages that differ are compared word by word.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use imara_diff::{Algorithm, Diff, InternedInput};
use unicode_segmentation::UnicodeSegmentation;

/// How many words, spaces and marks of both texts together one diff takes. A longer stretch with
/// no passage in common counts as replaced whole.
const MOST_WORDS: usize = 8000;

/// How many of those a passage has. The largest record then has at most 4,096 passages.
const PASSAGE: Range<usize> = 128..1024;

/// The bytes of the old text, and those of the new one that replace them.
pub(super) type Hunk = (Range<usize>, Range<usize>);

/// A part of a text, cut into pieces at the offsets `cuts`. These include both of its ends.
#[derive(Clone, Copy)]
struct Pieces<'a> {
    text: &'a str,
    cuts: &'a [usize],
}

/// The places in which `new` differs from `old`, in order.
pub(super) fn hunks(old: &str, new: &str) -> Vec<Hunk> {
    // A word boundary never falls inside a character, however many code points it has.
    let cuts = [old, new].map(|text| {
        let words = text.split_word_bound_indices().map(|(start, _)| start);
        Vec::from_iter(words.chain([text.len()]))
    });
    let [old, new] = [(old, &cuts[0]), (new, &cuts[1])].map(|(text, cuts)| Pieces { text, cuts });
    by_word(old, new).unwrap_or_else(|_| {
        let cuts = [old, new].map(Pieces::passages);
        let passages = diff(
            Pieces {
                cuts: &cuts[0],
                ..old
            },
            Pieces {
                cuts: &cuts[1],
                ..new
            },
        );
        let refine = |(from, to)| {
            by_word(old.within(from), new.within(to)).unwrap_or_else(|whole| vec![whole])
        };
        passages.into_iter().flat_map(refine).collect()
    })
}

/// The diff, or if it would take too long, the one hunk between the common start and end.
fn by_word(mut old: Pieces<'_>, mut new: Pieces<'_>) -> Result<Vec<Hunk>, Hunk> {
    if old.cuts.len() + new.cuts.len() > MOST_WORDS {
        let start = old
            .iter()
            .zip(new.iter())
            .take_while(|(a, b)| a == b)
            .count();
        (old.cuts, new.cuts) = (&old.cuts[start..], &new.cuts[start..]);
        let end = (old.iter().rev().zip(new.iter().rev()))
            .take_while(|(a, b)| a == b)
            .count();
        (old.cuts, new.cuts) = (
            &old.cuts[..old.cuts.len() - end],
            &new.cuts[..new.cuts.len() - end],
        );
    }
    let span = |words: Pieces<'_>| words.cuts[0]..words.cuts[words.cuts.len() - 1];
    match old.cuts.len() + new.cuts.len() > MOST_WORDS {
        true => Err((span(old), span(new))),
        false => Ok(diff(old, new)),
    }
}

fn diff(old: Pieces<'_>, new: Pieces<'_>) -> Vec<Hunk> {
    let mut input = InternedInput::default();
    input.update_before(old.iter());
    input.update_after(new.iter());
    let mut diff = Diff::compute(Algorithm::Myers, &input);
    diff.postprocess_no_heuristic(&input);
    let bytes =
        |cuts: &[usize], pieces: Range<u32>| cuts[pieces.start as usize]..cuts[pieces.end as usize];
    let in_bytes =
        |hunk: imara_diff::Hunk| (bytes(old.cuts, hunk.before), bytes(new.cuts, hunk.after));
    diff.hunks().map(in_bytes).collect()
}

impl<'a> Pieces<'a> {
    fn iter(self) -> impl DoubleEndedIterator<Item = &'a str> {
        self.cuts
            .windows(2)
            .map(move |ends| &self.text[ends[0]..ends[1]])
    }

    fn within(self, bytes: Range<usize>) -> Self {
        let at = |offset| self.cuts.partition_point(|cut| *cut < offset);
        let cuts = &self.cuts[at(bytes.start)..=at(bytes.end)];
        Self { cuts, ..self }
    }

    /// The cuts between passages. The words before a cut choose it, so an edit moves few others.
    fn passages(self) -> Vec<usize> {
        let (mut cuts, mut length) = (vec![0], 0);
        for words in self.cuts.windows(5) {
            let mut hasher = DefaultHasher::new();
            self.text[words[0]..words[4]].hash(&mut hasher);
            length += 1;
            if length >= PASSAGE.end
                || (length >= PASSAGE.start && hasher.finish().is_multiple_of(128))
            {
                cuts.push(words[4]);
                length = 0;
            }
        }
        cuts.push(self.text.len());
        cuts.dedup();
        cuts
    }
}
