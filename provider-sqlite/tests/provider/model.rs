//! Long random histories against the memory provider. They cross many bulk
//! indexings, from connections whose caches the others keep putting out of date.

use std::sync::Arc;

use fastrand::Rng;
use synclane_core::storage::Rules;
use synclane_core::*;

use crate::site::*;

fn random_op(rng: &mut Rng, round: u64) -> Operation {
    let (table, key) = match rng.u8(..8) {
        0 => ("threads", rng.u32(..30).to_string()),
        _ => ("messages", rng.u32(..400).to_string()),
    };
    let id = format!("op{}", rng.u64(..));
    let stamp = Stamp::new(format!("d{}", rng.u8(..3)), id, "h", round + rng.u64(..30));
    let json = format!(
        r#"{{"t":{},"f{}":{}}}"#,
        rng.u32(..30),
        rng.u8(..3),
        rng.u8(..3)
    );
    let mut op = match rng.u8(..10) {
        0 => Operation::delete(table, key, stamp),
        1..=3 => Operation::patch(table, key, Patch::new(json.parse().ok(), Vec::new()), stamp),
        _ => Operation::put(table, key, json.parse().unwrap(), stamp),
    };
    op.on_conflict = (rng.u8(..12) == 0).then_some(ConflictPolicy::Manual);
    op.group = (rng.u8(..12) == 0).then(|| format!("g{round}").into());
    op
}

#[tokio::test]
async fn every_answer_is_that_of_the_memory_provider() {
    let seed = std::env::var("SYNCLANE_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SYNCLANE_SEED={seed}");
    let (site, mut rng) = (Site::new(), Rng::with_seed(seed));
    let clock = Arc::new(StoppedClock);
    let model =
        MemoryProvider::with_rules(Rules::new(chat("t")).unwrap()).with_clock(clock.clone());
    let builder = site.builder().with_schema(chat("t")).with_clock(clock);
    let open = async || builder.clone().open().await.unwrap();
    let mut providers = [open().await, open().await];
    let mut sent: Vec<Operation> = Vec::new();

    for round in 0..400 {
        let scope = Scope::new(["v", "w"][rng.usize(..2)]);
        let provider = &mut providers[rng.usize(..2)];
        match rng.u8(..40) {
            0 => *provider = open().await,
            1 => {
                let head = model.head(&scope).await.unwrap().get();
                let report = CursorReport::new(scope.clone(), "d", rng.u64(head / 2..=head));
                model.report_cursor(report.clone()).await.unwrap();
                provider.report_cursor(report).await.unwrap();
                let (name, policy) = (&scope.workspace, &keep_no_changes());
                let done = provider.compact(name, policy).await.unwrap();
                assert_eq!(done, model.compact(name, policy).await.unwrap());
            }
            2 => {
                let request = PullRequest::new(scope, 0).with_latest_only(rng.bool());
                let changes = read_all(provider, request.clone()).await;
                assert_eq!(changes, read_all(&model, request).await);
            }
            _ => {
                let fresh: Vec<_> = (0..rng.usize(..60))
                    .map(|_| random_op(&mut rng, round))
                    .collect();
                sent.extend(fresh.clone());
                let repeats = (0..10).filter_map(|_| rng.choice(&sent).cloned());
                let request = PushRequest::new(scope, fresh.into_iter().chain(repeats).collect());
                let response = provider.push(request.clone()).await.unwrap();
                assert_eq!(
                    response,
                    model.push(request).await.unwrap(),
                    "round {round}"
                );
            }
        }
    }
    assert_eq!(
        site.count("workspaces WHERE indexed > 1000 AND horizon > 0"),
        2
    );
}
