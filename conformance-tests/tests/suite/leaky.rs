//! The memory provider with one bug in its realms: it leaks something, or forgets something.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use synclane_conformance::{Backend, Harness, HarnessResult};
use synclane_core::storage::Rules;
use synclane_core::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Leak {
    /// The control: no bug at all.
    Sound,
    PullIgnoresTheUser,
    SubscriptionIgnoresTheUser,
    /// A subscription goes on sending the realms that its user once had.
    SubscriptionKeepsItsRealms,
    /// So do pulls, as if the roles were cached.
    PullKeepsItsRealms,
    BackfillIsNotJudged,
    /// A reader gets the whole log of each realm that they have.
    GrantReplaysHistory,
    /// A realm goes by the key of its first record, so a new one has the old one's log.
    RealmIsNamedByItsKey,
    RefusalHasCurrent,
    DuplicateHasCurrent,
    ErrorQuotesTheRecord,
    /// Starting with another schema replaces the stored rules.
    RulesAreNotKept,
    BackfillIsEmpty,
    BackfillEndsAfterOnePage,
    EvictionsAreDropped,
    ScanSkipsMoves,
    LostGrantIsNotTold,
    /// A second grant is told as if the first had never been lost.
    BreakInAccessIsNotTold,
    OnDemandIsIgnored,
    GenerationNeverChanges,
    WritesAreNotJudged,
    WorkspaceRoleIsIgnored,
    WritesAreJudgedBeforeLocking,
    WriteCheckIsDropped,
}

type UserAndRealm = (Option<UserId>, RealmId);

#[derive(Clone)]
pub(crate) struct Leaky {
    bug: Leak,
    rules: Rules,
    memory: MemoryProvider,
    /// For each user, the realms that they have been given, with the version of the first grant.
    given: Arc<Mutex<HashMap<UserAndRealm, Version>>>,
}

impl Leaky {
    pub(crate) fn harness(bug: Leak) -> Harness {
        Harness::from_backend(move |schema| async move { Self::new(bug, schema) })
    }

    fn new(bug: Leak, schema: Schema) -> HarnessResult<Self> {
        let schema = match bug {
            Leak::WriteCheckIsDropped => Schema::from_toml(&schema.to_toml()?)?,
            _ => schema,
        };
        let rules = Rules::new(schema)?.with_limits(crate::faulty::tight_limits());
        Ok(Self {
            bug,
            memory: MemoryProvider::with_rules(rules.clone()),
            rules,
            given: Arc::default(),
        })
    }

    /// The whole log, as server code reads it.
    async fn log(&self, scope: &Scope) -> Result<Vec<Change>> {
        let (mut request, mut log) = (PullRequest::new(scope.clone(), 0), Vec::new());
        loop {
            let page = self.memory.pull(request.clone()).await?;
            request.advance(&page);
            log.extend(page.changes);
            if !page.has_more {
                return Ok(log);
            }
        }
    }

    /// Notes the realms that `page` gives, and returns all that its user was ever given.
    fn realms_ever_given(&self, request: &PullRequest, page: &Page) -> BTreeSet<RealmId> {
        let mut given = self.given.lock();
        let access = page.realms.iter().flat_map(|realms| &realms.access);
        for change in access.filter(|change| change.role.is_some()) {
            let key = (request.user.clone(), change.realm.clone());
            given.entry(key).or_insert(change.since);
        }
        let own = given.keys().filter(|(user, _)| *user == request.user);
        own.map(|(_, realm)| realm.clone()).collect()
    }

    /// Adds to `page` every change of its stretch of the log that is in one of `realms`.
    async fn widen(
        &self,
        request: &PullRequest,
        page: &mut Page,
        realms: &BTreeSet<RealmId>,
    ) -> Result<()> {
        let mut added = self.log(&request.scope).await?;
        added.retain(|change| {
            (request.cursor.next()..=page.next_cursor).contains(&change.version)
                && change.realm.as_ref().is_some_and(|id| realms.contains(id))
        });
        page.changes.extend(added);
        page.changes.sort_by_key(|change| change.version);
        page.changes.dedup_by_key(|change| change.version);
        Ok(())
    }

    async fn leak(&self, request: &PullRequest, page: &mut Page) -> Result<()> {
        let (log, given) = (
            self.log(&request.scope).await?,
            self.realms_ever_given(request, page),
        );
        match self.bug {
            Leak::PullKeepsItsRealms | Leak::GrantReplaysHistory => {
                self.widen(request, page, &given).await?
            }
            Leak::RealmIsNamedByItsKey => {
                let roots = || log.iter().filter(|change| change.table == "lists");
                let is_given =
                    |root: &&Change| root.realm.as_ref().is_some_and(|id| given.contains(id));
                let keys = BTreeSet::from_iter(roots().filter(is_given).map(|root| &root.key));
                let namesakes = roots().filter(|root| keys.contains(&root.key));
                let realms = namesakes.filter_map(|root| root.realm.clone()).collect();
                self.widen(request, page, &realms).await?;
            }
            Leak::OnDemandIsIgnored => {
                let parts = given.iter().map(RealmId::on_demand_part).collect();
                self.widen(request, page, &parts).await?;
            }
            Leak::BackfillIsNotJudged => {
                let asked = || request.realms.iter().flat_map(|realms| &realms.backfill);
                let is_asked =
                    |change: &Change| asked().any(|b| Some(&b.realm) == change.realm.as_ref());
                page.realms.get_or_insert_default().records =
                    log.into_iter().filter(is_asked).collect();
            }
            _ => {}
        }
        Ok(())
    }

    fn forget(&self, request: &PullRequest, realms: &mut RealmPage) {
        match self.bug {
            Leak::BackfillIsEmpty => realms.records.clear(),
            Leak::BackfillEndsAfterOnePage => {
                realms.backfilled.iter_mut().for_each(|b| b.done = true)
            }
            Leak::EvictionsAreDropped => realms.evicted.clear(),
            Leak::ScanSkipsMoves if request.latest_only => realms.evicted.clear(),
            Leak::LostGrantIsNotTold => realms.access.retain(|change| change.role.is_some()),
            Leak::BreakInAccessIsNotTold => {
                for change in &mut realms.access {
                    let key = (request.user.clone(), change.realm.clone());
                    change.since = self.given.lock().get(&key).copied().unwrap_or(change.since);
                }
            }
            Leak::GenerationNeverChanges => realms.generation.clear(),
            _ => {}
        }
    }
}

fn as_server_code(mut request: PullRequest) -> PullRequest {
    (request.user, request.authority) = (None, Authority::Server);
    request
}

#[async_trait]
impl SyncProvider for Leaky {
    async fn push(&self, mut request: PushRequest) -> Result<PushResponse> {
        let mut is_judged = self.bug != Leak::WritesAreNotJudged;
        if self.bug == Leak::WritesAreJudgedBeforeLocking {
            let snapshot = MemoryProvider::with_rules(self.rules.clone());
            snapshot.restore(self.memory.backup());
            let results = snapshot.push(request.clone()).await?.results;
            is_judged = results.iter().any(|r| r.status == OpStatus::Rejected);
            tokio::task::yield_now().await;
        }
        if !is_judged || self.bug == Leak::WorkspaceRoleIsIgnored {
            request.authority = Authority::Server;
            request.user.take_if(|_| !is_judged);
        }

        let mut response = self.memory.push(request.clone()).await?;
        let log = self.log(&request.scope).await?;
        for (result, op) in response.results.iter_mut().zip(&request.ops) {
            let current = log.iter().rfind(|c| c.record_key() == op.record_key());
            match (self.bug, result.status) {
                (Leak::RefusalHasCurrent, OpStatus::Rejected)
                | (Leak::DuplicateHasCurrent, OpStatus::Duplicate) => {
                    result.current = current.cloned()
                }
                (Leak::ErrorQuotesTheRecord, OpStatus::Rejected) => {
                    result.error = current.map(|change| format!("not yours: {:?}", change.payload));
                }
                _ => {}
            }
        }
        Ok(response)
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        if self.bug == Leak::PullIgnoresTheUser {
            return self.memory.pull(as_server_code(request)).await;
        }
        let mut page = self.memory.pull(request.clone()).await?;
        self.leak(&request, &mut page).await?;
        if let Some(realms) = &mut page.realms {
            self.forget(&request, realms);
        }
        Ok(page)
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        match self.bug {
            Leak::SubscriptionIgnoresTheUser => self.memory.subscribe(as_server_code(request)),
            Leak::SubscriptionKeepsItsRealms => {
                let mut next = request.clone();
                let widen = move |mut page: Page| {
                    let request = next.clone();
                    next.advance(&page);
                    async move {
                        let given = self.realms_ever_given(&request, &page);
                        self.widen(&request, &mut page, &given).await.map(|()| page)
                    }
                };
                self.memory.subscribe(request).and_then(widen).boxed()
            }
            _ => self.memory.subscribe(request),
        }
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.memory.info().await
    }

    async fn report_cursor(&self, report: CursorReport) -> Result<()> {
        self.memory.report_cursor(report).await
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        self.memory.compaction()
    }

    fn rule_store(&self) -> Option<&dyn RuleStore> {
        self.memory.rule_store()
    }
}

#[async_trait]
impl Backend for Leaky {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        Ok(Arc::new(self.clone()))
    }

    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        self.connect().await
    }

    async fn connect_with(&self, schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        let reopened = Self::new(self.bug, schema.clone())?;
        reopened.memory.restore(self.memory.backup());
        if self.bug == Leak::RulesAreNotKept {
            reopened.memory.set_rules(&schema).await?;
        }
        Ok(Arc::new(reopened))
    }
}
