use std::pin::pin;
use std::time::Duration;

use clap::Args;
use indicatif::ProgressBar;
use synclane::{
    Connection, Entry, EntryFilter, ErrorKind, Event, NewServer, Problem, Replica, Result, Run,
    ScanReason, SyncProvider, SystemClock, Timestamp, WallClock,
};

use super::Db;
use super::missing::report_missing;
use super::outbox::{Entries, summary, written_values};
use super::remote::Remote;
use crate::credentials::Credentials;
use crate::exit::{CommandError, CommandResult, HintFor, Outcome, default_hint};
use crate::output::{cell, count, note, print, print_json, progress_bar};
use crate::shutdown;

/// How many entries are named before the rest are only counted.
const NAMED: usize = 10;

#[derive(Args)]
pub(crate) struct Sync {
    #[command(flatten)]
    db: Db,
    /// Keep syncing until interrupted, and retry after any error
    #[arg(long)]
    follow: bool,
    /// Print what the sync did as one JSON object
    #[arg(long, conflicts_with = "follow")]
    json: bool,
    /// If the server is one that the replica does not know, show what it has; the records
    /// that it lacks are kept, and `synclane missing` lists them
    #[arg(long, conflicts_with_all = ["follow", "refill_server"])]
    take_server_state: bool,
    /// If the server is one that the replica does not know, send it the records that it lacks
    #[arg(long, conflicts_with = "follow")]
    refill_server: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Sync {
    pub(crate) async fn run(self) -> CommandResult {
        let sync = async |replica: &Replica| {
            let remote = Remote::of(&self.db, replica).await?;
            match self.follow {
                true => self.follow(replica, &remote).await?,
                false => self.once(replica, &remote).await?,
            }
            report_missing(&self.db, replica.status().await?.missing);
            report_undecided(&self.db, replica).await
        };
        self.db.with(sync).await
    }

    /// The flags do not go with `--follow`, where they would also decide about a server that
    /// is replaced by accident days later.
    fn choice_for_new_server(&self) -> Option<NewServer> {
        match (self.take_server_state, self.refill_server) {
            (true, _) => Some(NewServer::TakeItsState),
            (_, true) => Some(NewServer::Refill),
            _ => None,
        }
    }

    async fn once(&self, replica: &Replica, remote: &Remote) -> Result<(), CommandError> {
        let hint = "nothing is lost; sync again when the remote can be reached";
        let choice = self.choice_for_new_server();
        let provider = remote
            .open(replica, &self.credentials, choice.is_some())
            .await;
        let provider = provider.hint_for(ErrorKind::Unavailable, hint)?;
        let run = async {
            match (sync_once(&self.db, replica, &*provider).await, choice) {
                (Err(error), Some(choice)) if error.kind() == ErrorKind::UnknownServer => {
                    replica.accept_new_server(choice).await?;
                    sync_once(&self.db, replica, &*provider).await
                }
                (run, _) => run,
            }
        };
        let run = run.await;
        provider.dispose().await;
        let run = run.hint_for(ErrorKind::Unavailable, hint)?;
        Ok(match self.json {
            true => print_json(&run),
            false => print(&format!("pushed {}, pulled {}", run.pushed, run.pulled)),
        }?)
    }

    async fn follow(&self, replica: &Replica, remote: &Remote) -> Result<(), CommandError> {
        let mut stopped = pin!(shutdown::requested()?);
        let opening = async {
            loop {
                match remote.open(replica, &self.credentials, false).await {
                    Err(CommandError::Failed(error, _))
                        if error.kind() == ErrorKind::Unavailable =>
                    {
                        note!("offline: {error:#}");
                        tokio::time::sleep(Duration::from_secs(5)).await;
                    }
                    opened => return opened,
                }
            }
        };
        let provider = tokio::select! {
            provider = opening => provider?,
            () = &mut stopped => return Ok(()),
        };
        let (mut events, mut statuses) = (replica.events(), replica.watch_status());
        let mut watching_token = pin!(self.credentials.watch(|| replica.credentials_changed()));
        replica.connect(provider.clone());
        let (mut shown, mut missing) = ((Connection::Disconnected, None), 0);
        loop {
            tokio::select! {
                () = &mut stopped => break,
                () = &mut watching_token => {}
                Some(event) = events.next() => report_event(&event),
                Some(Ok(status)) = statuses.next() => {
                    let now = (status.connection, status.problem);
                    if now.0 != Connection::Syncing && now != shown {
                        report_connection(now.0, now.1.as_ref());
                        shown = now;
                    }
                    if status.missing > std::mem::replace(&mut missing, status.missing) {
                        report_missing(&self.db, status.missing);
                    }
                }
            }
        }
        replica.disconnect().await;
        provider.dispose().await;
        Ok(())
    }
}

fn report_connection(connection: Connection, problem: Option<&Problem>) {
    let Some(problem) = problem else {
        return note!("{connection}");
    };
    note!("{connection}: {}", cell(&problem.message));
    // Other problems pass by themselves, or their messages say what to do.
    if let Some(hint) =
        default_hint(problem.kind).filter(|_| problem.kind == ErrorKind::UnknownServer)
    {
        note!("hint: {hint}");
    }
}

/// Syncs with a progress bar, and reports the local values that lost.
pub(super) async fn sync_once(
    db: &Db,
    replica: &Replica,
    remote: &dyn SyncProvider,
) -> Result<Run> {
    let (began, pending) = (SystemClock.now(), replica.status().await?.pending);
    let bar = progress_bar("syncing", "{human_pos}/{human_len}");
    let (mut events, mut sync) = (replica.events(), pin!(replica.sync(remote)));
    let mut ticks = tokio::time::interval(Duration::from_millis(250));
    ticks.reset();
    let run = loop {
        // The sync must keep running while the status is read for the bar.
        let beside = async {
            tokio::select! {
                Some(event) = events.next() => if let Event::ScanStarted { .. } = event {
                    bar.suspend(|| report_event(&event));
                },
                _ = ticks.tick(), if !bar.is_hidden() => show_progress(&bar, replica, pending).await,
                else => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = beside => {}
            run = &mut sync => break run,
        }
    };
    drop(bar);
    report_losses(db, replica, began).await?;
    run
}

async fn show_progress(bar: &ProgressBar, replica: &Replica, pending: u64) {
    let Ok(status) = replica.status().await else {
        return;
    };
    let (action, done, all) = match status.scan {
        None if status.pending > 0 => ("sending", pending.saturating_sub(status.pending), pending),
        None => (
            "fetching",
            status.cursor.get(),
            status.cursor.get() + status.lag(),
        ),
        Some(scan) => ("fetching", scan.cursor.get(), scan.head.get()),
    };
    bar.set_message(action);
    bar.set_length(all);
    bar.set_position(done);
}

fn report_event(event: &Event) {
    match event {
        Event::Lost { entry, .. } => note!("{}", describe_loss(entry)),
        Event::Conflict { entry, .. } | Event::Failed { entry, .. } => {
            note!("{}", describe_undecided(entry))
        }
        Event::ScanStarted { reason, .. } => match reason {
            ScanReason::Restored => note!("the server was restored or replaced; reading it anew"),
            ScanReason::Compacted => note!("the server has compacted its log; reading it anew"),
            ScanReason::RulesChanged => {
                note!("the server's access rules have changed; reading it anew")
            }
            _ => {}
        },
        Event::AccessChanged {
            table, key, role, ..
        } => {
            let realm = format!("{}/{}", cell(table), cell(key));
            match role {
                Some(role) => note!("now {role} of {realm}"),
                None => note!("lost access to {realm}"),
            }
        }
        Event::Statistics { run, .. } if run.pushed + run.pulled > 0 => {
            note!("pushed {}, pulled {}", run.pushed, run.pulled);
        }
        _ => {}
    }
}

/// Reports the writes that lost since a time. It reads the outbox history and not the
/// events, because another process may have done the sync.
async fn report_losses(db: &Db, replica: &Replica, since: Timestamp) -> Result<()> {
    let (mut entries, mut lost) = (Entries::new(replica, EntryFilter::lost()), 0);
    while let Some(entry) = entries.next().await? {
        if entry.settled_at >= Some(since) {
            lost += 1;
            if lost <= NAMED {
                note!("{}", describe_loss(&entry));
            }
        }
    }
    if lost > 0 {
        let (values, command) = (count(lost as u64, "local write"), db.command("outbox"));
        note!("{values} lost to other writes; `{command} --lost` has the values");
    }
    Ok(())
}

fn describe_loss(entry: &Entry) -> String {
    let fields = match entry.lost_fields.is_empty() {
        true => String::new(),
        false => format!(" in {}", cell(&entry.lost_fields.join(", "))),
    };
    let mut value = written_values(entry)
        .map_or("", |json| json.as_str())
        .to_owned();
    if let Some((cut, _)) = value.char_indices().nth(100) {
        value.replace_range(cut.., "…");
    }
    format!("lost{fields}: {} {value}", summary(entry))
}

fn describe_undecided(entry: &Entry) -> String {
    let reason = cell(entry.reason.as_deref().unwrap_or("no reason is known"));
    format!(
        "{} (entry {}): {}: {reason}",
        entry.state,
        entry.id,
        summary(entry)
    )
}

/// Names the entries that wait for a decision, if any do.
pub(super) async fn report_undecided(db: &Db, replica: &Replica) -> CommandResult {
    let status = replica.status().await?;
    if !status.needs_decision() {
        return Ok(Outcome::Success);
    }
    let filter = EntryFilter::needing_decision().with_limit(NAMED);
    for entry in replica.outbox().list(filter).await? {
        note!("{}", describe_undecided(&entry));
    }
    let (failed, conflicts) = (status.failed, status.conflicts);
    note!(
        "waiting for a decision: {failed} failed, {conflicts} in conflict; see `{}`",
        db.command("outbox")
    );
    Ok(Outcome::NeedsDecision)
}
