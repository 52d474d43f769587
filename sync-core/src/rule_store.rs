use async_trait::async_trait;

use crate::{Result, Schema, WorkspaceId};

/// The access rules that a provider stores with its data.
///
/// Every process obeys the stored rules, whatever schema it was started with. Opening a provider
/// stores stricter rules by itself, and refuses a schema that may allow someone more.
/// [`set_rules`](Self::set_rules) is the way to do that on purpose.
#[async_trait]
pub trait RuleStore: Send + Sync {
    /// The stored tables, with their references and access rules. Empty if there are no rules.
    async fn rules(&self) -> Result<Schema>;

    /// Replaces the rules of every workspace with those of `schema`. If that changes who
    /// reads what, the records are put in realms anew, and devices scan again.
    async fn set_rules(&self, schema: &Schema) -> Result<()>;

    /// Puts the records of one workspace in realms anew. A copy ends with this.
    async fn reindex(&self, workspace: &WorkspaceId) -> Result<()>;
}
