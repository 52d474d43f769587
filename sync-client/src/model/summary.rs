//! The status in one line, for an indicator.

use std::fmt;

use serde::Serialize;

use super::status::{Connection, Status};

/// How sync stands, as an application can show it. It displays as its text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// For choosing an icon, or a text in another language.
    pub state: SyncState,
    /// In English, such as "Offline, 3 changes waiting".
    pub text: String,
}

/// What an indicator shows. Of those that are true, it is the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SyncState {
    /// Entries failed or are in conflict, or the server has lost records. Someone must decide.
    NeedsAttention,
    /// The user must sign in, or has no access.
    Unauthorized,
    /// Sync is stopped by something other than the network. [`Status::problem`] says what.
    Failing,
    /// The server cannot be reached, or no engine is running.
    Offline,
    /// Changes are on their way in or out.
    Syncing,
    /// The replica is connected and up to date, and the server has all its writes.
    Synced,
}

impl Status {
    /// The status as one state and one line of text.
    pub fn summary(&self) -> Summary {
        let changes = |count| {
            if count == 1 {
                "1 change".into()
            } else {
                format!("{count} changes")
            }
        };
        let undecided = self.failed + self.conflicts;
        let (state, text) = match self.connection {
            _ if undecided > 0 => (
                SyncState::NeedsAttention,
                format!("{} not synced", changes(undecided)),
            ),
            _ if self.missing > 0 => (
                SyncState::NeedsAttention,
                "The server has lost records".into(),
            ),
            Connection::Unauthorized => (SyncState::Unauthorized, "Not authorized".into()),
            Connection::Failing | Connection::Stalled => (SyncState::Failing, "Cannot sync".into()),
            Connection::Offline => (SyncState::Offline, "Offline".into()),
            Connection::Disconnected => (SyncState::Offline, "Not connected".into()),
            Connection::Live if self.is_synced() => (SyncState::Synced, "Synced".into()),
            Connection::Live | Connection::Syncing => (SyncState::Syncing, "Syncing".into()),
        };
        let text = match self.pending {
            0 => text,
            pending => format!("{text}, {} waiting", changes(pending)),
        };
        Summary { state, text }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
