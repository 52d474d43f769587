//! Imports a file of any size in one local transaction.

mod encoding;
mod objects;

use std::collections::HashSet;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::path::PathBuf;

use clap::Args;
use synclane::{Error, Fields, Limits, Payload, RecordKey, Replica, Result};
use tokio::sync::mpsc;

pub(super) use self::encoding::read_text;
use self::objects::{Objects, at_line};
use super::write::Options;
use super::{Db, check_table};
use crate::exit::{CommandResult, Outcome, invalid};
use crate::output::{count, note, print, progress_bar};

const CHUNK_RECORDS: usize = 2000;
const CHUNK_BYTES: usize = 4 << 20;

#[derive(Args)]
pub(crate) struct Import {
    #[command(flatten)]
    db: Db,
    /// The table
    table: String,
    /// JSON Lines or a JSON array, in UTF-8 or UTF-16; `-` is standard input
    input: PathBuf,
    /// The field that holds each record's key, a string or a number
    #[arg(long, value_name = "FIELD", default_value = "id")]
    key: String,
    #[command(flatten)]
    options: Options,
}

struct Row {
    line: u64,
    key: String,
    payload: Payload,
}

impl Import {
    pub(crate) async fn run(self) -> CommandResult {
        let import = async |replica: &Replica| {
            check_table(replica, &self.table)?;
            let name = match self.reads_stdin() {
                true => "standard input".into(),
                false => self.input.display().to_string(),
            };
            let imported = self.import(replica).await;
            let records = imported
                .map_err(|error| error.context(format_args!("nothing was imported: {name}")))?;
            if records == 0 {
                note!("warning: {name} has no records");
            }
            print(&format!("imported {}", count(records, "record")))?;
            Ok(Outcome::Success)
        };
        self.db.with(import).await
    }

    fn reads_stdin(&self) -> bool {
        self.input.as_os_str() == "-"
    }

    async fn import(&self, replica: &Replica) -> Result<u64> {
        let (input, size): (Box<dyn Read + Send>, _) = match self.reads_stdin() {
            true => (Box::new(io::stdin()), 0),
            false => {
                let file = File::open(&self.input).map_err(encoding::unreadable)?;
                let size = file.metadata().map_or(0, |about| about.len());
                (Box::new(file), size)
            }
        };
        let bar = progress_bar("importing", "{bytes}");
        if size > 0 {
            bar.set_length(size);
        }
        let mut chunks = read_in_background(bar.wrap_read(input), self.key.clone());

        let records = self.options.collection(replica, &self.table);
        let mut batch = replica.batch().await?;
        let (mut keys, hasher) = (HashSet::new(), RandomState::new());
        let (mut repeats, mut first_repeat) = (0, None);
        loop {
            // The reader sends the end of the input as a message, so nothing is committed if it dies.
            let chunk = chunks.recv().await;
            let rows = chunk.ok_or_else(|| invalid("reading was cut short"))??;
            if rows.is_empty() {
                break;
            }
            for row in rows
                .iter()
                .filter(|row| !keys.insert(hasher.hash_one(&row.key)))
            {
                repeats += 1;
                first_repeat.get_or_insert_with(|| (row.line, row.key.clone()));
            }
            let pairs = rows
                .iter()
                .map(|row| (row.key.clone(), row.payload.clone()));
            let written = batch.put_many(&records, pairs).await;
            written.map_err(|error| self.with_line_number(&rows, error))?;
        }
        bar.set_message("committing");
        batch.commit().await?;
        bar.finish_and_clear();
        if let Some((line, key)) = first_repeat {
            note!(
                "warning: {} had the key of an earlier one and replaced it, first {key:?} on line {line}",
                count(repeats, "record")
            );
        }
        Ok(keys.len() as u64)
    }

    /// Adds the line of the record that the replica's error names.
    fn with_line_number(&self, rows: &[Row], error: Error) -> Error {
        let is_named = |row: &&Row| {
            let name = format!("{}: ", RecordKey::new(&self.table, &row.key));
            error.message().starts_with(&name)
        };
        match rows.iter().find(is_named) {
            Some(row) => at_line(row.line, error),
            None => error,
        }
    }
}

/// Parses the next chunk while the last is being written. An empty one is the end.
fn read_in_background(
    input: impl Read + Send + 'static,
    key_field: String,
) -> mpsc::Receiver<Result<Vec<Row>>> {
    let (sender, chunks) = mpsc::channel(1);
    // Not a blocking task: the runtime would wait at exit for standard input to end.
    std::thread::spawn(move || {
        let mut objects = match encoding::utf8(input) {
            Ok(text) => Objects::new(text),
            Err(error) => return sender.blocking_send(Err(error)),
        };
        loop {
            let chunk = read_chunk(&mut objects, &key_field);
            let goes_on = chunk.as_ref().is_ok_and(|rows| !rows.is_empty());
            sender.blocking_send(chunk)?;
            if !goes_on {
                return Ok(());
            }
        }
    });
    chunks
}

fn read_chunk(objects: &mut Objects<impl io::BufRead>, key_field: &str) -> Result<Vec<Row>> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while rows.len() < CHUNK_RECORDS && bytes < CHUNK_BYTES {
        let Some((line, payload)) = objects.next()? else {
            break;
        };
        let key = key_of(&payload, key_field).map_err(|error| at_line(line, error))?;
        bytes += payload.as_str().len();
        rows.push(Row { line, key, payload });
    }
    Ok(rows)
}

/// The key in `field`. A number is taken as it is written, so a long one loses no digits.
fn key_of(payload: &Payload, field: &str) -> Result<String> {
    let fields = Fields::of(payload)?;
    let Some(json) = fields.get(field) else {
        let names = Vec::from_iter(fields.names().take(8).map(|name| format!("{name:?}")));
        return Err(invalid(format!(
            "the record has no field {field:?} to be its key; name another with --key \
             (it has: {})",
            names.join(", ")
        )));
    };
    let key = match json.bytes().next() {
        Some(b'"') => serde_json::from_str(json)
            .map_err(|cause| invalid("the key is not valid Unicode").with_source(cause))?,
        Some(b'-' | b'0'..=b'9') => json.to_owned(),
        _ => {
            return Err(invalid(format!(
                "the key {field:?} must be a string or a number"
            )));
        }
    };
    Limits::default().check_key(&key)?;
    Ok(key)
}
