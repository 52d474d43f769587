//! Scans a provider in order to compare the replica with it. This changes nothing.

use synclane_core::{Capability, Error, ErrorKind, Result, SyncProvider, Version};

use crate::database::reads;
use crate::database::verify::{self, Scanned, Staging};
use crate::database::writer::Db;
use crate::model::verification::Verification;
use crate::platform::store::Store;
use crate::rules::protocol;

pub(crate) async fn compare(store: &Store, provider: &dyn SyncProvider) -> Result<Verification> {
    let (info, progress) = (provider.info().await?, store.progress().await?);
    let mut request = progress
        .pull_from(Version::ZERO)
        .with_limit(info.limits.page_changes)
        .with_latest_only(info.has(Capability::Retention));
    request.tables = progress.filter.tables.clone().map(Vec::from_iter);
    request.realms.get_or_insert_default().subscribed =
        store.read(reads::realm_request).await?.subscribed;

    let probe = progress
        .probe_from(progress.position.cursor)
        .with_checkpoint(progress.position.checkpoint.clone());
    let restored = match provider.pull(probe).await {
        Err(error) if error.kind() == ErrorKind::HistoryDiverged => true,
        result => result.map(|_| false)?,
    };

    // The provider's records go into a temporary table of a connection of their own,
    // so that neither memory nor the replica has to hold them.
    let (mut connection, random) = (None, store.platform.random());
    let remote = on(store, &mut connection, move |db| {
        Staging::temporary(db, random)
    })
    .await?;
    let mut began_at = None;
    let scanned = loop {
        let page = provider.pull(request.clone()).await?;
        let (horizon, has_more, remote) = (
            page.horizon.unwrap_or_default(),
            page.has_more,
            remote.clone(),
        );
        if horizon
            > request
                .cursor
                .max(*began_at.get_or_insert(page.head.unwrap_or(horizon)))
        {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the server compacted its log meanwhile; verify again",
            ));
        }
        protocol::check_page(request.cursor, &page)?;
        request.advance(&page);
        let generation = page.realms.as_ref().map(|realms| &realms.generation);
        let has_other_rules = generation != progress.realms.as_ref().map(|setup| &setup.generation);
        on(store, &mut connection, move |db| remote.gather(db, &page)).await?;
        if !has_more {
            break Scanned {
                head: request.cursor,
                horizon,
                restored,
                has_other_rules,
            };
        }
    };
    let comparing = move |db: &Db| {
        verify::compare(db, &remote, scanned).and_then(|result| remote.clear(db).map(|()| result))
    };
    on(store, &mut connection, comparing).await
}

/// Runs `job` in a snapshot on `connection`, which is opened the first time.
async fn on<T: Send + 'static>(
    store: &Store,
    connection: &mut Option<Db>,
    job: impl FnOnce(&Db) -> Result<T> + Send + 'static,
) -> Result<T> {
    let mut moved = connection.take();
    let running = store.run(move |shared| {
        Ok((
            shared.with_reader(&mut moved, |db| db.snapshot(job))?,
            moved,
        ))
    });
    let value;
    (value, *connection) = running.await?;
    Ok(value)
}
