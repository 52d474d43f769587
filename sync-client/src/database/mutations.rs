//! Runs the writes of bindings, each exactly once.
//!
//! A browser's tab cannot hold a transaction open, because it may be frozen or the tab that has
//! the database may close. So it gathers its steps, [previews](preview) what they would do, and
//! sends them all at the end, together with checks of what it has read.

use std::cell::RefCell;
use std::time::Duration;

use synclane_core::{Error, ErrorKind, Patch, Payload, RecordKey, Result};
use uuid::Uuid;

use super::capture::{self, Captured, Group};
use super::writer::{Db, Writer};
use super::{calls, decisions, history, merges, missing, scan, subscriptions};
use crate::model::call::Call;
use crate::model::conflict::Resolution;
use crate::model::mutation::{
    Choice, MergeQuestion, Method, Op, Preview, QueuedCall, Request, Seen, StaleRead, Step,
};
use crate::rules::typed_update;
use crate::rules::write::Edit;
use crate::storage::{meta, receipts, records};

/// Runs `method` in the open transaction, unless `request` has run before. The answer is JSON.
pub(crate) fn run_once(
    w: &mut Writer,
    method: Method,
    request: Option<&Request>,
) -> Result<String> {
    let Some(request) = request else {
        return run(w, method);
    };
    if let Some(answer) = receipts::find(&w.db, request)? {
        return Ok(answer);
    }
    let answer = run(w, method)?;
    receipts::add(&w.db, request, &answer, w.now).map(|()| answer)
}

fn run(w: &mut Writer, method: Method) -> Result<String> {
    match method {
        Method::Write { steps, atomic } => return handle(run_steps(w, steps, atomic)?),
        Method::Call(call) => return handle(vec![calls::capture(w, to_call(*call)?)?]),
        Method::RetryAll {} => return Ok(decisions::retry_all(w)?.to_string()),
        Method::PutBackAll {} => return Ok(missing::for_all(w, missing::put_back)?.to_string()),
        Method::ForgetAll {} => return Ok(missing::for_all(w, missing::forget)?.to_string()),
        Method::SetSetting { name, value } => meta::set_setting(&w.db, &name, &value)?,
        Method::SetFilter(filter) => scan::set_filter(w, filter)?,
        Method::Subscribe {
            table,
            key,
            duration,
        } => {
            let duration = duration.map(Duration::from_millis);
            subscriptions::subscribe(w, &RecordKey::new(table, key), duration)?;
        }
        Method::Unsubscribe { table, key, linger } => {
            let linger = Duration::from_millis(linger);
            subscriptions::unsubscribe(w, &RecordKey::new(table, key), linger)?;
        }
        Method::AcceptNewServer { decision } => history::accept_new_server(w, decision)?,
        Method::Resolve {
            table,
            key,
            resolution,
        } => {
            let resolution = match resolution {
                Choice::Mine => Resolution::Mine,
                Choice::Theirs => Resolution::Theirs,
                Choice::Merged(record) => Resolution::Merged(record.parse()?),
            };
            decisions::resolve(w, &RecordKey::new(table, key), resolution)?;
        }
        Method::Merge { answers } => return merge(w, &answers),
        Method::Retry { id } => decisions::retry(w, id.0)?,
        Method::Discard { id } => decisions::discard(w, id.0)?,
        Method::PutBack { table, key } => missing::put_back(w, &RecordKey::new(table, key))?,
        Method::Forget { table, key } => missing::forget(w, &RecordKey::new(table, key))?,
        Method::None => {}
    }
    Ok("null".into())
}

/// A page's merge functions cannot run where the database is. So their inputs are sent to the
/// page, and the merge is tried again with the results.
fn merge(w: &mut Writer, answers: &[MergeQuestion]) -> Result<String> {
    let open = RefCell::new(Vec::new());
    merges::merge_all(w, &|table, field, input| {
        let values = [&input.base, &input.mine, &input.theirs]
            .map(|json| json.as_ref().map(Payload::to_string));
        let fits = |answer: &&MergeQuestion| {
            (&*answer.table, &*answer.field, &answer.values) == (table, field, &values)
        };
        let Some(answer) = answers.iter().find(fits) else {
            let (table, field) = (table.into(), field.into());
            open.borrow_mut().push(MergeQuestion {
                table,
                field,
                values,
                merged: None,
                error: None,
            });
            return Err(merges::NO_FUNCTION.into());
        };
        let merged = answer
            .merged
            .as_deref()
            .ok_or_else(|| answer.error.clone().unwrap_or_default())?;
        Payload::parse(merged).map_err(|error| error.to_string())
    })?;
    Ok(Payload::encode(&open)?.to_string())
}

/// The entries of a write, and the token by which its settlement can be asked for.
fn handle(mut captured: Vec<Captured>) -> Result<String> {
    captured.sort_unstable();
    captured.dedup();
    let mut entries = Vec::from_iter(captured.iter().map(|write| write.entry));
    entries.dedup();
    let token = Vec::from_iter(captured.iter().map(|write| (write.entry, write.step)));
    let (entries, token) = (Payload::encode(&entries)?, Payload::encode(&token)?);
    Ok(format!(r#"{{"entries":{entries},"token":{token}}}"#))
}

fn to_call(queued: QueuedCall) -> Result<Call> {
    let mut call = Call::new(&queued.method, queued.path);
    call.stored.body = queued.body.as_deref().map(Payload::parse).transpose()?;
    call.stored.headers = Vec::from_iter(queued.headers);
    call.stored.creates = (queued.creates).map(|creates| (creates.local_id, creates.pointer));
    call.options = queued.options.into();
    Ok(call)
}

/// Runs the steps, reads, and rolls back.
pub(crate) fn preview(w: &mut Writer, preview: Preview) -> Result<Seen> {
    if preview.steps.is_empty() {
        return read(&w.db, &preview.table, preview.key.as_deref());
    }
    let ran = w.begin().and_then(|()| run_steps(w, preview.steps, false));
    let seen = ran.and_then(|_| read(&w.db, &preview.table, preview.key.as_deref()));
    w.roll_back();
    seen
}

fn run_steps(w: &mut Writer, steps: Vec<Step>, is_group: bool) -> Result<Vec<Captured>> {
    let (mut group, mut captured) = (Group::default(), Vec::new());
    let has_many = steps.len() > 1;
    for mut step in steps {
        let Some(edit) = edit_of(&w.db, &mut step)? else {
            continue;
        };
        let key = RecordKey::new(step.table, required(step.key.as_deref(), "key")?);
        let (options, group) = (step.options.into(), is_group.then_some(&mut group));
        let name = has_many.then(|| key.clone());
        match (capture::capture(w, key, edit, &options, group), name) {
            (Err(error), Some(name)) => return Err(error.context(name)),
            (written, _) => captured.extend(written?),
        }
    }
    group.finish(w).map(|()| captured)
}

/// What a step writes. A check writes nothing, and fails if the read is out of date.
fn edit_of(db: &Db, step: &mut Step) -> Result<Option<Edit>> {
    let json = |text: &Option<String>, name| Payload::parse(required(text.as_deref(), name)?);
    Ok(Some(match step.op {
        Op::Put => Edit::Put(json(&step.value, "value")?),
        Op::Patch => {
            let set = step.set.as_deref().map(Payload::parse).transpose()?;
            Edit::Patch(Patch::new(set, std::mem::take(&mut step.unset)))
        }
        Op::Update => {
            let (before, after) = (json(&step.before, "before")?, json(&step.after, "after")?);
            // Where there is no record, the write of the patch says so.
            let stored = records::get(db, &step.table, required(step.key.as_deref(), "key")?)?;
            let stored = stored.unwrap_or_else(|| before.clone());
            Edit::Patch(typed_update::patch(&stored, before, |record| {
                *record = after
            })?)
        }
        Op::Delete => Edit::Delete,
        Op::Get | Op::List => {
            let now = read(db, &step.table, step.key.as_deref())?;
            if now.seen != required(step.seen.as_deref(), "seen")? {
                let message = format!("a read of {:?} is out of date", step.table);
                return Err(Error::new(ErrorKind::Invalid, message).with_source(StaleRead));
            }
            return Ok(None);
        }
    }))
}

fn read(db: &Db, table: &str, key: Option<&str>) -> Result<Seen> {
    let mut read = Seen::default();
    match key {
        Some(key) => read.value = records::get(db, table, key)?.map(|json| json.to_string()),
        None => {
            let records = records::list(db, table, "", usize::MAX)?.into_iter();
            read.records
                .extend(records.map(|(key, json)| (key, json.to_string())));
        }
    }
    let text = Payload::encode(&read)?;
    read.seen = Uuid::new_v5(&Uuid::nil(), text.as_str().as_bytes()).to_string();
    Ok(read)
}

fn required<'a>(field: Option<&'a str>, name: &str) -> Result<&'a str> {
    field.ok_or_else(|| Error::new(ErrorKind::Invalid, format!("a step has no {name:?}")))
}
