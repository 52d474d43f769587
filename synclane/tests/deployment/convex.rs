//! `synclane serve` in front of the local Convex server.

#[path = "../../../provider-convex/tests/support/local.rs"]
mod local;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use synclane::convex::ConvexProvider;
use synclane::{
    Connection, Event, Fallback, Schema, Status, SyncProvider, SystemClock, Token, WallClock,
    async_trait,
};
use synclane_conformance::simulation::Simulation;
use synclane_conformance::{Backend, Harness, HarnessResult, Outcome};
use tokio::process::Command;

use self::local::LocalConvex;
use crate::support::*;

/// A backend command on `convex`, with the server credential.
fn command(site: &Site, convex: &LocalConvex, line: &str) -> Command {
    let mut command = site.command(&format!("{line} --backend convex:{}", convex.url()));
    command.env("SYNCLANE_CONVEX_KEY", LocalConvex::KEY);
    command
}

/// Each connection is a gateway process of its own.
struct Served {
    gateways: Mutex<Vec<Server>>,
    convex: LocalConvex,
    site: Site,
}

impl Served {
    async fn start(schema: Schema) -> HarnessResult<Self> {
        let site = Site::new();
        site.write("schema.toml", &schema.to_toml()?);
        Ok(Self {
            gateways: Mutex::default(),
            convex: LocalConvex::start(),
            site,
        })
    }
}

#[async_trait]
impl Backend for Served {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        // The cases say what to keep, and a gateway never keeps less than its own policy.
        let serve = "serve --no-auth --schema schema.toml \
                     --retention 0s --device-expiry 0s";
        let server = Server::start(&mut command(&self.site, &self.convex, serve)).await;
        let provider = client(&server.url);
        self.gateways.lock().push(server);
        Ok(Arc::new(provider))
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn restart(&self) -> HarnessResult {
        self.stop().await?;
        self.convex.restart();
        Ok(())
    }

    async fn backup(&self) -> HarnessResult {
        self.convex.backup();
        Ok(())
    }

    async fn restore(&self) -> HarnessResult {
        self.stop().await?;
        self.convex.restore();
        Ok(())
    }

    async fn stop(&self) -> HarnessResult {
        let gateways = std::mem::take(&mut *self.gateways.lock());
        for mut server in gateways {
            server.process.kill().await;
        }
        Ok(())
    }
}

#[tokio::test]
async fn the_conformance_suite_passes_through_a_gateway() {
    let report = Harness::from_backend(Served::start).run().await;
    println!("{report}");
    assert!(report.is_success());
    for case in &report.cases {
        if let Outcome::Skipped { reason } = &case.outcome {
            let is_beyond_http = reason.starts_with("the server") || reason.contains("members");
            assert!(is_beyond_http, "{case:?}");
        }
    }
}

#[test]
fn a_short_simulation_passes_through_a_gateway() {
    let counts = Simulation::new(Harness::from_backend(Served::start)).check(0..3);
    assert!(counts["applied"] > 0, "{counts:?}");
}

#[tokio::test]
async fn a_device_falls_back_to_the_gateway_and_returns_with_its_cursor_and_outbox() {
    let (site, convex) = (Site::new(), LocalConvex::start());
    let admit = format!("member add --workspace {WORKSPACE} --user ada --role editor");
    Process::succeed(&mut command(&site, &convex, &admit)).await;
    let serve = "serve --jwt-secret-file secret";
    let server = Server::start(&mut command(&site, &convex, serve)).await;
    let (link, login) = (Link::new().await, Login::default());
    let direct = ConvexProvider::builder(convex.url()).with_token_source(Arc::new(login.clone()));
    let gateway = signed_in(&link.url, site.token("ada").await);
    let provider = Fallback::new(direct.build().unwrap(), gateway);
    let elsewhere = ConvexProvider::builder(convex.url()).with_server_key(LocalConvex::KEY);
    let elsewhere = elsewhere.build().unwrap();

    // It is said to be about to expire, so the source is asked for every call.
    let token = || Token::new(convex.token("ada", 3600)).with_expiry(SystemClock.now());
    login.set(token());
    let replica = site.open("a.db").await;
    replica.connect(provider.with_recheck(Duration::from_millis(100)));
    let exchange = async |way: &str| {
        status_when(&replica, Status::is_synced).await;
        announce(&elsewhere, &format!("down {way}")).await;
        arrival(&replica, &format!("down {way}")).await;
    };
    let write = async |key| notes(&replica).put(key, &json!({})).await.unwrap();
    write("up directly").await;
    exchange("directly").await;
    let mut events = replica.events();

    // At each switch, a write is queued while neither way is open.
    let is_offline = |status: &Status| status.connection == Connection::Offline;
    login.set(None);
    write("up by the gateway").await;
    assert_eq!(status_when(&replica, is_offline).await.pending, 1);
    link.lead_to(&server.url);
    exchange("by the gateway").await;

    link.cut();
    write("up again").await;
    assert_eq!(status_when(&replica, is_offline).await.pending, 1);
    login.set(token());
    exchange("again").await;

    assert_eq!(server.metric("operations_total").await, 1);
    assert_eq!(shown(&replica).await.len(), 6);
    assert_logged_once(&log(&elsewhere).await, &shown(&replica).await);
    while let Some(event) = soon("the last pull shows", events.next()).await {
        assert!(
            !matches!(event, Event::ScanStarted { .. } | Event::Missed { .. }),
            "{event:?}"
        );
        if matches!(event, Event::PullApplied { cursor, .. } if cursor.get() == 6) {
            break;
        }
    }
}
