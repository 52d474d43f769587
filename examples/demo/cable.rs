//! A TCP relay that can be cut, so that the demo loses a real connection.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub(crate) struct Cable {
    /// Where to connect in place of the server.
    pub(crate) end: SocketAddr,
    is_cut: watch::Sender<bool>,
}

impl Cable {
    pub(crate) async fn to(server: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let end = listener.local_addr()?;
        let (is_cut, watcher) = watch::channel(false);
        tokio::spawn(async move {
            while let Ok((device, _)) = listener.accept().await {
                tokio::spawn(relay(device, server, watcher.clone()));
            }
        });
        Ok(Self { end, is_cut })
    }

    /// Breaks every connection, and each new one, until the cable is mended.
    pub(crate) fn cut(&self) {
        self.is_cut.send_replace(true);
    }

    pub(crate) fn mend(&self) {
        self.is_cut.send_replace(false);
    }
}

async fn relay(mut device: TcpStream, server: SocketAddr, mut is_cut: watch::Receiver<bool>) {
    let carry = async {
        let mut server = TcpStream::connect(server).await?;
        tokio::io::copy_bidirectional(&mut device, &mut server).await
    };
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|is_cut| *is_cut) => {}
        _ = carry => {}
    }
}
