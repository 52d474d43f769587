//! The two ways of talking to Postgres that work through a pooler in transaction
//! mode, where each transaction may meet another server connection.
//!
//! A named prepared statement would be missing there, or be someone else's. So a
//! [`statement`] is unnamed, and a [`Script`] is not prepared at all.

use futures_util::TryStreamExt;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Either, Executor, PgConnection, Postgres};
use synclane_core::{RecordKey, Result, Version};

use crate::error::{Call, damaged};

/// A statement with parameters. It must run inside a transaction, since sqlx
/// parses it in one round trip and executes it in the next.
pub(crate) fn statement<'q>(sql: String) -> Query<'q, Postgres, PgArguments> {
    sqlx::query(AssertSqlSafe(sql)).persistent(false)
}

/// Statements that cost one round trip together, and are one transaction if they
/// are not in one. Values get in only as [`Literal`]s; payloads never do, since
/// the text of slow statements is logged.
#[derive(Default)]
pub(crate) struct Script(String);

impl Script {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    /// Adds a statement, with each `?` replaced by the next of `values`.
    pub(crate) fn then(mut self, sql: &str, values: &[&(dyn Literal + Sync)]) -> Self {
        let mut values = values.iter();
        for (index, part) in sql.split('?').enumerate() {
            if let Some(value) = (index > 0).then(|| values.next()).flatten() {
                value.write(&mut self.0);
            }
            self.0.push_str(part);
        }
        self.0.push(';');
        self
    }

    /// Gives the rows of each of the `N` statements.
    pub(crate) async fn run<const N: usize>(
        self,
        conn: &mut PgConnection,
    ) -> Result<[Vec<PgRow>; N]> {
        let mut answers = conn.fetch_many(sqlx::raw_sql(AssertSqlSafe(self.0)));
        let read = async {
            let (mut sets, mut rows) = (Vec::with_capacity(N), Vec::new());
            while let Some(answer) = answers.try_next().await? {
                match answer {
                    Either::Left(_) => sets.push(std::mem::take(&mut rows)),
                    Either::Right(row) => rows.push(row),
                }
            }
            Ok(sets)
        };
        let sets = read.answer().await?;
        sets.try_into().map_err(|_| damaged("a list of results"))
    }
}

/// A value that can be spelled in SQL.
pub(crate) trait Literal {
    fn write(&self, sql: &mut String);
}

impl Literal for &str {
    /// The `E` form reads the same under any `standard_conforming_strings`. A NUL
    /// would make Postgres refuse the whole message; ids are checked to have none.
    fn write(&self, sql: &mut String) {
        sql.push_str("E'");
        push_escaped(sql, self, '\'', '\'');
        sql.push('\'');
    }
}

impl Literal for Vec<&str> {
    fn write(&self, sql: &mut String) {
        let mut array = String::from("{");
        for (index, element) in self.iter().enumerate() {
            array.push_str(if index == 0 { "\"" } else { ",\"" });
            push_escaped(&mut array, element, '"', '\\');
            array.push('"');
        }
        array.push('}');
        array.as_str().write(sql);
    }
}

impl Literal for i64 {
    fn write(&self, sql: &mut String) {
        sql.push_str(&format!("'{self}'::bigint"));
    }
}

impl Literal for usize {
    fn write(&self, sql: &mut String) {
        i64::try_from(*self).unwrap_or(i64::MAX).write(sql);
    }
}

impl Literal for Version {
    fn write(&self, sql: &mut String) {
        self.to_i64().write(sql);
    }
}

impl Literal for bool {
    fn write(&self, sql: &mut String) {
        sql.push_str(if *self { "true" } else { "false" });
    }
}

impl<T: Literal> Literal for Option<T> {
    fn write(&self, sql: &mut String) {
        match self {
            Some(value) => value.write(sql),
            None => sql.push_str("NULL"),
        }
    }
}

fn push_escaped(out: &mut String, text: &str, quote: char, quote_escape: char) {
    for c in text.chars() {
        match c {
            '\\' => out.push('\\'),
            c if c == quote => out.push(quote_escape),
            _ => {}
        }
        out.push(c);
    }
}

/// One column of `items`, to pass as an array.
pub(crate) fn column<'a, I: 'a, T>(
    items: impl IntoIterator<Item = &'a I>,
    pick: impl FnMut(&'a I) -> T,
) -> Vec<T> {
    items.into_iter().map(pick).collect()
}

/// The tables and the keys of `records`, to pass as two arrays.
pub(crate) fn key_columns<'a>(
    records: impl IntoIterator<Item = &'a RecordKey>,
) -> (Vec<&'a str>, Vec<&'a str>) {
    let pairs = records.into_iter();
    pairs.map(|record| (&*record.table, &*record.key)).unzip()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_cannot_end_their_literal_or_pose_as_a_placeholder() {
        let script = Script::new().then(
            "SELECT ?, ?, ?, ?",
            &[&r"?\'; --", &vec![r#"a"'\"#, "NULL"], &None::<i64>, &-1_i64],
        );
        let expected = r#"SELECT E'?\\''; --', E'{"a\\"''\\\\","NULL"}', NULL, '-1'::bigint;"#;
        assert_eq!(script.0, expected);
    }
}
