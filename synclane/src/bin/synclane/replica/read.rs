use std::io::{self, BufRead, BufReader, BufWriter, Cursor, Read, Seek, Write};

use clap::Args;
use serde::{Serialize, Serializer};
use synclane::{Collection, Error, ErrorKind, Payload, RecordKey, Replica, Result};

use super::{Db, Record, check_table};
use crate::exit::{CommandResult, HintFor, Outcome, invalid};
use crate::output::{Output, note, print};

#[derive(Args)]
pub(crate) struct Get {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
}

impl Get {
    pub(crate) async fn run(self) -> CommandResult {
        let Record { table, key } = &self.record;
        let get = async |replica: &Replica| {
            check_table(replica, table)?;
            let found = replica.collection::<Payload>(table).get(key).await?;
            let payload = found.ok_or_else(|| {
                let message = format!("there is no record {}", RecordKey::new(table, key));
                Error::new(ErrorKind::NotFound, message)
            })?;
            print(payload.as_str())?;
            Ok(Outcome::Success)
        };
        self.db.with(get).await
    }
}

#[derive(Args)]
pub(crate) struct Search {
    #[command(flatten)]
    db: Db,
    /// The table
    table: String,
    /// The words to find; each also finds those that start with it
    #[arg(allow_hyphen_values = true)]
    text: String,
    /// How many records to print at most
    #[arg(long, default_value_t = 50)]
    limit: usize,
}

impl Search {
    pub(crate) async fn run(self) -> CommandResult {
        #[derive(Serialize)]
        struct Found {
            key: String,
            payload: Payload,
        }

        let search = async |replica: &Replica| {
            check_table(replica, &self.table)?;
            let (records, mut output) = (replica.collection(&self.table), Output::new());
            for (key, payload) in records.search(&self.text, self.limit).await? {
                output.json(&Found { key, payload })?;
            }
            output.flush()?;
            Ok(Outcome::Success)
        };
        self.db.with(search).await
    }
}

/// Records read at a time. At the largest size of a record, that is 128 MiB.
const PAGE: usize = 256;

#[derive(Args)]
pub(crate) struct Export {
    #[command(flatten)]
    db: Db,
    /// The table
    table: String,
}

impl Export {
    pub(crate) async fn run(self) -> CommandResult {
        let export = async |replica: &Replica| {
            check_table(replica, &self.table)?;
            if !replica.tables().await?.contains(&self.table) {
                note!("warning: this replica has no table {}", self.table);
            }
            let records = replica.collection::<Payload>(&self.table);
            let mut output = Output::new();
            let first = records.list_after("", PAGE).await?;
            if first.len() + first.undecodable().len() < PAGE {
                (first.iter()).try_for_each(|(_, payload)| output.line(payload.as_str()))?;
            } else {
                for line in self.snapshot(replica, &records).await?.lines() {
                    output.line(&line.map_err(spool_failed)?)?;
                }
            }
            output.flush()?;
            Ok(Outcome::Success)
        };
        self.db.with(export).await
    }

    /// Copies the table to a temporary file while it holds the write lock. Printing
    /// directly would make other writers wait for a slow reader of the output.
    async fn snapshot(
        &self,
        replica: &Replica,
        records: &Collection<Payload>,
    ) -> Result<impl BufRead + use<>> {
        trait Spool: Read + Write + Seek {}
        impl<T: Read + Write + Seek> Spool for T {}

        let mut spool: Box<dyn Spool> = match self.db.key()? {
            // Records of an encrypted replica must not reach the disk unencrypted.
            Some(_) => Box::new(Cursor::new(Vec::new())),
            None => Box::new(tempfile::tempfile().map_err(spool_failed)?),
        };
        let mut write_lock = replica.batch().await?;
        // A batch takes the file's lock with its first step.
        write_lock.get(records, "-").await?;
        let (mut lines, mut after) = (BufWriter::new(&mut spool), String::new());
        loop {
            let page = records.list_after(&after, PAGE).await?;
            let Some(last) = page.last_key() else { break };
            after = last.into();
            (page.iter())
                .try_for_each(|(_, payload)| writeln!(lines, "{payload}"))
                .map_err(spool_failed)?;
        }
        lines.flush().map_err(spool_failed)?;
        drop((write_lock, lines));
        spool.rewind().map_err(spool_failed)?;
        Ok(BufReader::new(spool))
    }
}

fn spool_failed(cause: io::Error) -> Error {
    let message = "cannot use a temporary file; point TMPDIR at a folder with room";
    Error::new(ErrorKind::Storage, message).with_source(cause)
}

#[derive(Args)]
pub(crate) struct Query {
    #[command(flatten)]
    db: Db,
    /// One SELECT in SQLite's dialect
    sql: String,
}

/// An object with the columns in their order.
struct Row<'a>(&'a [String], &'a [Payload]);

impl Serialize for Row<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().zip(self.1))
    }
}

impl Query {
    pub(crate) async fn run(self) -> CommandResult {
        let query = async |replica: &Replica| {
            let rows = replica.query(&self.sql).rows().await?;
            // To the library, a table that has had no records yet is merely empty.
            let known = replica.tables().await?;
            let is_known = |name: &String| known.iter().any(|it| it.eq_ignore_ascii_case(name));
            if let Some(unknown) = rows.tables.iter().find(|name| !is_known(name)) {
                let hint = match known.is_empty() {
                    true => "the replica has no tables yet; sync it, or write a record".into(),
                    false => format!("its tables are {}", known.join(", ")),
                };
                return Err(invalid(format!("the replica has no table {unknown}")))
                    .hint_for(ErrorKind::Invalid, hint);
            }
            let columns = distinct(rows.columns);
            let mut output = Output::new();
            (rows.rows.iter()).try_for_each(|row| output.json(&Row(&columns, row)))?;
            output.flush()?;
            Ok(Outcome::Success)
        };
        self.db.with(query).await
    }
}

/// Numbers repeated names, as in `key` and `key:2`, or a reader would keep only one.
fn distinct(columns: Vec<String>) -> Vec<String> {
    let mut names = Vec::new();
    for column in columns {
        let numbered = (2..).map(|number| format!("{column}:{number}"));
        let mut choices = std::iter::once(column.clone()).chain(numbered);
        names.extend(choices.find(|name| !names.contains(name)));
    }
    names
}
