//! The schema's full-text indexes. That of the table `notes` is the FTS5 table `notes$search`.
//!
//! Triggers note each record that changes, by whatever statement, and the commit indexes them
//! all at once. FTS5 writes a new segment for each statement, so indexing one by one is slow.

use std::collections::BTreeMap;

use rusqlite::functions::FunctionFlags;
use synclane_core::{Error, ErrorKind, Payload, Result, Schema, Table};

use super::db::{Db, failed};
use super::indexes::{field, quote_name, quote_text, visible_in};

pub(super) const SUFFIX: &str = "$search";

/// The start of the triggers' names. The table's name and a digest of the index follow.
const TRIGGER: &str = "sync$search ";

/// How many words of a search count. Each costs a look-up, and a user may paste a whole book.
const MOST_WORDS: usize = 32;

/// Builds the indexes that the schema wants, and drops those that it no longer does.
pub(crate) fn reconcile(db: &Db, schema: &Schema) -> Result<()> {
    let searched = schema
        .tables()
        .filter(|(_, table)| !table.search.is_empty());
    let mut wanted = BTreeMap::from_iter(searched.map(|(name, table)| {
        let script = script(name, table, schema.has_realms());
        let digest = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, script.as_bytes());
        (format!("{name} {}", digest.simple()), script)
    }));
    let sql = "SELECT substr(name, length(?1) + 1) FROM sqlite_schema
               WHERE type = 'trigger' AND tbl_name = 'sync$unindexed' AND name GLOB ?1 || '*'";
    for built in db.all::<String>(sql, &[&TRIGGER])? {
        if wanted.remove(&built).is_none() {
            let table = built.split(' ').next().unwrap_or_default();
            for event in ["", " insert", " update", " delete"] {
                db.run_script(&format!("DROP TRIGGER \"{TRIGGER}{built}{event}\""))?;
            }
            db.run_script(&format!("DROP TABLE {}", index_of(table)))?;
        }
    }
    let build = |(name, script): (&String, &String)| {
        db.run_script(&script.replace('\0', &format!("{TRIGGER}{name}")))
    };
    wanted.iter().try_for_each(build)
}

/// The statements that build an index. A NUL, which no name has, stands for that of its triggers.
fn script(name: &str, table: &Table, must_erase: bool) -> String {
    let (index, tbl, visible) = (index_of(name), quote_text(name), visible_in(name));
    // Of an array or an object, the values count, and not its JSON.
    let text_of = |json| format!("(SELECT group_concat(atom, ' ') FROM json_tree({json}))");
    let fields = (table.search.iter()).map(|name| text_of(field(name).replacen("->>", "->", 1)));
    let values = Vec::from_iter(fields).join(", ");
    let columns =
        Vec::from_iter((1..=table.search.len()).map(|place| format!("field{place}"))).join(", ");
    let fill = format!(
        "INSERT INTO {index} (rowid, key, {columns}) SELECT id, key, {values} FROM sync$records WHERE {visible}"
    );
    // With `secure-delete`, the words of an evicted record leave the file at once.
    format!(
        "CREATE VIRTUAL TABLE {index}
             USING fts5(key UNINDEXED, {columns}, tokenize = 'unicode61 remove_diacritics 2');
         INSERT INTO {index} ({index}, rank) VALUES ('secure-delete', {must_erase});
         {fill};
         CREATE TRIGGER \"\0 insert\" AFTER INSERT ON sync$records WHEN new.tbl = {tbl}
             BEGIN INSERT INTO sync$unindexed VALUES (new.id, new.tbl); END;
         CREATE TRIGGER \"\0 update\" AFTER UPDATE OF payload ON sync$records
             WHEN new.tbl = {tbl} AND new.payload IS NOT old.payload
             BEGIN INSERT INTO sync$unindexed VALUES (new.id, new.tbl); END;
         CREATE TRIGGER \"\0 delete\" AFTER DELETE ON sync$records WHEN old.tbl = {tbl}
             BEGIN INSERT INTO sync$unindexed VALUES (old.id, old.tbl); END;
         CREATE TRIGGER \"\0\" AFTER DELETE ON sync$unindexed WHEN old.tbl = {tbl} BEGIN
             DELETE FROM {index} WHERE rowid = old.record;
             {fill} AND id = old.record;
         END;"
    )
}

/// Indexes the records that the transaction has changed.
pub(crate) fn catch_up(db: &Db) -> Result<()> {
    match db.exists("SELECT 1 FROM sync$unindexed", &[])? {
        true => db.run("DELETE FROM sync$unindexed", &[]),
        false => Ok(()),
    }
}

/// The records of `table` that have every word of `text`, best first.
pub(crate) fn find(
    db: &Db,
    schema: &Schema,
    table: &str,
    text: &str,
    limit: usize,
) -> Result<Vec<(String, Payload)>> {
    if schema
        .table(table)
        .is_none_or(|table| table.search.is_empty())
    {
        return Err(not_searchable(table));
    }
    let sql = format!(
        "SELECT key, payload FROM (SELECT rowid AS id, rank FROM {}(?) ORDER BY rank LIMIT ?)
         JOIN sync$records USING (id) ORDER BY rank, key",
        index_of(table)
    );
    db.all(&sql, &[&words(text), &(limit as u64)])
}

pub(super) fn not_searchable(table: &str) -> Error {
    let message = format!("the schema gives the table {table} no `search` fields");
    Error::new(ErrorKind::Invalid, message)
}

/// Gives queries the function `words`.
pub(super) fn add_function(db: &Db) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    let added = db.0.create_scalar_function("words", 1, flags, |call| {
        Ok(words(&match call.get_raw(0) {
            rusqlite::types::ValueRef::Integer(number) => number.to_string(),
            other => String::from_utf8_lossy(other.as_bytes().unwrap_or_default()).into(),
        }))
    });
    added.map_err(failed)
}

/// The FTS5 query for records that have a word which starts with each word of `text`. Every word
/// is quoted, so nothing in it is syntax. With no words, it matches nothing.
fn words(text: &str) -> String {
    let is_accent = |c| matches!(c, '\u{300}'..='\u{36f}');
    let words = text.split(|c: char| !c.is_alphanumeric() && !is_accent(c));
    let words = words.filter(|word| word.contains(char::is_alphanumeric));
    let quoted = Vec::from_iter(words.take(MOST_WORDS).map(|word| format!("\"{word}\"*")));
    match quoted.is_empty() {
        true => "\"\"".into(),
        false => quoted.join(" "),
    }
}

fn index_of(table: &str) -> String {
    quote_name(&format!("{table}{SUFFIX}"))
}
