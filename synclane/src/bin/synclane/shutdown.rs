//! The signals that ask a long-running command to end.

use std::io;

use synclane::{Error, ErrorKind, Result};
use tokio::sync::oneshot;

/// Completes at the first SIGINT or SIGTERM after this call. A second one ends the
/// process at once.
pub(crate) fn requested() -> Result<impl Future<Output = ()> + Send> {
    let mut signals = Signals::new().map_err(|cause| {
        Error::new(ErrorKind::Unsupported, "cannot listen for signals").with_source(cause)
    })?;
    let (ask, asked) = oneshot::channel();
    tokio::spawn(async move {
        signals.next().await;
        let _ = ask.send(());
        signals.next().await;
        std::process::exit(1);
    });
    Ok(async { _ = asked.await })
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
