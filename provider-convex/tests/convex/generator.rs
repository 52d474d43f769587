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
const NAMES: &[&str] = &["a", "b", "__proto__", "$\\u0000", "\\ud800", "～", "😀"];
/// Pairs of spellings of one member name.
const REPEATS: &[(&str, &str)] = &[("r", "r"), ("r", "\\u0072"), ("😃", "\\ud83d\\ude03")];
/// Every user stamps with every device id, so ids are often borrowed.
const DEVICES: &[&str] = &["d1", "d2", "d3"];
const USERS: &[Option<&str>] = &[None, Some("ada"), Some("ada"), Some("bob")];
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

/// Some of these have as many digits as a counter holds, or more.
const AMOUNTS: &[&str] = &[
    "1",
    "-1",
    "0.10",
    "-25E-3",
    "1e+2",
    "-0.0",
    "9007199254740993",
    "1e-38",
    "1e-39",
    "0e39",
    "18e36",
    "99999999999999999999999999999999999999",
    "-9000000000000000000000000000000000000.5",
    r#""1""#,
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
        if self.one_in(4) {
            ops.extend(self.move_and_delete(ops.len()));
        }
        if self.one_in(2) {
            ops.extend(self.concurrent_deltas(ops.len()));
        }
        PushRequest::new(self.scope(whole), ops).with_user(self.user())
    }

    pub(crate) fn user(&mut self) -> Option<UserId> {
        self.pick(USERS).map(UserId::from)
    }

    /// A thread with a message and a reaction, and then a group that deletes the thread and
    /// moves one of the other two away. The move often loses.
    fn move_and_delete(&mut self, place: usize) -> Vec<Operation> {
        let (key, other) = (self.pick(KEYS), self.pick(KEYS));
        let mut ops = Vec::from_iter((place..place + 5).map(|place| self.operation(place)));
        let children = [("messages", "thread_id"), ("reactions", "message_id")];
        let under = |field: &str, parent: &str| -> Payload {
            format!(r#"{{"{field}":"{parent}"}}"#).parse().unwrap()
        };
        for (op, (table, field)) in ops
            .iter_mut()
            .zip([("threads", "a"), children[0], children[1]])
        {
            *op = Operation::put(table, key, under(field, key), op.stamp.clone())
                .with_policy(ConflictPolicy::ClientWins);
        }

        let ((table, field), stamp) = (self.pick(&children), ops[3].stamp.clone());
        let mut moving = match self.rng.u8(..3) {
            0 => Operation::put(table, key, under(field, other), stamp),
            1 => Operation::patch(
                table,
                key,
                Patch::new(Some(under(field, other)), Vec::new()),
                stamp,
            ),
            _ => Operation::patch(
                table,
                key,
                Patch::new(Some(under("b", other)), vec![field.into()]),
                stamp,
            ),
        };
        moving.on_conflict = ops[3].on_conflict;
        let mut delete = Operation::delete("threads", key, ops[4].stamp.clone())
            .with_policy(ConflictPolicy::ClientWins);
        delete.seen_version = ops[4].seen_version;

        let group = format!("g{}.move", self.sent.len());
        ops.splice(
            3..,
            [moving, delete].map(|op| op.with_group(group.as_str())),
        );
        self.rng.shuffle(&mut ops[3..]);
        ops
    }

    /// A record, and patches of its counter and its set by devices that saw few of each other's.
    fn concurrent_deltas(&mut self, place: usize) -> Vec<Operation> {
        let mut ops = Vec::from_iter((place..place + 6).map(|place| self.operation(place)));
        let (table, key) = (self.pick(&["notes", "settings"]), self.pick(KEYS));
        for (at, op) in ops.iter_mut().enumerate() {
            let stamp = op.stamp.clone();
            if at == 0 {
                *op = Operation::put(table, key, self.payload(), stamp);
                continue;
            }
            let plain = self.one_in(3).then(|| self.payload());
            let mut patch = Operation::patch(table, key, Patch::new(plain, Vec::new()), stamp);
            patch.on_conflict = op.on_conflict;
            patch.base_version = Some((self.head + self.rng.u64(..8)).into());
            self.add_deltas(&mut patch);
            *op = patch;
        }
        ops
    }

    /// Most deltas go to the counter `n` or the set `s`. The others meet plain values.
    fn add_deltas(&mut self, op: &mut Operation) {
        for _ in 0..self.rng.u8(..3) {
            let (field, mut delta) = match self.one_in(3) {
                true => ("n", Delta::counter(self.pick(AMOUNTS).parse().unwrap())),
                false => ("s", Delta::set(self.elements(), self.elements())),
            };
            if self.one_in(40) {
                delta.add = Some("1".parse().unwrap());
            }
            let field = match self.one_in(8) {
                true => self.pick(&["a", "__proto__", "～", "😀", "n", "s", "thread_id"]),
                false => field,
            };
            op.deltas.insert(field.into(), delta);
        }
        if self.one_in(3) {
            op.overrides = vec![self.pick(&["a", "b", "😀"]).into(), "～".into()];
        }
        if self.one_in(15) {
            op.unset.push(self.pick(&["n", "s"]).into());
        }
    }

    /// A large value makes a record forget who edited its sets.
    fn elements(&mut self) -> Vec<Payload> {
        let element = |_| match self.one_in(30) {
            true => format!(r#""{}""#, "é".repeat(self.rng.usize(3900..4100))),
            false => self.pick(VALUES).into(),
        };
        let texts = (0..3).map(element).collect::<Vec<_>>();
        let some = texts.iter().take(self.rng.usize(..3));
        some.map(|text| text.parse().unwrap()).collect()
    }

    /// An `hlc` for the highest clock. There the server raises it, in a way that depends on
    /// its length and on how it ends.
    fn high_hlc(&mut self) -> String {
        let (character, bytes) = (
            self.pick(&['z', 'é', '\u{d7ff}', '\u{ffff}', char::MAX]),
            self.pick(&[0, 240, 243, 256]),
        );
        let stem = character.to_string().repeat(bytes / character.len_utf8());
        match bytes {
            256 => stem,
            _ => stem + self.pick(&["~", "\n~00000000009", "~000000000009", "~999999999999"]),
        }
    }

    fn operation(&mut self, place: usize) -> Operation {
        let (table, key) = (self.pick(TABLES), self.pick(KEYS));
        // Half of all go to the record that was written last, so that writes meet.
        let last = self.applied.last().cloned().filter(|_| self.one_in(2));
        let RecordKey { table, key } =
            last.map_or_else(|| RecordKey::new(table, key), |(last, _)| last);
        let op_id = format!("{}-{}-{place}", self.rng.u8(..), self.sent.len());
        let clock = self.rng.u64(..4) + self.head / 12;
        let stamp = Stamp::new(self.pick(DEVICES), op_id, self.pick(HLCS), clock);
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
        let odds_of_deltas = if op.kind == OperationKind::Patch {
            2
        } else {
            60
        };
        if self.one_in(odds_of_deltas) {
            self.add_deltas(&mut op);
        }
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
        op.seen_version = self.one_in(2).then(|| self.cursor().into());
        if self.one_in(25) {
            op.stamp.clock = Stamp::MAX_CLOCK - self.rng.u64(..2);
            op.stamp.hlc = self.high_hlc().into();
        }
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
        let mut names = NAMES.to_vec();
        names[0] = self.pick(&["a", "\\u0061"]);
        self.rng.shuffle(&mut names);
        for name in &names[..self.rng.usize(..4)] {
            members.push(format!(r#""{name}": {}"#, self.pick(VALUES)));
        }
        if self.one_in(40) {
            let (first, second) = self.pick(REPEATS);
            let repeat = format!(r#""{first}":{},"{second}" :1"#, self.pick(VALUES));
            members.push(self.pick(&[format!(r#""deep":[{{{repeat}}}]"#), repeat]));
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
