//! A proxy in front of Postgres that measures the traffic, and can treat it as a
//! pooler in transaction mode does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::OwnedReadHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use url::Url;

pub(crate) struct Proxy {
    pub(crate) url: String,
    pub(crate) traffic: Arc<Traffic>,
    _task: JoinSet<()>,
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// Set to swallow notifications.
    pub(crate) is_silent: AtomicBool,
    /// Wake its waiters to close all connections.
    pub(crate) cut: Notify,
    pub(crate) swallowed: AtomicUsize,
    /// Statements that rely on meeting the same server connection after their transaction.
    pub(crate) session_bound: AtomicUsize,
    /// Round trips that ended inside a transaction.
    pub(crate) transaction_trips: AtomicUsize,
    pub(crate) bytes_read: AtomicUsize,
}

impl Proxy {
    pub(crate) async fn to(url: &str) -> Self {
        let mut url = Url::parse(url).unwrap();
        let server = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        url.set_query(Some("sslmode=disable"));
        let traffic = Arc::<Traffic>::default();
        let (shared, mut task) = (traffic.clone(), JoinSet::new());
        task.spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                relays.spawn(relay(client, server.clone(), shared.clone()));
            }
        });
        Self {
            url: url.into(),
            traffic,
            _task: task,
        }
    }
}

async fn relay(client: TcpStream, server: String, traffic: Arc<Traffic>) -> io::Result<()> {
    let server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_client, mut to_client) = client.into_split();
    let (mut from_server, mut to_server) = server.into_split();
    let is_idle = AtomicBool::new(true);
    let requests = async {
        // The first message has no type.
        to_server
            .write_all(&read(&mut from_client, 0).await?)
            .await?;
        loop {
            let message = read(&mut from_client, 1).await?;
            if message[0] == b'P' && (message[5] != 0 || is_idle.load(SeqCst)) {
                traffic.session_bound.fetch_add(1, SeqCst);
            }
            to_server.write_all(&message).await?;
        }
    };
    let answers = async {
        loop {
            let message = read(&mut from_server, 1).await?;
            traffic.bytes_read.fetch_add(message.len(), SeqCst);
            if message[0] == b'A' && traffic.is_silent.load(SeqCst) {
                traffic.swallowed.fetch_add(1, SeqCst);
                continue;
            } else if message[0] == b'Z' {
                is_idle.store(message[5] == b'I', SeqCst);
                (traffic.transaction_trips).fetch_add((message[5] != b'I').into(), SeqCst);
            }
            to_client.write_all(&message).await?;
        }
    };
    tokio::select! {
        ended = requests => ended,
        ended = answers => ended,
        () = traffic.cut.notified() => Ok(()),
    }
}

async fn read(from: &mut OwnedReadHalf, type_bytes: usize) -> io::Result<Vec<u8>> {
    let mut message = vec![0; type_bytes + 4];
    from.read_exact(&mut message).await?;
    let length = u32::from_be_bytes(message[type_bytes..].try_into().unwrap());
    message.resize(type_bytes + length as usize, 0);
    from.read_exact(&mut message[type_bytes + 4..]).await?;
    Ok(message)
}
