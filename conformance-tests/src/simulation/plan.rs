//! What a run is made of. Each seed leaves some troubles out, because one that is
//! always there hides the bugs that need its absence.

use fastrand::Rng;
use synclane_core::{Capability, ConflictPolicy, ProjectId, ProviderInfo, RecordKey};

use ConflictPolicy::{ClientWins, Lww, Manual, ServerWins};

/// The references of the suite's schema: table, field, parent table.
pub(super) const REFERENCES: [(&str, &str, &str); 4] = [
    ("messages", "thread_id", "threads"),
    ("reactions", "message_id", "messages"),
    ("reactions", "folder_id", "folders"),
    ("folders", "parent_id", "folders"),
];

pub(super) const PROJECT: &str = "p";

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) devices: usize,
    pub(super) tables: &'static [&'static str],
    pub(super) keys: u8,
    pub(super) policies: &'static [ConflictPolicy],
    /// The share of calls that go wrong.
    pub(super) faults: f64,
    pub(super) page_changes: usize,
    pub(super) batch_ops: usize,
    pub(super) max_attempts: u32,
    pub(super) crashes: bool,
    pub(super) skews: bool,
    pub(super) refuses: bool,
    pub(super) filters: bool,
    pub(super) compacts: bool,
    pub(super) restores: bool,
}

impl Plan {
    pub(super) fn draw(rng: &mut Rng, provider: &ProviderInfo) -> Self {
        const TABLES: [&[&str]; 6] = [
            &["notes"],
            &["notes", "tasks"],
            &["notes", "settings"],
            &["folders"],
            &["notes", "threads", "messages"],
            &["threads", "messages", "reactions", "folders"],
        ];
        const POLICIES: [&[ConflictPolicy]; 4] = [
            &[],
            &[Manual],
            &[Lww, ServerWins, ClientWins],
            &[Lww, ServerWins, ClientWins, Manual],
        ];
        let has = |capability| provider.has(capability);
        let usable = match (has(Capability::Patch), has(Capability::Cascade)) {
            (false, _) => 2,
            (true, false) => 3,
            (true, true) => TABLES.len(),
        };
        Self {
            devices: rng.usize(2..=3),
            tables: pick(rng, &TABLES[..usable]),
            keys: rng.u8(2..=3),
            policies: pick(rng, &POLICIES[..if usable == 2 { 1 } else { 4 }]),
            faults: pick(rng, &[0.0, 0.1, 0.2, 0.4]),
            page_changes: pick(rng, &[1, 3, 1000]),
            batch_ops: pick(rng, &[3, 1000]),
            max_attempts: pick(rng, &[1, 4]),
            crashes: rng.bool(),
            skews: rng.bool(),
            refuses: rng.u8(..3) == 0,
            filters: rng.u8(..3) == 0,
            compacts: rng.bool() && has(Capability::Retention),
            restores: rng.u8(..3) == 0 && has(Capability::HistoryCheck),
        }
    }

    pub(super) fn key(&self, rng: &mut Rng) -> RecordKey {
        RecordKey::new(pick(rng, self.tables), rng.u8(..self.keys).to_string())
    }
}

/// A project is fixed for the life of a key, so here it follows from the key.
pub(super) fn project_of(key: &RecordKey) -> Option<ProjectId> {
    (key.table == "notes" && key.key == "0").then(|| PROJECT.into())
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
