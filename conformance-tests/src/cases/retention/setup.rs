//! The log that the cases of P15 start from.

use crate::ops::{Stamped, delete, put};
use crate::session::Session;
use crate::verdict::Verdict;

/// The live records that [`history`] leaves.
pub(super) const STATE: [(&str, &str); 2] = [("old", r#"{"v":1}"#), ("edited", r#"{"v":3}"#)];

/// Six versions, of which 1 and 6 are live, 5 is a tombstone, and the rest are superseded.
pub(super) async fn history(s: &Session) -> Verdict {
    let ops = [
        put("old", r#"{"v":1}"#),
        put("edited", r#"{"v":1}"#),
        put("gone", "{}"),
        put("edited", r#"{"v":2}"#).clock(2),
        delete("gone").clock(2),
        put("edited", r#"{"v":3}"#).clock(3),
    ];
    // A commit each, since a provider may keep its horizon between commits.
    for op in ops {
        s.write([op]).await?;
    }
    Ok(())
}

pub(super) async fn horizon(s: &Session) -> Verdict<Option<u64>> {
    Ok(s.pull(s.after(0).with_limit(1))
        .await?
        .horizon
        .map(|version| version.get()))
}
