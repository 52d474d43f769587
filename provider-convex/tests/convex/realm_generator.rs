//! Random writes and pulls by a few users, over few keys, for a schema with every access rule.

use fastrand::Rng;
use serde_json::{Value, json};
use synclane_core::*;

pub(crate) const USERS: &[&str] = &["ada", "bob", "7"];
const KEYS: &[&str] = &["1", "b", "😀"];

const SCHEMA: &str = r#"
[tables]
countries = { write = "owner" }
prices = { write = "none" }
posts = { author = "user", read_only = ["score"] }
drafts = { realm.user = "user", references.list = "lists" }
notes = { realm.parent = "draft", references.draft = "drafts" }
todos = { realm.parent = "list", references = { list = "lists", todo = "todos" } }
comments = { realm.parent = "todo", references.todo = "todos", author = "user" }
messages = { realm.parent = "channel", references.channel = "channels" }
replies = { realm.parent = "message", references.message = "messages", write = "owner" }

[tables.lists]
realm = "own"
grants = [{ user = "user", role = "owner" }, { members_if = "public", role_field = "role" }]

[tables.members]
realm.parent = "list"
references.list = "lists"
grants = [{ user = "user", role_field = "role" }]

[tables.assignees]
realm.parent = "todo"
references.todo = "todos"
grants = [{ user = "user", role_field = "role", roles = { viewer = "editor", lead = "owner" } }]

[tables.channels]
realm = "own"
on_demand = true
grants = [{ user = "user", role = "owner" }, { members_if = "public", role = "editor" }]
"#;

/// The tables, each as often as it is to be written, with the fields that matter to it.
const TABLES: &[(&str, &[&str], usize)] = &[
    ("countries", &[], 1),
    ("prices", &[], 1),
    ("posts", &["user", "score"], 2),
    ("drafts", &["user", "list"], 2),
    ("notes", &["draft"], 2),
    ("todos", &["list", "todo"], 7),
    ("comments", &["todo", "user"], 3),
    ("messages", &["channel"], 3),
    ("replies", &["message"], 2),
    ("lists", &["user", "public", "role"], 5),
    ("members", &["list", "user", "role"], 6),
    ("assignees", &["todo", "user", "role"], 2),
    ("channels", &["user", "public"], 2),
];

pub(crate) fn schema() -> Schema {
    Schema::from_toml(SCHEMA).unwrap()
}

pub(crate) struct RealmGenerator {
    rng: Rng,
    sent: Vec<Operation>,
    /// The realms that server code has seen in the log.
    realms: Vec<RealmId>,
    head: u64,
}

impl RealmGenerator {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            sent: Vec::new(),
            realms: vec![RealmId::workspace(), RealmId::nowhere()],
            head: 0,
        }
    }

    /// Lets later pulls name the realms and the versions of `log`.
    pub(crate) fn learn(&mut self, log: &[Change]) {
        self.head = log.last().map_or(self.head, |last| last.version.get());
        for realm in log.iter().filter_map(|change| change.realm.as_ref()) {
            if !self.realms.contains(realm) {
                self.realms.push(realm.clone());
            }
        }
    }

    pub(crate) fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// A batch of a user, or now and then of server code.
    pub(crate) fn batch(&mut self, scope: &Scope) -> PushRequest {
        let user = (!self.one_in(5)).then(|| self.pick(USERS));
        let (first, is_group) = (self.sent.len(), self.one_in(3));
        if is_group && self.one_in(3) {
            self.start_list(user.unwrap_or("ada"));
        } else {
            for _ in 0..self.rng.usize(1..if is_group { 4 } else { 10 }) {
                let op = match self.one_in(15) && first > 0 {
                    true => self.sent[self.rng.usize(..first)].clone(),
                    false => self.operation(user.unwrap_or("ada")),
                };
                self.sent.push(op);
            }
        }
        for op in &mut self.sent[first..] {
            op.group = is_group.then(|| format!("g{first}").into());
        }
        PushRequest::new(scope.clone(), self.sent[first..].to_vec())
            .with_user(user.map(UserId::from))
    }

    /// Adds a list that gives no role by itself, and then the record that gives `user` theirs.
    fn start_list(&mut self, user: &str) {
        let list = format!("list{}", self.sent.len());
        let member = json!({ "list": list, "user": user, "role": "owner" });
        for (table, record) in [("lists", json!({})), ("members", member)] {
            let stamp = Stamp::new("d1", format!("{table}-{list}"), "0", 0);
            let payload = Payload::encode(&record).unwrap();
            self.sent
                .push(Operation::put(table, list.as_str(), payload, stamp));
        }
    }

    fn operation(&mut self, user: &str) -> Operation {
        let weighted = |&(name, fields, weight)| std::iter::repeat_n((name, fields), weight);
        let (table, fields) = self.pick(&Vec::from_iter(TABLES.iter().flat_map(weighted)));
        let (key, count) = (self.pick(KEYS), self.sent.len());
        let clock = count as u64 / 16 + self.rng.u64(..3);
        let hlc = format!("{:05}", count + self.rng.usize(..40));
        let stamp = Stamp::new(self.pick(&["d1", "d2"]), format!("é{count}"), hlc, clock);

        let kind = self.rng.u8(..12);
        let mut record = serde_json::Map::new();
        for &field in fields.iter().chain(&["text"]) {
            // A put has nearly all of the table's fields, and a patch has a few.
            let is_rare = field == "score" || (table, field) == ("todos", "todo");
            if (kind < 8 && !is_rare && !self.one_in(20))
                || self.one_in(if is_rare { 8 } else { 3 })
            {
                record.insert(field.into(), self.value(table, field, user));
            }
        }
        let payload = Payload::encode(&record).unwrap();
        let mut op = match kind {
            0 => Operation::delete(table, key, stamp),
            1..8 => Operation::put(table, key, payload, stamp),
            _ => Operation::patch(table, key, Patch::new(Some(payload), Vec::new()), stamp),
        };
        if op.kind == OperationKind::Patch && self.one_in(3) {
            let one: Payload = "1".parse().unwrap();
            let (field, delta) = match self.rng.u8(..4) {
                0 => (
                    self.pick(&["score", "user", "role", "list"]),
                    Delta::counter(one),
                ),
                1 => ("tags", Delta::set(Vec::new(), vec![one])),
                _ => ("tags", Delta::set(vec![one], Vec::new())),
            };
            op.deltas.insert(field.into(), delta);
        }
        use ConflictPolicy::*;
        op.on_conflict = (self.one_in(4)).then(|| self.pick(&[ServerWins, ClientWins, Manual]));
        op.base_version = self.one_in(4).then(|| self.cursor().into());
        op.seen_version = self.one_in(2).then(|| self.cursor().into());
        op
    }

    fn value(&mut self, table: &str, field: &str, user: &str) -> Value {
        match field {
            _ if self.one_in(30) => self.pick(&[json!(null), json!(1), json!(7), json!("")]),
            "user" if matches!(table, "members" | "assignees") || self.one_in(5) => {
                self.pick(USERS).into()
            }
            "user" => user.into(),
            "public" => self.one_in(3).into(),
            "role" => (self.pick(&["viewer", "editor", "editor", "owner", "lead"])).into(),
            "text" | "score" => self.rng.u8(..3).into(),
            _ => self.pick(KEYS).into(),
        }
    }

    /// Half of all cursors are near the head.
    fn cursor(&mut self) -> u64 {
        match self.one_in(2) {
            true => self.head.saturating_sub(self.rng.u64(..8)),
            false => self.rng.u64(..=self.head),
        }
    }

    pub(crate) fn pull(&mut self, scope: &Scope, user: &str) -> PullRequest {
        let (mut asked, known) = (RealmRequest::default(), self.realms.clone());
        asked.subscribed = known.iter().filter(|_| self.one_in(2)).cloned().collect();
        for _ in 0..self.rng.u8(..6) {
            let after = if self.one_in(3) { self.cursor() } else { 0 };
            asked
                .backfill
                .push(Backfill::new(self.pick(&known), after.into()));
        }
        asked.probe = self.one_in(20);
        let limit = self.pick(&[1, 3, 1000, 1000]);
        let mut request = PullRequest::new(scope.clone(), self.cursor())
            .with_limit(limit)
            .with_latest_only(self.one_in(3))
            .with_tables(self.one_in(8).then_some("todos"))
            .with_user(Some(user.into()));
        request.realms = Some(asked);
        request
    }
}
