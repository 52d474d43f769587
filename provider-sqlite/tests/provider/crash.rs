use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use synclane_core::*;
use synclane_sqlite::SqliteProvider;

use crate::site::*;

const BATCH: u64 = 40;
const CHILD: [&str; 4] = [
    "--exact",
    "crash::push_until_stopped",
    "--ignored",
    "--nocapture",
];

/// The same operations whenever it is asked for.
fn numbered_batch(number: u64) -> PushRequest {
    batch((number * BATCH..(number + 1) * BATCH).map(|n| {
        let mut op = note(n);
        op.stamp.op_id = format!("op{n}").into();
        op
    }))
}

#[tokio::test]
#[ignore = "the child process of the tests below"]
async fn push_until_stopped() {
    let path = std::env::var_os("SYNCLANE_TEST_FILE").unwrap();
    let provider = SqliteProvider::open(path).await.unwrap();
    let head = provider.head(&scope()).await.unwrap().get();
    for number in head / BATCH.. {
        let response = provider.push(numbered_batch(number)).await.unwrap();
        println!("\nacknowledged {}", response.head);
    }
}

#[tokio::test]
async fn a_killed_process_loses_and_doubles_nothing_that_it_acknowledged() {
    let site = Site::new();
    for pushes in 1..=8 {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(CHILD)
            .env("SYNCLANE_TEST_FILE", site.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut heads = lines.filter_map(|line| acknowledged_head(&line.ok()?));
        let seen: u64 = heads.nth(pushes).unwrap();
        std::thread::sleep(std::time::Duration::from_micros(300 * pushes as u64));
        child.kill().unwrap();
        child.wait().unwrap();
        let acknowledged = heads.fold(seen, u64::max);

        assert_survived(&site, acknowledged).await;
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_commit_that_the_system_cuts_short_is_a_clear_error_and_leaves_the_file_whole() {
    let site = Site::new();
    let output = Command::new("sh")
        .args(["-c", r#"trap '' XFSZ; ulimit -f 1000; exec "$0" "$@""#])
        .arg(std::env::current_exe().unwrap())
        .args(CHILD)
        .env("SYNCLANE_TEST_FILE", site.path())
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(complaint.contains("the disk may be full"), "{complaint}");
    let said = String::from_utf8_lossy(&output.stdout);
    assert_survived(
        &site,
        said.lines().filter_map(acknowledged_head).max().unwrap(),
    )
    .await;
}

fn acknowledged_head(line: &str) -> Option<u64> {
    line.strip_prefix("acknowledged ")?.parse().ok()
}

async fn assert_survived(site: &Site, acknowledged: u64) {
    let provider = site.open().await;
    let head = provider.head(&scope()).await.unwrap().get();
    assert!(
        head >= acknowledged && head.is_multiple_of(BATCH),
        "{head} after {acknowledged}"
    );
    for number in 0..head / BATCH {
        let results = provider.push(numbered_batch(number)).await.unwrap().results;
        for (result, version) in results.iter().zip(number * BATCH + 1..) {
            assert_eq!(
                (result.status, result.version),
                (OpStatus::Duplicate, Some(version.into()))
            );
        }
    }
    provider.dispose().await;
    site.assert_whole();
}
