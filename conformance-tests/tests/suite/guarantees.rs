//! Holds the guarantees, as they are documented, against the cases.

use synclane_conformance::{Guarantee, Harness};
use synclane_core::{MemoryProvider, SyncProvider};

const TRAIT: &str = include_str!("../../../sync-core/src/provider.rs");
const GUIDE: &str = include_str!("../../../docs/writing-a-provider.md");

/// The numbered guarantees that have a case.
async fn tested() -> Vec<Guarantee> {
    // A harness that cannot start still has every case reported.
    let report = Harness::new(async |_| Err::<MemoryProvider, _>("no provider".into()))
        .run()
        .await;
    let mut tested: Vec<_> = report
        .cases
        .into_iter()
        .map(|case| case.guarantee)
        .collect();
    tested.dedup();
    tested.retain(|guarantee| guarantee.name != "Membership");
    tested
}

fn documented(text: &str) -> Vec<&str> {
    let titles = text
        .lines()
        .filter_map(|line| line.strip_prefix("/// - **")?.split_once(".**"));
    titles.map(|(title, _)| title).collect()
}

fn titles<'a>(guarantees: impl IntoIterator<Item = &'a Guarantee>) -> Vec<String> {
    guarantees.into_iter().map(Guarantee::to_string).collect()
}

#[tokio::test]
async fn every_guarantee_has_cases_and_every_case_a_guarantee() {
    assert_eq!(titles(&tested().await), documented(TRAIT));
}

#[tokio::test]
async fn only_what_a_provider_may_declare_depends_on_a_capability() {
    let tested = tested().await;
    let (_, optional) = TRAIT.split_once("# A provider may declare").unwrap();
    assert_eq!(
        titles(tested.iter().filter(|g| g.capability.is_some())),
        documented(optional)
    );
    let declared = MemoryProvider::new().info().await.unwrap().capabilities;
    assert_eq!(
        declared,
        tested.iter().filter_map(|g| g.capability).collect()
    );
}

#[tokio::test]
async fn the_guide_lists_the_same_guarantees() {
    let cells = GUIDE
        .lines()
        .filter_map(|line| Some(line.strip_prefix("| ")?.split_once(" |")?.0));
    let numbered = cells.filter(|cell| {
        cell.strip_prefix('P')
            .is_some_and(|rest| rest.starts_with(char::is_numeric))
    });
    assert_eq!(titles(&tested().await), Vec::from_iter(numbered));
}
