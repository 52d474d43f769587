use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Serialize;
use synclane_core::{PullRequest, PushRequest, UserId};

use crate::verdict::{Stop, clip};

const CALLS_KEPT: usize = 16;
const OPS_SHOWN: usize = 12;

/// The last calls of a case, for its failure to show.
#[derive(Default)]
pub(crate) struct Transcript {
    calls: Mutex<VecDeque<String>>,
    heading: Mutex<Option<String>>,
}

impl Transcript {
    /// Sets a first line, which later calls do not push out.
    pub(crate) fn pin(&self, heading: String) {
        *self.heading.lock() = Some(heading);
    }

    pub(crate) fn note(&self, call: impl Into<String>) {
        let call = call.into();
        let mut calls = self.calls.lock();
        // Paging through a log must not push out the writes that explain it.
        let is_pull = |call: &String| call.starts_with("pull");
        if is_pull(&call) && calls.iter().rev().take_while(|call| is_pull(call)).count() >= 3 {
            calls.pop_back();
        }
        if calls.len() == CALLS_KEPT {
            calls.pop_front();
        }
        calls.push_back(call);
    }

    pub(crate) fn note_request(&self, verb: &str, request: &impl Serialize) {
        self.note(format!("{verb} {}", wire(request)));
    }

    pub(crate) fn note_read(&self, verb: &str, request: &PullRequest) {
        self.note_request(&by(verb, request.user.as_ref()), request);
    }

    pub(crate) fn note_push(&self, request: &PushRequest) {
        let verb = by("push", request.user.as_ref());
        let mut lines = vec![format!("{verb} {}", wire(&request.scope))];
        lines.extend(
            request
                .ops
                .iter()
                .take(OPS_SHOWN)
                .map(|op| format!("  {}", wire(op))),
        );
        if request.ops.len() > OPS_SHOWN {
            lines.push(format!("  and {} more", request.ops.len() - OPS_SHOWN));
        }
        self.note(lines.join("\n"));
    }

    /// Adds the calls so far to a failure that has none, and forgets them.
    pub(crate) fn explain(&self, mut stop: Stop) -> Stop {
        let calls = self.take();
        if let Stop::Failed(failure) = &mut stop
            && failure.sent.is_empty()
        {
            failure.sent = self.heading.lock().iter().cloned().chain(calls).collect();
        }
        stop
    }

    pub(crate) fn take(&self) -> Vec<String> {
        self.calls.lock().drain(..).collect()
    }
}

fn by(verb: &str, user: Option<&UserId>) -> String {
    user.map_or_else(|| verb.into(), |user| format!("{verb} as {user:?}"))
}

fn wire(value: &impl Serialize) -> String {
    clip(&serde_json::to_string(value).unwrap_or_default(), 400)
}
