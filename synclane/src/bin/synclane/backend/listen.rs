//! The socket of `serve` and `inspect`.

use std::io;

use synclane::ErrorKind;
use tokio::net::{TcpListener, lookup_host};

use crate::exit::{CommandError, HintFor, invalid};
use crate::output::print;

/// Listens on `address`, which must be on loopback if a reason for that is given.
pub(crate) async fn bind(
    address: &str,
    why_local: Option<&str>,
) -> Result<TcpListener, CommandError> {
    let found = lookup_host(address).await.map_err(|cause| {
        CommandError::Usage(format!(
            "--listen takes HOST:PORT, such as 127.0.0.1:8787: {cause}"
        ))
    })?;
    let found = Vec::from_iter(found);
    let is_local = found.iter().all(|it| it.ip().to_canonical().is_loopback());
    if let Some(why) = why_local.filter(|_| !is_local) {
        return Err(CommandError::Usage(format!(
            "{why}, so it listens only on loopback, such as 127.0.0.1, and not on {address}"
        )));
    }
    (TcpListener::bind(&*found).await)
        .map_err(|cause| invalid(format!("cannot listen on {address}")).with_source(cause))
        .hint_for(
            ErrorKind::Invalid,
            "name another address with --listen; port 0 takes a free one",
        )
}

/// Prints the address, which a script that asked for port 0 reads.
pub(crate) fn announce(listener: &TcpListener) -> io::Result<()> {
    print(&format!("listening on http://{}", listener.local_addr()?))
}
