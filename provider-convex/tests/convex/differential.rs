//! The functions are a second implementation of core's planner. These feed both the same.

use std::time::Duration;

use fastrand::Rng;
use synclane_convex::ConvexProvider;
use synclane_core::storage::Rules;
use synclane_core::*;

use crate::fixtures::*;
use crate::local::{self, LocalConvex};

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

#[tokio::test]
async fn random_batches_give_the_results_and_pages_of_the_rust_planner() {
    let fixed = std::env::var("SYNCLANE_SEED")
        .ok()
        .map(|seed| seed.parse().unwrap());
    let runs = std::env::var("SYNCLANE_RUNS").map_or(6, |runs| runs.parse().unwrap());
    for seed in (0..runs).map(|run| fixed.unwrap_or_else(|| fastrand::u64(..)).wrapping_add(run)) {
        println!("SYNCLANE_SEED={seed}");
        let pair = Pair::new().await;
        let mut dice = Dice {
            rng: Rng::with_seed(seed),
            sent: Vec::new(),
            head: 0,
        };
        for _ in 0..40 {
            let mut request = dice.batch(&pair.scope);
            dice.head = pair.push(request.clone()).await.head.get();
            dice.sent.append(&mut request.ops);
            pair.pull(dice.pull(&pair.scope)).await;
            if dice.chance(8) {
                let cursor = dice.rng.u64(..=dice.head);
                pair.compact(cursor, dice.chance(2)).await;
            }
        }
        pair.same_log().await;
    }
}

#[tokio::test]
async fn a_cascade_in_several_transactions_gives_the_log_of_the_rust_planner() {
    let pair = Pair::new().await;
    let message = |n| put("messages", &format!("m{n}"), r#"{"thread_id":"t"}"#);
    let reaction = |n| {
        put(
            "reactions",
            &format!("r{n}"),
            &format!(r#"{{"message_id":"m{n}"}}"#),
        )
    };
    // Large records make a cascade outgrow a transaction soonest.
    let text = "x".repeat(400_000);
    let large = |n| {
        put(
            "messages",
            &format!("m{n}"),
            &format!(r#"{{"thread_id":"t","text":"{text}"}}"#),
        )
    };
    let in_scope = |ops| PushRequest::new(pair.scope.clone(), ops);
    for first in (0..30).step_by(10) {
        pair.push(in_scope((first..first + 10).map(large).collect()))
            .await;
    }
    pair.push(in_scope(
        (30..40).map(message).chain((0..40).map(reaction)).collect(),
    ))
    .await;

    let revival = Operation::put("threads", "t", "{}".parse().unwrap(), stamp(3));
    let ops = vec![
        Operation::delete("threads", "t", stamp(2)),
        revival,
        message(99),
    ];
    assert_eq!(pair.push(in_scope(ops)).await.head.get(), 80 + 81 + 2);

    // What takes several transactions is no group.
    let from = || PullRequest::new(pair.scope.clone(), 80);
    let mut logs = [
        whole_log(&pair.memory, from()).await,
        whole_log(&pair.convex, from()).await,
    ];
    logs.iter_mut()
        .flatten()
        .for_each(|change| change.group = None);
    assert_eq!(logs[0], logs[1]);
}

struct Pair {
    memory: MemoryProvider,
    convex: ConvexProvider,
    scope: Scope,
    _local: Option<LocalConvex>,
}

impl Pair {
    async fn new() -> Self {
        let schema = synclane_conformance::schema();
        let (local, (url, key)) = match local::hosted() {
            Some(hosted) => (None, hosted),
            None => {
                let local = LocalConvex::start();
                let address = (local.url().into(), LocalConvex::KEY.into());
                (Some(local), address)
            }
        };
        let convex = builder(&url)
            .with_server_key(key)
            .with_schema(schema.clone())
            .build()
            .unwrap();
        let rules = Rules::new(schema)
            .unwrap()
            .with_limits(convex.info().await.unwrap().limits);
        Self {
            memory: MemoryProvider::with_rules(rules),
            convex,
            scope: Scope::new(WorkspaceId::random()),
            _local: local,
        }
    }

    async fn push(&self, request: PushRequest) -> PushResponse {
        let expected = self.memory.push(request.clone()).await.unwrap();
        let received = self.convex.push(request.clone()).await.unwrap();
        assert_eq!(expected, received, "for {request:#?}");
        received
    }

    async fn pull(&self, request: PullRequest) {
        let comparable = |mut page: Page| {
            page.changes = page.changes.into_iter().map(timeless).collect();
            // The nonces differ, but not the versions that they vouch for.
            let checkpoint = page.checkpoint.take();
            (
                page,
                checkpoint.map(|token| token.as_str().split('.').next().map(String::from)),
            )
        };
        let expected = comparable(self.memory.pull(request.clone()).await.unwrap());
        let received = comparable(self.convex.pull(request.clone()).await.unwrap());
        assert_eq!(expected, received, "for {request:?}");
    }

    async fn compact(&self, cursor: u64, expire_receipts: bool) {
        let mut policy = RetentionPolicy::default().with_retention(Duration::ZERO);
        if expire_receipts {
            policy.receipt_retention = Duration::ZERO;
        }
        let report = CursorReport::new(self.scope.clone(), "reader", cursor);
        self.memory.report_cursor(report.clone()).await.unwrap();
        self.convex.report_cursor(report).await.unwrap();
        let expected = self
            .memory
            .compact(&self.scope.workspace, &policy)
            .await
            .unwrap();
        assert_eq!(
            expected,
            self.convex
                .compact(&self.scope.workspace, &policy)
                .await
                .unwrap()
        );
    }

    async fn same_log(&self) {
        let all = || PullRequest::new(self.scope.clone(), 0);
        let expected = whole_log(&self.memory, all()).await;
        assert!(!expected.is_empty());
        assert_eq!(expected, whole_log(&self.convex, all()).await);
    }
}

struct Dice {
    rng: Rng,
    sent: Vec<Operation>,
    head: u64,
}

impl Dice {
    fn chance(&mut self, one_in: u8) -> bool {
        self.rng.u8(..one_in) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn scope(&mut self, whole: &Scope) -> Scope {
        match self.chance(6) {
            true => whole.clone().with_project(self.pick(&["p", "q"])),
            false => whole.clone(),
        }
    }

    fn batch(&mut self, whole: &Scope) -> PushRequest {
        let mut ops = Vec::new();
        for place in 0..self.rng.usize(1..12) {
            let mut op = match self.rng.u8(..12) {
                0 if !self.sent.is_empty() => self.sent[self.rng.usize(..self.sent.len())].clone(),
                1 if !ops.is_empty() => self.pick(&ops),
                _ => self.operation(place),
            };
            op.group = self
                .chance(3)
                .then(|| format!("g{}.{}", self.sent.len(), self.rng.u8(..2)).into());
            ops.push(op);
        }
        PushRequest::new(self.scope(whole), ops).with_user(self.chance(2).then(|| "ada".into()))
    }

    fn operation(&mut self, place: usize) -> Operation {
        let (table, key) = (self.pick(TABLES), self.pick(KEYS));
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
                    .chance(3)
                    .then(|| self.pick(&["a", "b", "😀", "parent_id"]).into());
                let patch = Patch::new(
                    (!self.chance(8)).then(|| self.payload()),
                    Vec::from_iter(unset),
                );
                Operation::patch(table, key, patch, stamp)
            }
        };
        use ConflictPolicy::*;
        op.on_conflict = self
            .chance(2)
            .then(|| self.pick(&[Lww, ServerWins, ClientWins, Manual]));
        op.base_version = self.chance(3).then(|| self.rng.u64(..=self.head).into());
        op.project = self.chance(12).then(|| "p".into());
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

    fn pull(&mut self, whole: &Scope) -> PullRequest {
        let tables: Vec<_> = (0..self.rng.u8(..3)).map(|_| self.pick(TABLES)).collect();
        PullRequest::new(self.scope(whole), self.rng.u64(..=self.head))
            .with_limit(self.rng.usize(..8))
            .with_latest_only(self.chance(3))
            .with_tables(tables)
    }
}
