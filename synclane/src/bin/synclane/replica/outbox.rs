use std::collections::HashMap;
use std::io::{self, Write};

use clap::{Args, ValueEnum};
use serde::Serialize;
use synclane::{
    Action, Conflict, Entry, EntryFilter, EntryId, ErrorKind, Payload, RecordKey, Replica,
    Resolution, Result,
};

use super::{Db, Record};
use crate::exit::{CommandError, CommandResult, HintFor, Outcome};
use crate::output::{Output, cell, count, note, time};

#[derive(Args)]
pub(crate) struct Outbox {
    #[command(flatten)]
    db: Db,
    /// What to do with an entry, and the rest of its transaction
    #[arg(requires = "entries", conflicts_with_all = ["history", "lost", "json"])]
    action: Option<Decision>,
    /// The entry's number
    #[arg(group = "entries", allow_negative_numbers = true)]
    id: Option<EntryId>,
    /// With `retry`: take every failed entry
    #[arg(long, group = "entries", requires = "action")]
    all: bool,
    /// Also list the settled entries of the last seven days
    #[arg(long)]
    history: bool,
    /// List only the settled entries whose values lost to another write
    #[arg(long, conflicts_with = "history")]
    lost: bool,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Decision {
    /// Send it again
    Retry,
    /// Give it up
    Discard,
}

#[derive(Serialize)]
struct Listed<'a> {
    #[serde(flatten)]
    entry: &'a Entry,
    #[serde(skip_serializing_if = "Option::is_none")]
    conflict: Option<&'a Conflict>,
}

impl Outbox {
    pub(crate) async fn run(self) -> CommandResult {
        let work = async |replica: &Replica| {
            let (decision, id) = match (self.action, self.id) {
                (None, _) => return self.list(replica).await,
                (Some(decision), Some(id)) => (decision, id),
                (Some(Decision::Retry), None) => {
                    let entries = count(replica.outbox().retry_all().await?, "failed entry");
                    note!("queued {entries} for the next sync");
                    return Ok(Outcome::Success);
                }
                (Some(Decision::Discard), None) => {
                    let message = "--all goes only with `retry`; discard entries by their ID";
                    return Err(CommandError::Usage(message.into()));
                }
            };
            let decided = match decision {
                Decision::Retry => replica.outbox().retry(id).await,
                Decision::Discard => replica.outbox().discard(id).await,
            };
            let hint = format!("`{}` lists the entries", self.db.command("outbox"));
            decided.hint_for(ErrorKind::NotFound, hint)?;
            match decision {
                Decision::Retry => note!("entry {id} goes out with the next sync"),
                Decision::Discard => note!("entry {id} is discarded"),
            }
            Ok(Outcome::Success)
        };
        self.db.with(work).await
    }

    async fn list(&self, replica: &Replica) -> CommandResult {
        let filter = match (self.history, self.lost) {
            (true, _) => EntryFilter::all(),
            (_, true) => EntryFilter::lost(),
            _ => EntryFilter::open(),
        };
        let conflicts = replica.conflicts().await?;
        let mut contested = HashMap::new();
        for conflict in &conflicts {
            contested.extend(conflict.entries.iter().map(|id| (*id, conflict)));
        }
        let (mut entries, mut output) = (Entries::new(replica, filter), Output::new());
        let mut is_empty = true;
        while let Some(entry) = entries.next().await? {
            is_empty = false;
            let listed = Listed {
                entry: &entry,
                conflict: contested.get(&entry.id).copied(),
            };
            match self.json {
                true => output.json(&listed)?,
                false => listed.write(&mut output)?,
            }
        }
        output.flush()?;
        if is_empty && !self.json {
            note!("no entries");
        } else if !conflicts.is_empty() && !self.json {
            let command = self.db.command("resolve");
            note!("settle a conflict with `{command} TABLE KEY --keep mine|theirs`");
        }
        Ok(Outcome::Success)
    }
}

impl Listed<'_> {
    fn write(&self, output: &mut Output) -> io::Result<()> {
        let entry = self.entry;
        output.line(&format!(
            "{:<6} {:<10} {}",
            entry.id,
            entry.state,
            summary(entry)
        ))?;
        let mut detail =
            |name: &str, text: &str| output.line(&format!("       {name:<10} {}", cell(text)));
        if let Some(reason) = &entry.reason {
            let code = entry
                .code
                .map_or(String::new(), |code| format!(" ({code})"));
            detail("reason", &format!("{reason}{code}"))?;
        }
        if entry.blocked {
            detail("waits", "for another entry")?;
        }
        if entry.attempts > 0 {
            let next =
                (entry.retry_at).map_or(String::new(), |at| format!("; next at {}", time(at)));
            detail(
                "tried",
                &format!("{}{next}", count(entry.attempts.into(), "time")),
            )?;
        }
        if !entry.lost_fields.is_empty() {
            detail("fields", &entry.lost_fields.join(", "))?;
        }
        if let Some(conflict) = self.conflict {
            detail("base", record_text(conflict.base.as_ref()))?;
            detail("mine", record_text(conflict.mine.as_ref()))?;
            return detail("theirs", record_text(conflict.theirs.as_ref()));
        }
        if let Some(value) =
            written_values(entry).filter(|_| entry.has_lost() || entry.state.needs_decision())
        {
            detail("mine", value.as_str())?;
        }
        match entry.has_lost() {
            true => detail("theirs", record_text(entry.theirs.as_ref())),
            false => Ok(()),
        }
    }
}

pub(super) fn record_text(record: Option<&Payload>) -> &str {
    record.map_or("(no record)", Payload::as_str)
}

/// What an entry does, such as `put notes/n1`.
pub(super) fn summary(entry: &Entry) -> String {
    match &entry.action {
        Action::Put { table, key, .. } => format!("put {}", RecordKey::new(table, key)),
        Action::Patch { table, key, .. } => format!("patch {}", RecordKey::new(table, key)),
        Action::Delete { table, key, .. } => format!("delete {}", RecordKey::new(table, key)),
        Action::Call { method, path, .. } => format!("{} {}", cell(method), cell(path)),
        _ => "a write of another kind".into(),
    }
}

/// The values that an entry writes.
pub(super) fn written_values(entry: &Entry) -> Option<&Payload> {
    match &entry.action {
        Action::Put { payload, .. } | Action::Patch { payload, .. } => Some(payload),
        Action::Call { body, .. } => body.as_ref(),
        _ => None,
    }
}

/// Reads entries a page at a time: there may be millions.
pub(super) struct Entries {
    outbox: synclane::Outbox,
    /// None after the last page.
    filter: Option<EntryFilter>,
    page: std::vec::IntoIter<Entry>,
}

impl Entries {
    const PAGE: usize = 20_000;

    pub(super) fn new(replica: &Replica, filter: EntryFilter) -> Self {
        Self {
            outbox: replica.outbox(),
            filter: Some(filter.with_limit(Self::PAGE)),
            page: Vec::new().into_iter(),
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Entry>> {
        if let Some(filter) = self.filter.take_if(|_| self.page.len() == 0) {
            let page = self.outbox.list(filter.clone()).await?;
            self.filter = page.get(Self::PAGE - 1).map(|last| filter.after(last.id));
            self.page = page.into_iter();
        }
        Ok(self.page.next())
    }
}

#[derive(Args)]
pub(crate) struct Resolve {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
    /// Whose version stays
    #[arg(long, value_name = "SIDE", required_unless_present = "merged")]
    keep: Option<Side>,
    /// Make this JSON object the record; `-` reads it from standard input
    #[arg(long, value_name = "JSON", conflicts_with = "keep")]
    merged: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Side {
    /// This replica's writes
    Mine,
    /// The server's record
    Theirs,
}

impl Resolve {
    pub(crate) async fn run(self) -> CommandResult {
        let resolution = match (&self.merged, self.keep) {
            (Some(json), _) => Resolution::Merged(super::write::object(json)?),
            (None, Some(Side::Mine)) => Resolution::Mine,
            (None, _) => Resolution::Theirs,
        };
        let resolve = async |replica: &Replica| {
            let Record { table, key } = &self.record;
            let hint = format!("`{}` lists the conflicts", self.db.command("outbox"));
            (replica.resolve(table, key, resolution).await).hint_for(ErrorKind::NotFound, hint)?;
            Ok(Outcome::Success)
        };
        self.db.with(resolve).await
    }
}
