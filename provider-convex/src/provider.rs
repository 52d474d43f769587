use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;
use synclane_core::{
    Compaction, CursorReport, Error, ErrorKind, Health, Limits, Membership, OpResult, Operation,
    OperationKind, Page, PageStream, ProviderInfo, PullRequest, PushRequest, PushResponse, Result,
    Schema, Scope, SyncProvider, UserId, Version,
};

use crate::ConvexBuilder;
use crate::link::Link;
use crate::live::{self, Head};

/// A Convex deployment that has Synclane's functions, with every capability.
///
/// It keeps one WebSocket, which it opens when first used and again when that is
/// lost. Clones share it. A call that times out or cannot connect is
/// [`ErrorKind::Unavailable`]; a missing or refused token is
/// [`ErrorKind::Unauthenticated`]; too low a role is [`ErrorKind::Forbidden`].
#[derive(Clone, Debug)]
pub struct ConvexProvider {
    pub(crate) link: Arc<Link>,
}

impl ConvexProvider {
    /// Starts to set up a provider for the deployment at `url`, such as
    /// `https://happy-otter-123.convex.cloud`.
    pub fn builder(url: impl Into<String>) -> ConvexBuilder {
        ConvexBuilder::new(url.into())
    }

    pub(crate) fn new(link: Link) -> Self {
        Self {
            link: Arc::new(link),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Batch<'a> {
    scope: &'a Scope,
    ops: Vec<&'a Operation>,
    user_id: Option<&'a UserId>,
    schema: Option<&'a Schema>,
    /// By position, what this side's validators have against operations.
    refusals: BTreeMap<usize, String>,
}

/// What one transaction did.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Step {
    /// None for each operation that there was no room for.
    #[serde(default)]
    results: Vec<Option<OpResult>>,
    server_version: Version,
    /// The workspace has work left, such as the rest of a cascade, that pushes wait for.
    busy: bool,
}

#[async_trait]
impl SyncProvider for ConvexProvider {
    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?request.scope.workspace, ops = request.ops.len()))]
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let info = self.info().await?;
        info.limits.check_batch(&request)?;
        // Naming the user keeps all steps under one identity, whoever signs in meanwhile.
        let user = request.user.as_ref().or(info.user.as_ref());
        let (scope, schema) = (&request.scope, self.link.config.schema.as_ref());

        let mut results: Vec<Option<OpResult>> = vec![None; request.ops.len()];
        loop {
            let open = request.ops.iter().zip(&mut results);
            let (ops, slots): (Vec<_>, Vec<_>) =
                open.filter(|(_, result)| result.is_none()).unzip();
            let refusals = (ops.iter().enumerate())
                .filter_map(|(at, op)| Some((at, objection(schema?, &info.limits, op)?)))
                .collect();
            let batch = Batch {
                scope,
                ops,
                user_id: user,
                schema,
                refusals,
            };
            let mut step: Step = self.link.mutation("push", &batch).await?;
            check_step(&batch.ops, &step)?;
            for (slot, result) in slots.into_iter().zip(std::mem::take(&mut step.results)) {
                *slot = result;
            }
            while step.busy {
                step = self
                    .link
                    .mutation("catchUp", &json!({ "scope": scope }))
                    .await?;
            }
            if results.iter().all(Option::is_some) {
                let results = results.into_iter().flatten().collect();
                return Ok(PushResponse::new(results, step.server_version));
            }
        }
    }

    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?request.scope.workspace, cursor = %request.cursor))]
    async fn pull(&self, request: PullRequest) -> Result<Page> {
        Limits::check_pull(&request)?;
        let request = &request;
        self.link
            .call(|session| async move { session.pull(request).await })
            .await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        live::follow(Arc::clone(&self.link), request)
    }

    async fn info(&self) -> Result<ProviderInfo> {
        Ok(self.link.session().await?.info.clone())
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        Limits::check_scope(scope)?;
        let found: Head = self.link.query("head", &json!({ "scope": scope })).await?;
        Ok(found.head)
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        Limits::check_report(&report)?;
        self.link.mutation("reportCursor", &report).await
    }

    async fn health(&self) -> Result<Health> {
        self.link
            .call(|session| async move { session.line.sign_in(None).await })
            .await?;
        Ok(Health::default())
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        Some(self)
    }

    fn membership(&self) -> Option<&dyn Membership> {
        Some(self)
    }

    async fn dispose(&self) {
        self.link.dispose();
    }
}

/// Why a validator refuses a put. The functions refuse what is malformed themselves.
fn objection(schema: &Schema, limits: &Limits, op: &Operation) -> Option<String> {
    let payload = op
        .payload
        .as_ref()
        .filter(|_| op.kind == OperationKind::Put)?;
    limits.check_payload(payload).ok()?;
    let refusal = schema.validate(&op.table, payload).err()?;
    Some(refusal.message().into())
}

/// Checks that a step answers the operations that were sent, and gets somewhere.
fn check_step(ops: &[&Operation], step: &Step) -> Result<()> {
    let mut pairs = ops.iter().zip(&step.results);
    let is_theirs = step.results.len() == ops.len()
        && pairs.all(|(op, result)| {
            result
                .as_ref()
                .is_none_or(|result| result.op_id == op.stamp.op_id)
        });
    let has_progress = step.busy || ops.is_empty() || step.results.iter().any(Option::is_some);
    match is_theirs && has_progress {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Protocol,
            "the results from Convex are not those of the batch",
        )),
    }
}
