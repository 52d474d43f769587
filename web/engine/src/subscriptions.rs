//! Live results and events.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use send_wrapper::SendWrapper;
use synclane_client::{Event, Replica, binding};
use synclane_core::time::{Instant, sleep};
use synclane_core::{Error, ErrorKind, Result};

use crate::json::text;
use crate::reads;

/// A read that takes less than this is repeated without a pause.
const QUICK: Duration = Duration::from_millis(4);

/// Gives `deliver` each result of a method as JSON, until the replica is closed.
pub(crate) async fn follow(
    replica: Replica,
    method: String,
    arguments: String,
    deliver: impl Fn(Result<String>),
) {
    if method == "events" {
        let mut events = replica.events();
        while let Some(event) = events.next().await {
            deliver(event_text(&event));
        }
        return;
    }
    let query = SendWrapper::new(Rc::new(LiveQuery {
        method,
        arguments,
        last_read: Cell::new((Instant::now(), Duration::ZERO)),
    }));
    let mut results = binding::watch(&replica, move |replica| {
        let query = Rc::clone(&query);
        SendWrapper::new(async move { query.read(&replica).await })
    });
    while let Some(result) = results.next().await {
        // A query that was stopped for running too long would block the worker again and again.
        let is_hopeless = matches!(&result, Err(error) if error.kind() == ErrorKind::Oversized);
        deliver(result);
        if is_hopeless {
            return;
        }
    }
}

struct LiveQuery {
    method: String,
    arguments: String,
    /// When the last read ended, and how long it took.
    last_read: Cell<(Instant, Duration)>,
}

impl LiveQuery {
    /// Queries share one thread with writes and sync. So a slow one rests for three times as
    /// long as it ran, and takes in all the commits of that time at once.
    async fn read(&self, replica: &Replica) -> Result<(String, Option<Vec<String>>)> {
        let (ended, took) = self.last_read.get();
        if let Some(rest) = (took * 3)
            .checked_sub(ended.elapsed())
            .filter(|_| took > QUICK)
        {
            sleep(rest).await;
        }
        let began = Instant::now();
        let result = reads::read(replica, &self.method, &self.arguments).await;
        self.last_read.set((Instant::now(), began.elapsed()));
        result
    }
}

/// An event as a JSON object, with its name in `type`.
fn event_text(event: &Event) -> Result<String> {
    let fields = match event {
        Event::Captured { entry, .. } => vec![("entry", text(entry)?)],
        Event::PushStarted { entries, .. } => vec![("entries", text(entries)?)],
        Event::PushFinished { entries, taken, .. } => {
            vec![("entries", text(entries)?), ("taken", text(taken)?)]
        }
        Event::PullApplied {
            changes, cursor, ..
        } => {
            vec![("changes", text(changes)?), ("cursor", text(cursor)?)]
        }
        Event::Lost { entry, .. } | Event::Conflict { entry, .. } | Event::Failed { entry, .. } => {
            vec![("entry", text(&**entry)?)]
        }
        Event::Retry {
            entry, wait, error, ..
        } => vec![
            ("entry", text(entry)?),
            ("waitMs", wait.as_millis().to_string()),
            ("error", problem_text(error)?),
        ],
        Event::Error { error, .. } => vec![("error", problem_text(error)?)],
        Event::OutboxFull { limit, .. } => vec![("limit", text(limit)?)],
        Event::ScanStarted { reason, .. } => vec![("reason", text(reason)?)],
        Event::ScanProgressed { progress, .. } => vec![("progress", text(progress)?)],
        Event::ScanFinished { changes, .. } => vec![("changes", text(changes)?)],
        Event::AccessChanged {
            table, key, role, ..
        } => vec![
            ("table", text(table)?),
            ("key", text(key)?),
            ("role", text(role)?),
        ],
        Event::Statistics { run, .. } => vec![("run", text(run)?)],
        Event::Missed { events, .. } => vec![("events", text(events)?)],
        _ => Vec::new(),
    };
    let fields = fields
        .iter()
        .map(|(name, json)| format!(r#","{name}":{json}"#));
    Ok(format!(
        r#"{{"type":"{}"{}}}"#,
        event.name(),
        String::from_iter(fields)
    ))
}

fn problem_text(error: &Error) -> Result<String> {
    let (kind, message) = (text(&error.kind())?, text(&format!("{error:#}"))?);
    Ok(format!(r#"{{"kind":{kind},"message":{message}}}"#))
}
