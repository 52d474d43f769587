//! The network between devices and a server, as a TCP relay. Its address outlives
//! the server's, so no client is ever left calling a port that another may take.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{Server, listen};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Weather {
    #[default]
    Clear,
    /// A connection that carries anything stays open, and is silent for ever after.
    BlackHole,
    /// Likewise, but requests still arrive.
    SwallowsReplies,
}

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) url: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    upstream: Option<String>,
    weather: Weather,
    connections: JoinSet<io::Result<()>>,
    /// How many bytes a connection carries in one direction before it breaks.
    limit: Option<usize>,
    bytes: usize,
    swallowed: usize,
}

impl Link {
    /// A link that leads nowhere yet.
    pub(crate) async fn new() -> Self {
        let (listener, url) = listen().await;
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let mut state = shared.lock();
                if let Some(upstream) = state.upstream.clone() {
                    (state.connections).spawn(relay(near, upstream, shared.clone()));
                }
            }
        });
        Self { url, state }
    }

    pub(crate) async fn to(url: &str) -> Self {
        let link = Self::new().await;
        link.lead_to(url);
        link
    }

    pub(crate) fn lead_to(&self, url: &str) {
        self.state.lock().upstream = Some(url.trim_start_matches("http://").into());
    }

    /// Closes the open connections.
    pub(crate) fn hang_up(&self) {
        self.state.lock().connections.abort_all();
    }

    /// Closes the open connections, and new ones until it leads somewhere again.
    pub(crate) fn cut(&self) {
        self.state.lock().upstream = None;
        self.hang_up();
    }

    /// Kills the server at the far end. Open connections break only by its death.
    pub(crate) async fn kill(&self, server: &mut Server) {
        self.state.lock().upstream = None;
        server.process.kill().await;
    }

    pub(crate) fn set(&self, weather: Weather) {
        self.state.lock().weather = weather;
    }

    /// Breaks each connection once it has carried `bytes` in either direction.
    pub(crate) fn break_after(&self, bytes: usize) {
        self.state.lock().limit = Some(bytes);
    }

    /// How many bytes came, both ways.
    pub(crate) fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// How many connections went silent.
    pub(crate) fn swallowed(&self) -> usize {
        self.state.lock().swallowed
    }
}

async fn relay(mut near: TcpStream, upstream: String, state: Arc<Mutex<State>>) -> io::Result<()> {
    let mut far = TcpStream::connect(upstream).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    let is_swallowed = tokio::select! {
        up = carry(from_near, to_far, &state, |weather| weather != Weather::BlackHole) => up?,
        down = carry(from_far, to_near, &state, |weather| weather == Weather::Clear) => down?,
    };
    if is_swallowed {
        state.lock().swallowed += 1;
        std::future::pending::<()>().await;
    }
    Ok(())
}

/// Copies to the end, and says whether the weather stopped it before.
async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    state: &Mutex<State>,
    passes: fn(Weather) -> bool,
) -> io::Result<bool> {
    let (mut buffer, mut carried) = (vec![0; 64 << 10], 0);
    loop {
        let read = from.read(&mut buffer).await;
        if !passes(state.lock().weather) {
            return Ok(true);
        }
        let size = read?;
        carried += size;
        if size == 0 || state.lock().limit.is_some_and(|limit| carried > limit) {
            return Ok(false);
        }
        state.lock().bytes += size;
        to.write_all(&buffer[..size]).await?;
    }
}
