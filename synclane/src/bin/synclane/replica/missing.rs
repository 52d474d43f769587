//! `synclane missing`: the records that the server has lost and the replica has kept.

use std::io::{self, Write};

use clap::{Args, ValueEnum};
use synclane::{ErrorKind, MissingRecord, RecordKey, Replica, Result};

use super::Db;
use super::outbox::record_text;
use crate::exit::{CommandError, CommandResult, HintFor, Outcome};
use crate::output::{Output, cell, count, note, time};

/// How many records are read at a time. Each can hold two payloads of the largest size.
const PAGE: usize = 256;

#[derive(Args)]
pub(crate) struct Missing {
    #[command(flatten)]
    db: Db,
    /// What to do with a record; without this, the records are listed
    #[arg(conflicts_with = "json")]
    action: Option<Decision>,
    /// The record's table
    #[arg(requires = "key")]
    table: Option<String>,
    /// The record's key
    #[arg(allow_negative_numbers = true)]
    key: Option<String>,
    /// Do it with every missing record
    #[arg(long, requires = "action", conflicts_with = "table")]
    all: bool,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Decision {
    /// Write this replica's copy to the server with the next sync
    PutBack,
    /// Drop this replica's copy for good; edits that wait for it fail
    Forget,
}

impl Missing {
    pub(crate) async fn run(self) -> CommandResult {
        let record = self.table.as_deref().zip(self.key.as_deref());
        if self.action.is_some() && record.is_none() && !self.all {
            let message = "name a record by its TABLE and KEY, or pass --all";
            return Err(CommandError::Usage(message.into()));
        }
        let work = async |replica: &Replica| {
            let Some(decision) = self.action else {
                return self.list(replica).await;
            };
            let hint = format!("`{}` lists the records", self.db.command("missing"));
            let decided = decide(replica, decision, record).await;
            let records = count(decided.hint_for(ErrorKind::NotFound, hint)?, "record");
            match decision {
                Decision::PutBack => note!("put back {records}; the next sync sends the writes"),
                Decision::Forget => note!("forgot {records}"),
            }
            Ok(Outcome::Success)
        };
        self.db.with(work).await
    }

    async fn list(&self, replica: &Replica) -> CommandResult {
        let (mut output, mut listed) = (Output::new(), 0);
        loop {
            let page = replica.missing().list(listed, PAGE).await?;
            for record in &page {
                match self.json {
                    true => output.json(record)?,
                    false => write_record(&mut output, record)?,
                }
            }
            listed += page.len();
            if page.len() < PAGE {
                break;
            }
        }
        output.flush()?;
        let command = self.db.command("missing");
        match listed {
            _ if self.json => {}
            0 => note!("no records are missing"),
            _ => note!("decide with `{command} put-back|forget TABLE KEY`, or with --all"),
        }
        Ok(Outcome::Success)
    }
}

/// Acts on one record, or on all of them, and returns how many that were.
async fn decide(
    replica: &Replica,
    decision: Decision,
    record: Option<(&str, &str)>,
) -> Result<u64> {
    let missing = replica.missing();
    match (decision, record) {
        (Decision::PutBack, Some((table, key))) => missing.put_back(table, key).await.map(|()| 1),
        (Decision::Forget, Some((table, key))) => missing.forget(table, key).await.map(|()| 1),
        (Decision::PutBack, None) => missing.put_back_all().await,
        (Decision::Forget, None) => missing.forget_all().await,
    }
}

fn write_record(output: &mut Output, record: &MissingRecord) -> io::Result<()> {
    output.line(&RecordKey::new(&record.table, &record.key).to_string())?;
    for (name, text) in [
        ("since", time(record.found_at).as_str()),
        ("kept", record.payload.as_str()),
        ("theirs", record_text(record.theirs.as_ref())),
    ] {
        output.line(&format!("       {name:<10} {}", cell(text)))?;
    }
    Ok(())
}

/// Says on standard error that records are missing, if any are.
pub(super) fn report_missing(db: &Db, missing: u64) {
    if missing > 0 {
        let (records, command) = (count(missing, "record"), db.command("missing"));
        note!("warning: the server has lost {records} that this replica has kept; see `{command}`");
    }
}
