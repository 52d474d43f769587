//! Providers that are right pass, and what they lack is skipped with its reason.

use std::collections::BTreeSet;
use std::time::Duration;

use synclane_conformance::{Harness, Outcome, Report};
use synclane_core::storage::Rules;
use synclane_core::*;

use crate::faulty::{Bug, Faulty, capabilities};
use crate::leaky::{Leak, Leaky};
use crate::simulation::plain::Plain;

/// The reasons for the skips of a run that succeeded.
fn skips(report: &Report) -> BTreeSet<&str> {
    assert!(report.is_success(), "{report}");
    let reasons = report.cases.iter().filter_map(|case| match &case.outcome {
        Outcome::Skipped { reason } => Some(reason.as_str()),
        _ => None,
    });
    reasons.collect()
}

fn passed(report: &Report) -> Vec<&str> {
    let passed = report
        .cases
        .iter()
        .filter(|case| case.outcome == Outcome::Passed);
    let mut ids: Vec<_> = passed.map(|case| case.guarantee.id).collect();
    ids.dedup();
    ids
}

#[tokio::test(start_paused = true)]
async fn a_provider_with_tight_limits_passes_every_case_that_they_allow() {
    assert_eq!(
        skips(&Faulty::harness(Bug::Sound).run().await),
        BTreeSet::from([
            // No batch within these limits can reach the bounds on a push.
            "the provider's limits are too far from the defaults",
            "the provider does not declare `realms`",
        ])
    );
}

#[tokio::test(start_paused = true)]
async fn the_model_agrees_with_the_core_on_many_seeds() {
    for seed in 0..12 {
        let report = Faulty::harness(Bug::Sound)
            .with_filter("random_batches")
            .with_seed(seed)
            .run()
            .await;
        assert_eq!(report.tally().passed, 3, "{report}");
    }
}

#[tokio::test(start_paused = true)]
async fn realms_pass_under_tight_limits() {
    for guarantee in ["p17", "p18", "p19"] {
        let report = Leaky::harness(Leak::Sound)
            .with_filter(guarantee)
            .with_small_workloads()
            .run()
            .await;
        let is_lacking = |reason: &&str| reason.starts_with("the harness");
        assert!(skips(&report).iter().all(is_lacking), "{report}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_model_of_realms_agrees_with_the_core_on_many_seeds() {
    for seed in 0..12 {
        let harness =
            Harness::new(async |schema| Ok(MemoryProvider::with_rules(Rules::new(schema)?)));
        let report = harness
            .with_filter("random_histories")
            .with_seed(seed)
            .run()
            .await;
        assert_eq!(report.tally().passed, 1, "{report}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_provider_without_realms_is_never_handed_a_schema_with_them() {
    let harness = Harness::new(async |schema: Schema| {
        assert!(!schema.has_access_rules());
        Ok(Minimal(MemoryProvider::new()))
    });
    let reason = "the provider does not declare `realms`".into();
    let outcome = crate::outcome(harness, "a_grant_shows_no_history").await;
    assert_eq!(outcome, Outcome::Skipped { reason });
}

/// Only the two methods that must be written.
struct Minimal(MemoryProvider);

#[async_trait]
impl SyncProvider for Minimal {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.0.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let mut page = self.0.pull(request.with_latest_only(false)).await?;
        (page.horizon, page.checkpoint) = (None, None);
        Ok(page)
    }
}

#[tokio::test(start_paused = true)]
async fn push_and_pull_alone_pass_what_every_provider_guarantees() {
    let harness = Harness::new(async |_| Ok(Minimal(MemoryProvider::new())));
    let report = harness.with_small_workloads().run().await;
    assert_eq!(
        passed(&report),
        Vec::from_iter((1..=11).map(|n| format!("P{n}")))
    );
    let mut expected = BTreeSet::from_iter(
        capabilities()
            .iter()
            .map(|c| format!("the provider does not declare `{c}`")),
    );
    expected.extend(
        [
            "the harness asks for small workloads",
            "the harness does not offer a restart",
            "the harness does not offer a second connection",
            "the provider does not declare `realms`",
            "the provider keeps no members",
        ]
        .map(String::from),
    );
    assert_eq!(Vec::from_iter(skips(&report)), Vec::from_iter(expected));
}

#[tokio::test(start_paused = true)]
async fn a_server_of_the_base_protocol_passes_what_that_protocol_can_show() {
    let server = Plain {
        is_unchecked: true,
        ..Plain::default()
    };
    let report = Harness::from_running(server).run().await;
    assert!(skips(&report).contains("the server has only the base protocol"));
    assert_eq!(
        passed(&report),
        Vec::from_iter((1..=10).map(|n| format!("P{n}")))
    );
}

#[tokio::test(start_paused = true)]
async fn cascades_are_skipped_only_on_a_server_without_the_schema() {
    let run = async |schema| {
        let server = MemoryProvider::with_rules(Rules::new(schema).unwrap());
        Harness::from_running(server)
            .with_filter("p14_cascade::a_c")
            .run()
            .await
    };
    assert_eq!(
        skips(&run(synclane_conformance::schema()).await),
        BTreeSet::new()
    );

    let reason = "the server does not enforce the suite's schema".to_string();
    let outcomes: Vec<_> = run(Schema::new())
        .await
        .cases
        .into_iter()
        .map(|case| case.outcome)
        .collect();
    assert_eq!(outcomes, vec![Outcome::Skipped { reason }; 7]);
}

#[tokio::test(start_paused = true)]
async fn a_server_with_its_own_table_names_passes_once_they_are_given() {
    // Two of these names are also the suite's, for other tables.
    let names = ["messages", "notes", "kv"];
    let harness = || {
        let add = |schema: Schema, name| schema.with_table(name, Table::new());
        let rules = Rules::new(names.into_iter().fold(Schema::new(), add)).unwrap();
        Harness::from_running(MemoryProvider::with_rules(rules)).with_small_workloads()
    };
    assert!(!harness().with_filter("p09").run().await.is_success());

    let too_few = "the case needs more table names than were given";
    let report = harness().with_tables(names).run().await;
    assert!(skips(&report).contains("the server allows only certain table names"));
    assert!(!skips(&report).contains(too_few));

    let report = harness().with_tables(["kv"]).run().await;
    assert!(skips(&report).contains(too_few));
}

/// A server that keeps a day of history, whatever it is asked.
#[derive(Default)]
struct Retaining(MemoryProvider);

#[async_trait]
impl SyncProvider for Retaining {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.0.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.0.pull(request).await
    }

    async fn info(&self) -> Result<ProviderInfo> {
        Ok(
            ProviderInfo::new("retaining", Mode::Gateway)
                .with_capabilities([Capability::Retention]),
        )
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        Some(self)
    }
}

#[async_trait]
impl Compaction for Retaining {
    async fn workspaces(&self) -> Result<Vec<WorkspaceId>> {
        Err(Error::new(ErrorKind::Unsupported, "no such route"))
    }

    async fn compact(&self, id: &WorkspaceId, policy: &RetentionPolicy) -> Result<Compacted> {
        let retention = policy.retention.max(Duration::from_secs(86_400));
        self.0.compact(id, &policy.with_retention(retention)).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_to_compact_is_a_skip_only_where_the_harness_expects_it() {
    let report = Harness::from_running(Retaining::default())
        .with_filter("p15")
        .run()
        .await;
    assert!(skips(&report).contains("the server does not compact below its own retention"));

    let harness = Harness::new(async |_| Ok(Retaining::default()));
    let failure = crate::failure(harness, "compaction_never_takes_a_live_record").await;
    assert_eq!(
        (failure.expected.as_str(), failure.received.as_str()),
        ("6", "0")
    );
}
