//! The functions are a second implementation of core's planner. These tests send the same
//! requests to both, and compare the answers.

use std::time::Duration;

use synclane_convex::ConvexProvider;
use synclane_core::storage::Rules;
use synclane_core::*;

use crate::fixtures::*;
use crate::generator::Generator;
use crate::local::{self, LocalConvex};

#[tokio::test]
async fn random_batches_give_the_results_and_pages_of_the_rust_planner() {
    let fixed = std::env::var("SYNCLANE_SEED")
        .ok()
        .map(|seed| seed.parse().unwrap());
    let runs = std::env::var("SYNCLANE_RUNS").map_or(10, |runs| runs.parse().unwrap());
    for seed in (0..runs).map(|run| fixed.unwrap_or_else(|| fastrand::u64(..)).wrapping_add(run)) {
        println!("SYNCLANE_SEED={seed}");
        let pair = Pair::new().await;
        let mut generator = Generator::new(seed);
        for _ in 0..40 {
            let request = generator.batch(&pair.scope);
            let response = pair.push(request.clone()).await;
            generator.remember(request, &response);
            pair.pull(generator.pull(&pair.scope)).await;
            if generator.one_in(8) {
                pair.report(generator.user(), generator.cursor()).await;
            }
            if let Some(user) = generator.user().filter(|_| generator.one_in(8)) {
                pair.set_membership(&user, generator.one_in(2)).await;
            }
            if generator.one_in(8) {
                pair.compact(generator.one_in(2)).await;
            }
        }
        pair.assert_same_log().await;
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

    // A cascade that takes several transactions is not logged as a group.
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
            page.changes = page.changes.into_iter().map(without_commit_time).collect();
            // The nonces differ, but not the versions in the checkpoints.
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

    async fn report(&self, user: Option<UserId>, cursor: u64) {
        let device = format!("device of {user:?}");
        let mut report = CursorReport::new(self.scope.clone(), device, cursor);
        report.user = user;
        self.memory.report_cursor(report.clone()).await.unwrap();
        self.convex.report_cursor(report).await.unwrap();
    }

    async fn set_membership(&self, user: &UserId, is_member: bool) {
        let workspace = &self.scope.workspace;
        for members in [&self.memory as &dyn Membership, &self.convex] {
            if is_member {
                members
                    .set_member(workspace, user, Role::Viewer)
                    .await
                    .unwrap();
            } else {
                members.remove_member(workspace, user).await.unwrap();
            }
        }
    }

    async fn compact(&self, expire_receipts: bool) {
        let mut policy = RetentionPolicy::default().with_retention(Duration::ZERO);
        if expire_receipts {
            policy.receipt_retention = Duration::ZERO;
        }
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

    async fn assert_same_log(&self) {
        let all = || PullRequest::new(self.scope.clone(), 0);
        let expected = whole_log(&self.memory, all()).await;
        assert!(!expected.is_empty());
        assert_eq!(expected, whole_log(&self.convex, all()).await);
    }
}
