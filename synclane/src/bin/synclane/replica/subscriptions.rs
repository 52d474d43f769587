use std::time::Duration;

use clap::Args;
use synclane::Replica;

use super::{Db, Record, check_table};
use crate::backend::duration;
use crate::exit::{CommandResult, Outcome};

#[derive(Args)]
pub(crate) struct Subscribe {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
}

impl Subscribe {
    pub(crate) async fn run(self) -> CommandResult {
        let Record { table, key } = &self.record;
        let subscribe = async |replica: &Replica| {
            check_table(replica, table)?;
            replica.subscribe(table, key).await?;
            Ok(Outcome::Success)
        };
        self.db.with(subscribe).await
    }
}

#[derive(Args)]
pub(crate) struct Unsubscribe {
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    record: Record,
    /// Keep syncing the records for this long first
    #[arg(long, default_value = "0", value_name = "TIME", value_parser = duration)]
    linger: Duration,
}

impl Unsubscribe {
    pub(crate) async fn run(self) -> CommandResult {
        let Record { table, key } = &self.record;
        let unsubscribe = async |replica: &Replica| {
            check_table(replica, table)?;
            replica.unsubscribe(table, key, self.linger).await?;
            Ok(Outcome::Success)
        };
        self.db.with(unsubscribe).await
    }
}
