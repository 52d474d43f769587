use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use synclane::{Collection, ConflictPolicy, ErrorKind, Payload, Replica, Result};

use super::{Db, Record};
use crate::exit::{CommandResult, HintFor, Outcome, invalid};

/// The options of a write.
#[derive(Args)]
pub(super) struct Options {
    /// How to settle a conflict with another device's write; by default as the schema says
    #[arg(long, value_name = "POLICY", value_parser = policies())]
    on_conflict: Option<ConflictPolicy>,
    /// The project that a new record belongs to
    #[arg(long)]
    project: Option<String>,
}

fn policies() -> impl TypedValueParser<Value = ConflictPolicy> {
    let names =
        ["lww", "server_wins", "client_wins", "manual"].map(clap::builder::PossibleValue::new);
    let [lww, server, client, manual] = names;
    PossibleValuesParser::new([
        lww,
        server.alias("server-wins"),
        client.alias("client-wins"),
        manual,
    ])
    .try_map(|name| name.replace('-', "_").parse::<ConflictPolicy>())
}

impl Options {
    pub(super) fn collection(&self, replica: &Replica, table: &str) -> Collection<Payload> {
        let mut collection = replica.collection(table);
        if let Some(policy) = self.on_conflict {
            collection = collection.with_policy(policy);
        }
        if let Some(project) = &self.project {
            collection = collection.with_project(project);
        }
        collection
    }
}

#[derive(Args)]
pub(crate) struct Put {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
    /// The record, a JSON object; `-` reads it from standard input
    json: String,
    #[command(flatten)]
    options: Options,
}

impl Put {
    pub(crate) async fn run(self) -> CommandResult {
        let payload = object(&self.json)?;
        let put = async |replica: &Replica| {
            let records = self.options.collection(replica, &self.record.table);
            records.put(&self.record.key, &payload).await?;
            Ok(Outcome::Success)
        };
        self.db.with(put).await
    }
}

#[derive(Args)]
pub(crate) struct Patch {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
    /// The fields to set, a JSON object; `-` reads it from standard input
    #[arg(required_unless_present = "unset")]
    json: Option<String>,
    /// A field to remove; may be repeated
    #[arg(long, value_name = "FIELD")]
    unset: Vec<String>,
    #[command(flatten)]
    options: Options,
}

impl Patch {
    pub(crate) async fn run(self) -> CommandResult {
        let set = self.json.as_deref().map(object).transpose()?;
        let patch = async |replica: &Replica| {
            let records = self.options.collection(replica, &self.record.table);
            let patch = synclane::Patch::new(set, self.unset);
            (records.apply(&self.record.key, patch).await)
                .hint_for(ErrorKind::NotFound, "`synclane put` creates a record")?;
            Ok(Outcome::Success)
        };
        self.db.with(patch).await
    }
}

#[derive(Args)]
pub(crate) struct Delete {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
    #[command(flatten)]
    options: Options,
}

impl Delete {
    pub(crate) async fn run(self) -> CommandResult {
        let delete = async |replica: &Replica| {
            let records = self.options.collection(replica, &self.record.table);
            records.delete(&self.record.key).await?;
            Ok(Outcome::Success)
        };
        self.db.with(delete).await
    }
}

/// The JSON object of an argument, or of standard input for `-`.
pub(super) fn object(argument: &str) -> Result<Payload> {
    let payload = match argument {
        "-" => Payload::parse(&super::import::read_text(std::io::stdin())?)?,
        text => Payload::parse(text)?,
    };
    match payload.is_object() {
        true => Ok(payload),
        false => Err(invalid(
            r#"a record must be a JSON object, such as {"title": "Hi"}"#,
        )),
    }
}
