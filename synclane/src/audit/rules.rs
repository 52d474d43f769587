//! Keeps records under their access rules when they go to another backend.

use synclane_core::{Error, ErrorKind, Result, Schema, SyncProvider, WorkspaceId};

/// The access rules of `provider`, which is the source or the target as `side` says. Fails if
/// it has rules and acts for a single user, because a log cannot be moved in that way.
pub(super) async fn of(provider: &dyn SyncProvider, side: &str) -> Result<Schema> {
    match (
        provider.info().await?.has_access_rules,
        provider.rule_store(),
    ) {
        (false, _) => Ok(Schema::new()),
        (true, Some(store)) => store.rules().await,
        (true, None) => {
            let message = format!(
                "the {side} has access rules, and shows only one user's view; name the backend \
                 itself, with a server's credentials"
            );
            Err(Error::new(ErrorKind::Unsupported, message))
        }
    }
}

/// Makes `rules` those of `target`, unless that would change the rules of other data.
pub(super) async fn carry(
    rules: &Schema,
    target: &dyn SyncProvider,
    workspace: &WorkspaceId,
) -> Result<()> {
    let refuse = |message: &str| Err(Error::new(ErrorKind::Invalid, message));
    let stored = of(target, "target").await?;
    if stored.to_toml()? == rules.to_toml()? {
        return Ok(());
    }
    if !stored.is_empty() {
        return refuse(
            "the target has other access rules than the source; `synclane rules` shows and sets them",
        );
    }
    let Some((store, compaction)) = target.rule_store().zip(target.compaction()) else {
        return refuse(
            "the source has access rules, and the target cannot store them; without them, every \
             member would read every record",
        );
    };
    if compaction
        .workspaces()
        .await?
        .iter()
        .any(|id| id != workspace)
    {
        return refuse(
            "the source's access rules would also apply to the target's other workspaces; if that \
             is meant, store them there first with `synclane rules --set`",
        );
    }
    store.set_rules(rules).await
}

/// Puts the records that were written to `target`, whose rules are `rules`, in their realms.
/// No user reads them before that.
pub(super) async fn reindex(
    rules: &Schema,
    target: &dyn SyncProvider,
    workspace: &WorkspaceId,
) -> Result<()> {
    match target.rule_store().filter(|_| rules.has_realms()) {
        Some(store) => store.reindex(workspace).await,
        None => Ok(()),
    }
}
