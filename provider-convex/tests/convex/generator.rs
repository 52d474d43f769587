//! Random requests over few keys and awkward values, for the tables of the conformance suite.

use fastrand::Rng;
use synclane_core::*;

const TABLES: &[&str] = &[
    "notes",
    "settings",
    "threads",
    "messages",
    "reactions",
    "folders",
    "folders",
];
// The last two of each sort one way in UTF-8 and the other in UTF-16.
const KEYS: &[&str] = &["1", "a/b", "～", "😀"];
const HLCS: &[&str] = &["h1", "h2", "h～", "h😀"];
const NAMES: &[&str] = &[
    "a",
    "\\u0061",
    "b",
    "__proto__",
    "$\\u0000",
    "\\ud800",
    "～",
    "😀",
];
const REFERENCES: &[&str] = &["thread_id", "message_id", "folder_id", "parent_id"];
const VALUES: &[&str] = &[
    "1",
    "1.0",
    "-1e400",
    "9007199254740993",
    "null",
    r#""é\\""#,
    r#""\u00e9\\""#,
    r#""\"}]""#,
    r#"{"x":1,"y":[2, {}]}"#,
    r#"{ "y": [2,{}], "x": 1 }"#,
];

pub(crate) struct Generator {
    rng: Rng,
    sent: Vec<Operation>,
    applied: Vec<(RecordKey, Version)>,
    head: u64,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            sent: Vec::new(),
            applied: Vec::new(),
            head: 0,
        }
    }

    /// Lets later batches repeat these operations, and build on their versions.
    pub(crate) fn remember(&mut self, request: PushRequest, response: &PushResponse) {
        self.head = response.head.get();
        for (op, result) in request.ops.into_iter().zip(&response.results) {
            self.applied
                .extend(result.version.map(|version| (op.record_key(), version)));
            self.sent.push(op);
        }
    }

    pub(crate) fn cursor(&mut self) -> u64 {
        self.rng.u64(..=self.head)
    }

    pub(crate) fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn scope(&mut self, whole: &Scope) -> Scope {
        match self.one_in(6) {
            true => whole.clone().with_project(self.pick(&["p", "q"])),
            false => whole.clone(),
        }
    }

    pub(crate) fn batch(&mut self, whole: &Scope) -> PushRequest {
        let mut ops = Vec::new();
        for place in 0..self.rng.usize(1..12) {
            let mut op = match self.rng.u8(..12) {
                0 if !self.sent.is_empty() => self.sent[self.rng.usize(..self.sent.len())].clone(),
                1 if !ops.is_empty() => self.pick(&ops),
                _ => self.operation(place),
            };
            op.group = self
                .one_in(3)
                .then(|| format!("g{}.{}", self.sent.len(), self.rng.u8(..2)).into());
            ops.push(op);
        }
        PushRequest::new(self.scope(whole), ops).with_user(self.one_in(2).then(|| "ada".into()))
    }

    fn operation(&mut self, place: usize) -> Operation {
        let (table, key) = (self.pick(TABLES), self.pick(KEYS));
        // Half of all go to the record that was written last, so that writes meet.
        let last = self.applied.last().cloned().filter(|_| self.one_in(2));
        let RecordKey { table, key } =
            last.map_or_else(|| RecordKey::new(table, key), |(last, _)| last);
        let op_id = format!("{}-{}-{place}", self.rng.u8(..), self.sent.len());
        let clock = self.rng.u64(..4) + self.head / 12;
        let stamp = Stamp::new(
            self.pick(&["d1", "d2", "d3"]),
            op_id,
            self.pick(HLCS),
            clock,
        );
        let mut op = match self.rng.u8(..8) {
            0 => Operation::delete(table, key, stamp),
            1..=4 => Operation::put(table, key, self.payload(), stamp),
            _ => {
                let unset = self
                    .one_in(3)
                    .then(|| self.pick(&["a", "b", "😀", "parent_id"]).into());
                let patch = Patch::new(
                    (!self.one_in(8)).then(|| self.payload()),
                    Vec::from_iter(unset),
                );
                Operation::patch(table, key, patch, stamp)
            }
        };
        use ConflictPolicy::*;
        op.on_conflict = self
            .one_in(2)
            .then(|| self.pick(&[Lww, ServerWins, ClientWins, Manual]));
        // What decides a contest is whether the base is below, at or above a write of the record.
        let is_same = |(key, _): &&(RecordKey, Version)| *key == op.record_key();
        let mut bases: Vec<_> = self
            .applied
            .iter()
            .rev()
            .filter(is_same)
            .take(3)
            .map(|(_, version)| *version)
            .collect();
        bases.push(Version::ZERO);
        op.base_version = self.one_in(2).then(|| self.pick(&bases));
        op.project = self.one_in(12).then(|| "p".into());
        match self.rng.u8(..120) {
            0 => op.table = self.pick(&["unknown", "no table", ""]).into(),
            1 => op.key = self.pick(&["", "a\0", &"é".repeat(257)]).into(),
            2 => op.payload = self.pick(&[None, Some("[]".parse().unwrap())]),
            3 => op.stamp.clock = Stamp::MAX_CLOCK + self.rng.u64(..2),
            4 if !self.sent.is_empty() => op.stamp.op_id = self.sent[0].stamp.op_id.clone(),
            _ => {}
        }
        op
    }

    fn payload(&mut self) -> Payload {
        let mut members = Vec::new();
        for _ in 0..self.rng.u8(..4) {
            members.push(format!(r#""{}": {}"#, self.pick(NAMES), self.pick(VALUES)));
        }
        for field in REFERENCES {
            match self.rng.u8(..8) {
                0 => members.push(format!(r#""{field}":{}"#, self.pick(VALUES))),
                1..=3 => members.push(format!(r#""{field}":"{}""#, self.pick(KEYS))),
                _ => {}
            }
        }
        format!("{{{}}}", members.join(",")).parse().unwrap()
    }

    pub(crate) fn pull(&mut self, whole: &Scope) -> PullRequest {
        let tables: Vec<_> = (0..self.rng.u8(..3)).map(|_| self.pick(TABLES)).collect();
        PullRequest::new(self.scope(whole), self.cursor())
            .with_limit(self.rng.usize(..8))
            .with_latest_only(self.one_in(3))
            .with_tables(tables)
    }
}
