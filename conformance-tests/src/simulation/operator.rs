//! What an operator does to the server: compaction, restores, and moves to another server.

use std::time::Duration;

use synclane_core::{CursorReport, PushRequest, RetentionPolicy, Scope, Version, WorkspaceId};

use super::oracle::Step;
use super::plan::Move;
use super::server::fresh_workspace;
use super::violation::Checked;
use super::world::{Route, World};
use crate::backend::NotOffered;

impl World {
    /// Compacts all that it may: up to the slowest device, or past it.
    pub(super) fn compact(&self) -> Checked {
        let waits_for_devices = self.one_in(3);
        if let Some(horizon) = self.compact_in(self.scope().workspace, waits_for_devices)? {
            self.say(None, "compacted", format_args!("to v{horizon}"));
            self.oracle.lock().history.compacted(horizon);
        }
        Ok(())
    }

    fn compact_in(
        &self,
        workspace: WorkspaceId,
        waits_for_devices: bool,
    ) -> Checked<Option<Version>> {
        let mut policy = RetentionPolicy::default().with_retention(Duration::ZERO);
        if !waits_for_devices {
            policy = policy.with_device_expiry(Duration::ZERO);
        }
        let done = self.ask(async move |provider| match provider.compaction() {
            Some(compaction) => compaction.compact(&workspace, &policy).await.map(Some),
            None => Ok(None),
        })?;
        Ok(done.map(|done| done.horizon))
    }

    /// Makes the backup, and says whether the backend could.
    pub(super) fn back_up(&self) -> Checked<bool> {
        let backend = self.server.backend.clone();
        match self.server.io.wait(async move { backend.backup().await })? {
            Err(error) if error.is::<NotOffered>() => return Ok(false),
            made => made?,
        }
        self.say(None, "backed up", format_args!("at v{}", self.head()));
        self.oracle.lock().history.backed_up();
        Ok(true)
    }

    pub(super) fn restore(&self) -> Checked {
        let (backend, old) = (
            self.server.backend.clone(),
            self.server.provider.lock().clone(),
        );
        let restored = self.server.io.wait(async move {
            old.dispose().await;
            backend.restore().await?;
            backend.connect().await
        });
        *self.server.provider.lock() = restored??;
        self.oracle.lock().history.restored();
        self.say(None, "restored", format_args!("to v{}", self.head()));
        self.moved.notify_waiters();
        Ok(())
    }

    /// Puts a wrong server in the place of the right one, or takes it away again.
    pub(super) fn toggle_stand_in(&self) -> Checked {
        if self.route.lock().stand_in.is_some() {
            self.end_stand_in();
            return Ok(());
        }
        let workspace = fresh_workspace();
        let is_empty = self.plan.blind_pushes || self.one_in(2);
        if !is_empty {
            let request = self.unrelated_writes(Scope::new(workspace.clone()))?;
            self.ask(async |provider| provider.push(request).await)?;
            if self.plan.compacts && self.one_in(2) {
                self.compact_in(workspace.clone(), false)?;
            }
        }
        self.say(
            None,
            "wrong server",
            if is_empty { "empty" } else { "unrelated" },
        );
        self.reroute(|route| route.stand_in = Some(workspace));
        Ok(())
    }

    pub(super) fn end_stand_in(&self) {
        if self.route.lock().stand_in.is_some() {
            self.say(None, "right server", "");
            self.reroute(|route| route.stand_in = None);
        }
    }

    /// Points the devices at another server for good. Says whether that could be set up.
    pub(super) fn move_server(&self, kind: Move) -> Checked<bool> {
        let workspace = fresh_workspace();
        let mut steps = self.oracle.lock().history.steps().to_vec();
        steps.truncate(match kind {
            Move::Empty | Move::Unrelated => 0,
            Move::Copy => steps.len(),
            Move::EarlyCopy => self.draw(|rng| rng.usize(steps.len() / 2..=steps.len())),
        });
        for step in &steps {
            if !self.repeat(step, &workspace)? {
                return Ok(false);
            }
        }
        self.oracle.lock().moved(steps.len());
        self.reroute(|route| route.home = workspace);
        let name = if steps.is_empty() {
            "replaced"
        } else {
            "moved to a copy"
        };
        self.say(None, name, format_args!("{kind:?} at v{}", self.head()));
        if kind == Move::Unrelated {
            self.push(None, self.unrelated_writes(self.scope())?)?;
        }
        Ok(true)
    }

    /// Does to a copy what was done to the original, which gives it the same versions and
    /// stamps under other checkpoints. Says whether the step came out the same.
    fn repeat(&self, step: &Step, workspace: &WorkspaceId) -> Checked<bool> {
        match step.clone() {
            Step::Pushed(mut request, head) => {
                request.scope.workspace = workspace.clone();
                let response = self.ask(async |provider| provider.push(request).await)?;
                Ok(response.head == head)
            }
            Step::Compacted(horizon) => {
                let report = CursorReport::new(Scope::new(workspace.clone()), "copy", horizon);
                self.ask(async |provider| provider.report_cursor(report).await)?;
                Ok(self.compact_in(workspace.clone(), true)? == Some(horizon))
            }
        }
    }

    /// What other people have written on their server, under the same keys. The log may
    /// be shorter or longer than the one that the devices know.
    fn unrelated_writes(&self, scope: Scope) -> Checked<PushRequest> {
        let most = self.server.info.limits.batch_ops.min(20);
        let keys =
            (0..self.draw(|rng| rng.usize(1..=most))).map(|_| self.draw(|rng| self.plan.key(rng)));
        let ops = keys.map(|key| self.foreign_put(&key));
        Ok(PushRequest::new(scope, ops.collect::<Result<_, _>>()?))
    }

    fn reroute(&self, change: impl FnOnce(&mut Route)) {
        let mut route = self.route.lock();
        change(&mut route);
        route.changes += 1;
        self.moved.notify_waiters();
    }
}
