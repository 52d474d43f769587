//! Several gateways on one Postgres. Run these under `scripts/with-postgres`.

#[path = "../../../provider-postgres/tests/support/cluster.rs"]
pub(crate) mod cluster;

use serde_json::json;
use synclane::Status;
use tokio::task::block_in_place;

use self::cluster::Cluster;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reader_sees_every_version_once_and_in_order_through_a_kill_and_a_postgres_restart() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let url = cluster.url();
    // They start together, on a database that has no tables yet.
    let (mut first, second) = tokio::join!(site.serve_on(&url), site.serve_on(&url));
    let links = [Link::to(&first.url).await, Link::to(&second.url).await];
    let (a, b) = (site.open("a.db").await, site.open("b.db").await);
    a.connect(client(&links[0].url));
    b.connect(client(&links[1].url));
    let load = Load::start(links.iter().map(|link| client(&link.url)).collect(), 8);
    load.advance(300).await;

    links[0].kill(&mut first).await;
    load.advance(300).await;
    assert_eq!(second.health().await, 200);
    first = site.serve_on(&url).await;
    links[0].lead_to(&first.url);

    let outages = [("stop", Cluster::stop as fn(&_)), ("crash", Cluster::crash)];
    for (name, end) in outages {
        block_in_place(|| end(&cluster));
        notes(&a).put(name, &json!({})).await.unwrap();
        assert_eq!(tokio::join!(first.health(), second.health()), (503, 503));
        assert_eq!(second.metric("backend_up").await, 0);

        block_in_place(|| cluster.start());
        for server in [&first, &second] {
            until("the gateway is well", async || server.health().await == 200).await;
            assert_eq!(server.metric("backend_up").await, 1);
        }
        load.advance(300).await;
    }
    load.audit().await;

    assert_eq!(status_when(&a, Status::is_synced).await.failed, 0);
    arrival(&b, "crash").await;
    assert_logged_once(&log(&client(&first.url)).await, &shown(&b).await);
    assert_eq!(shown(&b).await.len(), 2);
}

#[tokio::test]
async fn a_removed_member_loses_the_open_stream_but_no_queued_write() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let server = site.serve_guarded(&cluster.url()).await;
    crate::identity::remove_and_readmit(&site, &cluster.url(), &server).await;
}

#[tokio::test]
async fn devices_heal_after_a_restore_from_a_dump() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let (url, dump) = (cluster.url(), site.path("synclane.dump"));
    let back_up = async || {
        let mut pg_dump = cluster::program("pg_dump");
        cluster::run(pg_dump.args([&url, "--format=custom", "--file"]).arg(&dump));
    };
    let restore = || {
        let mut pg_restore = cluster::program("pg_restore");
        pg_restore.args(["--clean", "--if-exists", "--single-transaction"]);
        cluster::run(pg_restore.args(["--dbname", &url]).arg(&dump));
    };
    crate::restore::go_through_a_restore(&site, &url, back_up, restore).await;
}
