//! Compares this device's value and the server's with the one that both started from.

use synclane_core::{Fields, MergeInput, Payload, Result};

/// Settles the places in one field that both sides changed, and notes whether there were any.
pub(super) struct Overlaps {
    pub(super) mine_wins: bool,
    pub(super) were_found: bool,
}

impl Overlaps {
    pub(super) fn new(mine_wins: bool) -> Self {
        Self {
            mine_wins,
            were_found: false,
        }
    }

    pub(super) fn pick_mine(&mut self) -> bool {
        self.were_found = true;
        self.mine_wins
    }

    pub(super) fn pick<'a>(&mut self, input: &'a MergeInput) -> &'a Option<Payload> {
        match self.pick_mine() {
            true => &input.mine,
            false => &input.theirs,
        }
    }
}

/// The field `name` of the base, of this side and of the other.
pub(super) fn input_of(sides: &[Fields<'_>; 3], name: &str) -> Result<MergeInput> {
    let [base, mine, theirs] =
        (sides.each_ref()).map(|side| side.get(name).map(Payload::parse).transpose());
    Ok(MergeInput::new(base?, mine?, theirs?))
}

/// The value, if only one side changed it or both did alike.
pub(super) fn uncontested(input: &MergeInput) -> Option<&Option<Payload>> {
    if is_same(&input.base, &input.theirs) || is_same(&input.mine, &input.theirs) {
        return Some(&input.mine);
    }
    is_same(&input.base, &input.mine).then_some(&input.theirs)
}

pub(super) fn is_same(a: &Option<Payload>, b: &Option<Payload>) -> bool {
    match (a, b) {
        (Some(a), Some(b)) => a.same_value(b),
        _ => a.is_none() && b.is_none(),
    }
}
