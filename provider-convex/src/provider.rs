use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;
use synclane_core::storage::PushBudget;
use synclane_core::{
    Authority, Compaction, CursorReport, Error, ErrorKind, Health, Limits, Membership, OpResult,
    Operation, OperationKind, Page, PageStream, ProviderInfo, PullRequest, PushRequest,
    PushResponse, Result, RuleStore, Schema, Scope, SyncProvider, UserId, Version,
};

use crate::connector::Connector;
use crate::subscription::{self, Head};

/// A Convex deployment that has Synclane's functions. It declares the capabilities that
/// the deployed functions report, and the current ones have them all.
///
/// It keeps one WebSocket, which it opens when first used and again when that is
/// lost. Clones share it. A call that times out or cannot connect is
/// [`ErrorKind::Unavailable`]; a missing or refused token is
/// [`ErrorKind::Unauthenticated`]; too low a role is [`ErrorKind::Forbidden`].
#[derive(Clone, Debug)]
pub struct ConvexProvider {
    pub(crate) connector: Arc<Connector>,
}

impl ConvexProvider {
    pub(crate) fn new(connector: Connector) -> Self {
        Self {
            connector: Arc::new(connector),
        }
    }

    /// Finishes the unfinished work of the workspace that `request` names, and gives its head.
    pub(crate) async fn catch_up(&self, request: &serde_json::Value) -> Result<Version> {
        self.connector
            .call(|session| async move { session.functions.catch_up(request).await })
            .await
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PushArgs<'a> {
    scope: &'a Scope,
    ops: Vec<&'a Operation>,
    user_id: Option<&'a UserId>,
    /// The functions take this only from a server.
    authority: Authority,
    schema: Option<&'a Schema>,
    /// The errors from this process's validators, by the index of the operation.
    refusals: BTreeMap<usize, String>,
}

/// The answer of one call of `push`. Each call is one Convex transaction, and
/// a large batch takes several.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PushStep {
    /// `None` for each operation that did not fit the transaction and must be sent again.
    results: Vec<Option<OpResult>>,
    server_version: Version,
    /// Whether the workspace has unfinished work, such as the rest of a large cascade.
    /// `catchUp` must finish it before the next push.
    busy: bool,
    /// The size of the changes that it wrote. The first release's functions do not report it.
    #[serde(default)]
    written_bytes: usize,
}

#[async_trait]
impl SyncProvider for ConvexProvider {
    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?request.scope.workspace, ops = request.ops.len()))]
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let info = self.connector.session().await?.info.clone();
        info.limits.check_batch(&request)?;
        // Each step names the user, so the functions refuse it if another user has signed
        // in since the push began.
        let user = request.user.as_ref().or(info.user.as_ref());
        let (scope, schema) = (&request.scope, self.connector.config.schema.as_ref());
        // As on other providers, a copy under access rules is not judged.
        let is_copy = request.authority == Authority::Copy && self.info().await?.has_access_rules;
        let validators = schema.filter(|_| !is_copy);

        let mut results: Vec<Option<OpResult>> = vec![None; request.ops.len()];
        // The functions bound each transaction. This bounds their sum, as on other providers.
        let mut budget = PushBudget::new(&info.limits, &request);
        loop {
            let all = request.ops.iter().zip(&mut results);
            let (ops, slots): (Vec<_>, Vec<_>) = all.filter(|(_, result)| result.is_none()).unzip();
            let refusals = (ops.iter().enumerate())
                .filter_map(|(at, op)| Some((at, validation_error(validators?, &info.limits, op)?)))
                .collect();
            let batch = PushArgs {
                scope,
                ops,
                user_id: user,
                authority: request.authority,
                schema,
                refusals,
            };
            let mut step: PushStep = self.connector.mutation("push", &batch).await?;
            check_step(&batch.ops, &step)?;
            budget.count_written(step.written_bytes);
            for result in step.results.iter().flatten() {
                budget.count_result(result);
            }
            for (slot, result) in slots.into_iter().zip(std::mem::take(&mut step.results)) {
                *slot = result;
            }
            if step.busy {
                step.server_version = self.catch_up(&json!({ "scope": scope })).await?;
            }
            if budget.is_spent() || results.iter().all(Option::is_some) {
                let or_deferred = |(op, result): (&Operation, Option<OpResult>)| {
                    result.unwrap_or_else(|| PushBudget::deferred(op.stamp.op_id.clone()))
                };
                let results = request.ops.iter().zip(results).map(or_deferred).collect();
                return Ok(PushResponse::new(results, step.server_version));
            }
        }
    }

    #[tracing::instrument(level = "debug", skip_all, fields(workspace = ?request.scope.workspace, cursor = %request.cursor))]
    async fn pull(&self, request: PullRequest) -> Result<Page> {
        Limits::check_pull(&request)?;
        let request = &request;
        self.connector
            .call(|session| async move { session.pull(request).await })
            .await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        subscription::follow(Arc::clone(&self.connector), request)
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.connector
            .call(|session| async move { session.current_info().await })
            .await
    }

    async fn head(&self, scope: &Scope) -> Result<Version> {
        Limits::check_scope(scope)?;
        let found: Head = self
            .connector
            .query("head", &json!({ "scope": scope }))
            .await?;
        Ok(found.head)
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        Limits::check_report(&report)?;
        self.connector.mutation("reportCursor", &report).await
    }

    async fn health(&self) -> Result<Health> {
        self.connector
            .call(|session| async move { session.ask_for_access_rules().await })
            .await?;
        Ok(Health::default())
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        Some(self)
    }

    fn membership(&self) -> Option<&dyn Membership> {
        Some(self)
    }

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        self.connector.config.key.as_ref().map(|_| self as _)
    }

    async fn forget_credentials(&self) {
        self.connector.forget_credentials().await;
    }

    async fn dispose(&self) {
        self.connector.dispose();
    }
}

/// Runs the schema's validator on a put, and returns its error message. Malformed payloads
/// are skipped, because the functions reject those themselves.
fn validation_error(schema: &Schema, limits: &Limits, op: &Operation) -> Option<String> {
    let payload = op
        .payload
        .as_ref()
        .filter(|_| op.kind == OperationKind::Put)?;
    limits.check_payload(payload).ok()?;
    let refusal = schema.validate(&op.table, payload).err()?;
    Some(refusal.message().into())
}

/// Checks that a step answers the operations that were sent, and that it made progress.
fn check_step(ops: &[&Operation], step: &PushStep) -> Result<()> {
    let mut pairs = ops.iter().zip(&step.results);
    let ids_match = step.results.len() == ops.len()
        && pairs.all(|(op, result)| {
            result
                .as_ref()
                .is_none_or(|result| result.op_id == op.stamp.op_id)
        });
    let has_progress = step.busy || ops.is_empty() || step.results.iter().any(Option::is_some);
    match ids_match && has_progress {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Protocol,
            "the results from Convex are not those of the batch",
        )),
    }
}
