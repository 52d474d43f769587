//! Writers and a tailing reader that remember what gateways told them.
//!
//! They are no replicas: a replica sends again what a server has lost, and so would
//! hide the loss.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::StreamExt;
use parking_lot::Mutex;
use serde_json::json;
use synclane::gateway::GatewayProvider;
use synclane::{Error, ErrorKind, OpId, PullRequest, PushRequest, Scope, SyncProvider};
use tokio::task::{JoinHandle, JoinSet};

use super::{log_of, pause, put, soon, until};

/// Versions, each with its operation.
type Versions = Vec<(u64, OpId)>;

pub(crate) struct Load {
    shared: Arc<Shared>,
    writers: JoinSet<()>,
    reader: JoinHandle<()>,
}

struct Shared {
    gateways: Vec<GatewayProvider>,
    is_over: AtomicBool,
    acknowledged: Mutex<Versions>,
    seen: Mutex<Versions>,
}

fn scope() -> Scope {
    Scope::new("load")
}

impl Load {
    /// The reader starts at the first gateway and the writers spread over all. Who
    /// gets no answer tries the next.
    pub(crate) fn start(gateways: Vec<GatewayProvider>, writers: usize) -> Self {
        let shared = Arc::new(Shared {
            gateways,
            is_over: false.into(),
            acknowledged: Mutex::default(),
            seen: Mutex::default(),
        });
        Self {
            writers: (0..writers).map(|n| write(shared.clone(), n)).collect(),
            reader: tokio::spawn(tail(shared.clone())),
            shared,
        }
    }

    /// Waits until the reader has seen so many more versions.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    pub(crate) async fn advance(&self, versions: usize) {
        let goal = self.shared.seen.lock().len() + versions;
        self.reach(goal).await;
    }

    async fn reach(&self, goal: usize) {
        until("the reader has caught up", async || {
            assert!(!self.reader.is_finished(), "the reader failed");
            self.shared.seen.lock().len() >= goal
        })
        .await;
    }

    /// Stops, and checks that the log is just what was acknowledged and what was seen.
    pub(crate) async fn audit(mut self) {
        self.shared.is_over.store(true, SeqCst);
        let writers = std::mem::take(&mut self.writers);
        soon("the writers end", writers.join_all()).await;
        let log = log_of(&self.shared.gateways[0], scope()).await.into_iter();
        let log: Versions = log.map(|c| (c.version.get(), c.stamp.op_id)).collect();
        assert!(!log.is_empty());
        self.reach(log.len()).await;

        let mut acknowledged = self.shared.acknowledged.lock().clone();
        acknowledged.sort();
        let seen = self.shared.seen.lock().clone();
        for (name, told) in [("acknowledged", acknowledged), ("seen", seen)] {
            let differing = told.iter().zip(&log).find(|(told, logged)| told != logged);
            assert_eq!((differing, told.len()), (None, log.len()), "{name}");
        }
    }
}

async fn write(shared: Arc<Shared>, writer: usize) {
    let mut gateways = shared.gateways.iter().cycle().skip(writer);
    let mut gateway = gateways.next().unwrap();
    for round in (0..).take_while(|_| !shared.is_over.load(SeqCst)) {
        let ops = (0..=round % 4).map(|n| put(&format!("{writer}-{round}-{n}"), &json!({}), 1));
        let request = PushRequest::new(scope(), ops.collect());
        let response = loop {
            match gateway.push(request.clone()).await {
                Ok(response) => break response,
                Err(error) => sit_out(&error).await,
            }
            gateway = gateways.next().unwrap();
        };
        let results = response.results.into_iter();
        let versions = results.map(|result| (result.version.unwrap().get(), result.op_id));
        shared.acknowledged.lock().extend(versions);
        pause(10).await;
    }
}

async fn tail(shared: Arc<Shared>) {
    let mut request = PullRequest::new(scope(), 0);
    for gateway in shared.gateways.iter().cycle() {
        let mut pages = gateway.subscribe(request.clone());
        let error = loop {
            let page = match pages.next().await.unwrap() {
                Ok(page) => page,
                Err(error) => break error,
            };
            request.advance(&page);
            let changes = page.changes.into_iter();
            (shared.seen.lock()).extend(changes.map(|c| (c.version.get(), c.stamp.op_id)));
        };
        sit_out(&error).await;
    }
}

/// Any other kind of error would cost a device's entries their attempts, or a rescan.
async fn sit_out(error: &Error) {
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error:#}");
    pause(100).await;
}
