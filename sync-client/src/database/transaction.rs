//! Transactions: those around one operation, and those that the application holds open.

use synclane_core::{Hlc, RecordKey, Result};

use super::capture::{self, Captured, Group};
use super::overlay;
use super::writer::Writer;
use crate::model::options::WriteOptions;
use crate::rules::write::Edit;

/// Runs `job` in a transaction of its own.
pub(crate) fn run<T>(w: &mut Writer, job: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
    let result = w.begin().and_then(|()| job(w));
    result
        .and_then(|value| commit(w).map(|()| value))
        .inspect_err(|_| w.roll_back())
}

fn commit(w: &mut Writer) -> Result<()> {
    overlay::refresh(w)?;
    w.commit()
}

/// A transaction that the application adds to, one step at a time.
#[derive(Default)]
pub(crate) struct OpenTransaction {
    /// Whether the server is to commit its writes together too.
    is_group: bool,
    has_begun: bool,
    group: Group,
    captured: Vec<Captured>,
    /// Where there is only one connection, a read rolls the transaction back so that it
    /// need not wait. These steps are then done again.
    steps: Vec<Step>,
}

enum Step {
    Write(RecordKey, Edit, WriteOptions),
    SortKey,
}

impl OpenTransaction {
    pub(crate) fn new(is_group: bool) -> Self {
        Self {
            is_group,
            ..Self::default()
        }
    }

    /// Begins, or takes up where the transaction was. It must be called before each step.
    pub(crate) fn resume(&mut self, w: &mut Writer) -> Result<()> {
        if self.has_begun && w.db.is_in_transaction() {
            return Ok(());
        }
        let steps = std::mem::replace(
            self,
            Self {
                has_begun: true,
                ..Self::new(self.is_group)
            },
        )
        .steps;
        w.begin()?;
        steps.into_iter().try_for_each(|step| match step {
            Step::Write(key, edit, options) => self.write(w, key, edit, &options),
            Step::SortKey => self.sort_key(w).map(drop),
        })
    }

    pub(crate) fn write(
        &mut self,
        w: &mut Writer,
        key: RecordKey,
        edit: Edit,
        options: &WriteOptions,
    ) -> Result<()> {
        let step = w
            .config
            .is_exclusive
            .then(|| Step::Write(key.clone(), edit.clone(), options.clone()));
        let group = self.is_group.then_some(&mut self.group);
        self.captured
            .extend(capture::capture(w, key, edit, options, group)?);
        self.steps.extend(step);
        Ok(())
    }

    pub(crate) fn sort_key(&mut self, w: &mut Writer) -> Result<Hlc> {
        self.steps
            .extend(w.config.is_exclusive.then_some(Step::SortKey));
        w.next_sort_key()
    }

    pub(crate) fn commit(&mut self, w: &mut Writer) -> Result<Vec<Captured>> {
        self.group.finish(w)?;
        commit(w)?;
        let mut captured = std::mem::take(self).captured;
        captured.sort_unstable();
        captured.dedup();
        Ok(captured)
    }

    /// Whether dropping it leaves something to roll back.
    pub(crate) fn has_begun(&self) -> bool {
        self.has_begun
    }
}
