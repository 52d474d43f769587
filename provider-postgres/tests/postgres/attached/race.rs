//! Real replicas and plain SQL on the same rows. `SYNCLANE_SEED` replays the choices.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::json;
use sqlx::{AssertSqlSafe, Executor};
use synclane_client::{EntryFilter, EntryState, Replica};
use synclane_core::*;
use tempfile::TempDir;
use tokio::time::sleep;

use super::*;

const KEYS: usize = 6;
const STEPS: usize = 120;

async fn device(folder: &TempDir, workspace: &str, provider: &PostgresProvider) -> Replica {
    let path = folder.path().join(DeviceId::random().as_str());
    let replica = Replica::open(path, workspace).await.unwrap();
    replica.connect(provider.clone());
    replica
}

async fn records(replica: &Replica) -> BTreeMap<String, Value> {
    let pages = replica.collection::<Value>("pages").list().await.unwrap();
    let named = |(key, page)| (format!("pages/{key}"), page);
    pages.into_iter().map(named).collect()
}

#[tokio::test]
async fn turning_sync_on_brings_a_tables_rows_to_a_device_and_its_writes_back() {
    let db = Database::new().await;
    db.sql(&format!(
        "{PAGES} INSERT INTO pages VALUES ('a', 'w'), ('b', 'w'), ('c', 'x')"
    ))
    .await;
    let folder = TempDir::new().unwrap();
    let replica = device(&folder, "w", &db.provider(ATTACH_PAGES).await).await;
    until(rows(&db, "w").await, async || records(&replica).await).await;

    let pages = replica.collection::<Value>("pages");
    for (key, views, lands) in [("new", 1, true), ("a", -1, false)] {
        let write = pages.put(key, &json!({"views": views})).await.unwrap();
        assert_eq!(write.settled().await.unwrap().is_confirmed(), lands);
    }
    // The first has come back with its defaults, and the second is rolled back.
    assert_eq!(records(&replica).await, rows(&db, "w").await);
    assert_eq!(db.value("SELECT count(*) FROM pages").await, "4");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sql_writers_and_devices_end_equal_while_the_worker_is_killed() {
    let seed = std::env::var("SYNCLANE_SEED").map_or(fastrand::u64(..), |s| s.parse().unwrap());
    println!("SYNCLANE_SEED={seed}");
    let mut rng = Rng::with_seed(seed);
    let fill = "INSERT INTO pages VALUES ('counter', 'w'), ('0', 'w'), ('1', 'x')";
    let (db, first) = attach(&format!("{PAGES}{fill}"), ATTACH_PAGES).await;
    first.dispose().await;
    // With no schema these do not capture, so only the workers below do.
    let gateways = [db.provider("").await, db.provider("").await];
    let folder = TempDir::new().unwrap();
    let mut devices = Vec::new();
    for (workspace, gateway) in [("w", 0), ("w", 1), ("x", 0)] {
        devices.push(device(&folder, workspace, &gateways[gateway]).await);
    }

    let sql = join_all([(); 2].map(|()| write_sql(&db, rng.fork())));
    let edits = join_all(Vec::from_iter(
        devices.iter().map(|replica| edit(replica, rng.fork())),
    ));
    let counted = tokio::select! {
        (counted, _) = async { tokio::join!(sql, edits) } => counted.iter().sum::<u32>(),
        () = kill_workers(&db, rng.fork()) => unreachable!(),
    };

    let _worker = db.provider(ATTACH_PAGES).await;
    for replica in &devices {
        until(0, async || {
            // Edits of a record whose creation was rejected wait for a decision.
            let (outbox, failed) = (
                replica.outbox(),
                EntryFilter::in_states([EntryState::Failed]),
            );
            for entry in outbox.list(failed).await.unwrap() {
                outbox.discard(entry.id).await.unwrap();
            }
            replica.status().await.unwrap().pending
        })
        .await;
    }
    assert_in_step(&db, &gateways[0], &["w", "x"]).await;
    for replica in &devices {
        let table = rows(&db, replica.workspace().as_str()).await;
        until(table, async || records(replica).await).await;
    }
    // Devices have patched this row's title all along, and undone no SQL update with that.
    let views = db
        .value("SELECT views FROM pages WHERE id = 'counter'")
        .await;
    assert_eq!(views, counted.to_string());
    let log = log(&gateways[0]).await;
    assert!(
        log.iter()
            .any(|change| change.stamp.device == *devices[0].device())
    );
}

/// Gives how many times it has counted.
async fn write_sql(db: &Database, mut rng: Rng) -> u32 {
    let mut counted = 0;
    for step in 0..STEPS {
        let mut sql = String::from("UPDATE pages SET views = views + 1 WHERE id = 'counter';");
        for _ in 0..rng.usize(1..3) {
            let (key, org) = (rng.usize(..KEYS), ["w", "w", "x"][rng.usize(..3)]);
            sql += &match rng.u8(..6) {
                0 => format!("DELETE FROM pages WHERE id = '{key}';"),
                1 => format!("UPDATE pages SET org = '{org}' WHERE id = '{key}';"),
                2 => format!("UPDATE pages SET title = 'sql {step}' WHERE id = '{key}';"),
                3 => format!("UPDATE pages SET views = {step} WHERE id = '{key}';"),
                _ => format!("INSERT INTO pages VALUES ('{key}', '{org}') ON CONFLICT DO NOTHING;"),
            };
        }
        match db.pool.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await {
            Ok(_) => counted += 1,
            Err(error) => assert!(error.to_string().contains("deadlock"), "{error}"),
        }
        sleep(Duration::from_millis(rng.u64(..50))).await;
    }
    counted
}

async fn edit(replica: &Replica, mut rng: Rng) {
    use ConflictPolicy::{ClientWins, Lww, ServerWins};
    for step in 0..STEPS {
        let policy = [Lww, ServerWins, ClientWins][rng.usize(..3)];
        let pages = replica.collection::<Value>("pages").with_policy(policy);
        let key = rng.usize(..KEYS).to_string();
        let title = json!({"title": format!("device {step}")});
        let written = match rng.u8(..7) {
            0 => pages.delete(&key).await,
            1 | 2 => pages.put(&key, &title).await,
            3 => pages.patch(&key, &json!({"views": rng.i8(-1..3)})).await,
            4 => pages.patch(&key, &title).await,
            _ => pages.patch("counter", &title).await,
        };
        if let Err(error) = written {
            assert_eq!(error.kind(), ErrorKind::NotFound, "{error:?}");
        }
        sleep(Duration::from_millis(rng.u64(..50))).await;
    }
}

/// Runs one worker after another, each until its sessions end wherever they are.
async fn kill_workers(db: &Database, mut rng: Rng) {
    let mut url = url::Url::parse(&db.url).unwrap();
    url.query_pairs_mut()
        .append_pair("application_name", "worker");
    let kill = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE datname = current_database() AND application_name = 'worker'";
    loop {
        let _worker = builder(ATTACH_PAGES).connect(url.as_str()).await.unwrap();
        sleep(Duration::from_millis(rng.u64(..400))).await;
        db.sql(kill).await;
    }
}
