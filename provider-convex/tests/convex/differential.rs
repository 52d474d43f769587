//! The functions are a second implementation of core's planner. These tests send the same
//! requests to both, and compare the answers.

use std::collections::HashMap;
use std::time::Duration;

use synclane_convex::ConvexProvider;
use synclane_core::storage::Rules;
use synclane_core::*;

use crate::fixtures::*;
use crate::generator::Generator;
use crate::local::{self, LocalConvex};
use crate::realm_generator::{self, RealmGenerator, USERS};

/// The seeds to run. Each is printed as it is taken.
fn seeds(default_runs: u64) -> impl Iterator<Item = u64> {
    let fixed = std::env::var("SYNCLANE_SEED")
        .ok()
        .map(|seed| seed.parse().unwrap());
    let runs = std::env::var("SYNCLANE_RUNS").map_or(default_runs, |runs| runs.parse().unwrap());
    (0..runs)
        .map(move |run| fixed.unwrap_or_else(|| fastrand::u64(..)).wrapping_add(run))
        .inspect(|seed| println!("SYNCLANE_SEED={seed}"))
}

#[tokio::test]
async fn random_batches_give_the_results_and_pages_of_the_rust_planner() {
    for seed in seeds(10) {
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
async fn users_of_realms_get_the_results_and_pages_of_the_rust_planner() {
    for seed in seeds(6) {
        let mut pair = Pair::with_realms().await;
        if seed % 2 == 0 {
            pair.sign_users_in().await;
        }
        let mut generator = RealmGenerator::new(seed);
        let all = PullRequest::new(pair.scope.clone(), 0);
        for _ in 0..60 {
            pair.push(generator.batch(&pair.scope)).await;
            generator.learn(&whole_log(&pair.memory, all.clone()).await);
            for user in USERS {
                pair.pull(generator.pull(&pair.scope, user)).await;
            }
            let mut for_all = generator.pull(&pair.scope, "");
            (for_all.user, for_all.wants_audience) = (None, true);
            pair.pull(for_all).await;
            if generator.one_in(20) {
                pair.compact(generator.one_in(2)).await;
            }
        }
        pair.assert_same_log().await;

        let stores: [&dyn RuleStore; 2] = [&pair.memory, &pair.convex];
        for store in stores {
            store.reindex(&pair.scope.workspace).await.unwrap();
        }
        pair.assert_same_log().await;
        for _ in 0..10 {
            pair.push(generator.batch(&pair.scope)).await;
        }
        pair.assert_same_log().await;
    }
}

#[tokio::test]
async fn a_scan_from_far_behind_gives_the_pages_of_the_rust_reader() {
    for seed in seeds(1) {
        let (pair, mut generator) = (Pair::with_realms().await, RealmGenerator::new(seed));
        for _ in 0..80 {
            pair.push(generator.batch(&pair.scope)).await;
        }
        let channel = put("channels", "open", r#"{"public":true}"#);
        let ops = vec![channel, put("messages", "late", r#"{"channel":"open"}"#)];
        pair.push(PushRequest::new(pair.scope.clone(), ops)).await;
        generator.learn(&whole_log(&pair.memory, PullRequest::new(pair.scope.clone(), 0)).await);
        for first in [0, 550] {
            let hidden = |n| put("drafts", &format!("d{n}"), r#"{"user":"other"}"#);
            let ops = (first..first + 550).map(hidden).collect();
            pair.push(PushRequest::new(pair.scope.clone(), ops)).await;
        }
        for user in USERS.iter().cycle().take(30) {
            let scan = generator.pull(&pair.scope, user).with_latest_only(true);
            pair.pull(scan).await;
        }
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
    /// The users who call Convex themselves. The others call through `convex`, as a gateway does.
    devices: HashMap<UserId, ConvexProvider>,
    scope: Scope,
    local: Option<LocalConvex>,
}

/// By what right a gateway calls for `user`. Only Ada owns the workspace.
fn authority_of(user: Option<&UserId>) -> Authority {
    match user.map(UserId::as_str) {
        Some("ada") => Authority::Member(Role::Owner),
        Some(_) => Authority::Member(Role::Editor),
        None => Authority::Server,
    }
}

impl Pair {
    async fn new() -> Self {
        Self::start(synclane_conformance::schema(), local::hosted()).await
    }

    /// Access rules hold for a whole deployment, so this always uses the local server.
    async fn with_realms() -> Self {
        Self::start(realm_generator::schema(), None).await
    }

    async fn start(schema: Schema, hosted: Option<(String, String)>) -> Self {
        let (local, (url, key)) = match hosted {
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
            devices: HashMap::new(),
            local,
        }
    }

    async fn sign_users_in(&mut self) {
        let local = self.local.as_ref().unwrap();
        for user in USERS.iter().copied().map(UserId::from) {
            if let Authority::Member(role) = authority_of(Some(&user)) {
                let added = self.convex.set_member(&self.scope.workspace, &user, role);
                added.await.unwrap();
            }
            let login = Login::with(Some(local.token(user.as_str(), 3600)));
            self.devices.insert(user, device(local, login));
        }
    }

    fn convex_for(&self, user: Option<&UserId>) -> &ConvexProvider {
        (user.and_then(|user| self.devices.get(user))).unwrap_or(&self.convex)
    }

    async fn push(&self, mut request: PushRequest) -> PushResponse {
        request.authority = authority_of(request.user.as_ref());
        let convex = self.convex_for(request.user.as_ref());
        let expected = self.memory.push(request.clone()).await.unwrap();
        let received = convex.push(request.clone()).await.unwrap();
        assert_eq!(expected, received, "for {request:#?}");
        received
    }

    async fn pull(&self, mut request: PullRequest) {
        request.authority = authority_of(request.user.as_ref());
        let convex = self.convex_for(request.user.as_ref());
        let comparable = |mut page: Page| {
            let backfilled = page
                .realms
                .iter_mut()
                .flat_map(|realms| &mut realms.records);
            for change in page.changes.iter_mut().chain(backfilled) {
                change.committed_at = None;
            }
            // Only a provider that authenticates tells the role.
            page.role = None;
            // The nonces differ, but not the versions in the checkpoints.
            let checkpoint = page.checkpoint.take();
            (
                page,
                checkpoint.map(|token| token.as_str().split('.').next().map(String::from)),
            )
        };
        let expected = comparable(self.memory.pull(request.clone()).await.unwrap());
        let received = comparable(convex.pull(request.clone()).await.unwrap());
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
