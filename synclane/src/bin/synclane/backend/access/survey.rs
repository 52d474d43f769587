//! Reads a workspace as server code, and works out what one user may do in it.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use synclane::permission::{self, Write};
use synclane::{
    Change, Payload, PullRequest, RealmId, RealmRule, RecordKey, Result, Role, Schema, Scope,
    SyncProvider, UserId, Version, WorkspaceId,
};

/// A realm, as people name it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Place {
    Workspace,
    Private {
        user: String,
    },
    /// The realm that this record starts.
    Shared {
        table: String,
        key: String,
    },
    Nowhere,
}

/// A record that gives the user a role.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct GivenRole {
    pub(super) table: String,
    pub(super) key: String,
    pub(super) role: Role,
    pub(super) every_member: bool,
}

/// The user's role in a realm, and where it comes from.
#[derive(Clone, Serialize)]
pub(super) struct Standing {
    #[serde(rename = "realm")]
    pub(super) place: Place,
    pub(super) role: Option<Role>,
    pub(super) grants: Vec<GivenRole>,
}

#[derive(Serialize)]
pub(super) struct RealmAccess {
    #[serde(flatten)]
    pub(super) standing: Standing,
    pub(super) readable: u64,
    pub(super) editable: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RecordAccess {
    #[serde(flatten)]
    pub(super) standing: Standing,
    pub(super) can_read: bool,
    pub(super) can_edit: bool,
    pub(super) can_delete: bool,
    /// The rule that forbids the edit, or else the delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<String>,
}

pub(super) struct Survey<'a> {
    provider: &'a dyn SyncProvider,
    workspace: &'a WorkspaceId,
    rules: &'a Schema,
    user: &'a UserId,
    workspace_role: Option<Role>,
    /// The first record of each shared realm.
    roots: HashMap<RealmId, RecordKey>,
    grants: HashMap<RealmId, Vec<GivenRole>>,
}

impl<'a> Survey<'a> {
    /// Reads the records that start realms or give roles.
    pub(super) async fn new(
        provider: &'a dyn SyncProvider,
        workspace: &'a WorkspaceId,
        rules: &'a Schema,
        user: &'a UserId,
        workspace_role: Option<Role>,
    ) -> Result<Self> {
        let is_root = |name: &str| {
            rules
                .table(name)
                .is_some_and(|t| t.realm == Some(RealmRule::Own))
        };
        let tables = rules
            .tables()
            .filter(|(name, table)| is_root(name) || !table.grants.is_empty());
        let tables = Vec::from_iter(tables.map(|(name, _)| name));
        let (mut roots, mut grants) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        let visit = |change: &Change, payload: &Payload| {
            let Some(realm) = &change.realm else { return };
            if is_root(&change.table) {
                roots.insert(realm.clone(), change.record_key());
            }
            for (grantee, role) in permission::grants(rules, &change.table, payload) {
                if grantee.as_ref().is_none_or(|grantee| grantee == user) {
                    grants.entry(realm.clone()).or_default().push(GivenRole {
                        table: change.table.clone(),
                        key: change.key.clone(),
                        role,
                        every_member: grantee.is_none(),
                    });
                }
            }
        };
        if !tables.is_empty() {
            scan(provider, workspace, &tables, visit).await?;
        }
        Ok(Self {
            provider,
            workspace,
            rules,
            user,
            workspace_role,
            roots,
            grants,
        })
    }

    /// The realms in which the user has a role.
    pub(super) async fn realms(&self) -> Result<Vec<RealmAccess>> {
        let mut realms = BTreeMap::new();
        let visit = |change: &Change, payload: &Payload| {
            let record = self.judge(change, payload);
            if record.standing.role.is_some() {
                let realm = realms
                    .entry(record.standing.place.clone())
                    .or_insert(RealmAccess {
                        standing: record.standing,
                        readable: 0,
                        editable: 0,
                    });
                realm.readable += u64::from(record.can_read);
                realm.editable += u64::from(record.can_edit);
            }
        };
        scan(self.provider, self.workspace, &[], visit).await?;
        Ok(realms.into_values().collect())
    }

    /// What the user may do with one record, if it exists.
    pub(super) async fn record(&self, key: &RecordKey) -> Result<Option<RecordAccess>> {
        let mut found = None;
        let visit = |change: &Change, payload: &Payload| {
            if change.key == key.key {
                found = Some(self.judge(change, payload));
            }
        };
        scan(self.provider, self.workspace, &[&key.table], visit).await?;
        Ok(found)
    }

    fn judge(&self, change: &Change, payload: &Payload) -> RecordAccess {
        let (standing, record) = (self.standing(change), change.record_key());
        let check = |after| {
            let write = Write {
                user: self.user,
                workspace_role: self.workspace_role?,
                record: &record,
                before: Some(payload),
                after,
                role_before: Some(standing.role?),
                role_after: standing.role,
                moves: false,
            };
            Some(write.check(self.rules))
        };
        let (edit, delete) = (check(Some(payload)), check(None));
        RecordAccess {
            can_read: self.workspace_role.and(standing.role).is_some(),
            can_edit: matches!(edit, Some(Ok(()))),
            can_delete: matches!(delete, Some(Ok(()))),
            reason: edit
                .into_iter()
                .chain(delete)
                .find_map(Result::err)
                .map(|error| error.to_string()),
            standing,
        }
    }

    fn standing(&self, change: &Change) -> Standing {
        let realm = change
            .realm
            .as_ref()
            .map_or_else(RealmId::workspace, RealmId::main_part);
        let mut grants = Vec::new();
        let (place, role) = if realm == RealmId::workspace() {
            (Place::Workspace, self.workspace_role)
        } else if let Some(user) = realm.as_str().strip_prefix('@') {
            let role = (user == self.user.as_str()).then_some(Role::Owner);
            (Place::Private { user: user.into() }, role)
        } else if let Some(root) = self.roots.get(&realm) {
            grants = self.grants.get(&realm).cloned().unwrap_or_default();
            let (table, key) = (root.table.clone(), root.key.clone());
            (
                Place::Shared { table, key },
                grants.iter().map(|grant| grant.role).max(),
            )
        } else {
            (Place::Nowhere, None)
        };
        Standing {
            place,
            role,
            grants,
        }
    }
}

/// Visits the live records of `tables`, or of all tables if there are none.
async fn scan(
    provider: &dyn SyncProvider,
    workspace: &WorkspaceId,
    tables: &[&str],
    mut visit: impl FnMut(&Change, &Payload),
) -> Result<()> {
    let mut request = PullRequest::new(Scope::new(workspace), Version::ZERO)
        .with_tables(tables.iter().copied())
        .with_latest_only(true)
        .with_limit(5000);
    loop {
        let page = provider.pull(request.clone()).await?;
        for change in &page.changes {
            change
                .live_payload()
                .into_iter()
                .for_each(|payload| visit(change, payload));
        }
        if !page.has_more {
            return Ok(());
        }
        request.advance(&page);
    }
}
