//! What the cases with access rules need of a backend.

use synclane_core::{Authority, Role, RuleStore, Schema};

use super::Session;
use crate::backend::NotOffered;
use crate::verdict::{Stop, Verdict};

impl Session {
    /// The session through which `user` acts: one that is signed in if the harness offers that,
    /// and otherwise one that speaks for the user as a gateway does, if the provider allows that.
    pub(crate) async fn for_user(&self, user: &str, role: Role) -> Verdict<Self> {
        let (backend, user) = (&self.context.backend, user.into());
        match backend.connect_as(&self.scope.workspace, &user, role).await {
            Ok(provider) => Ok(Self {
                provider: self.context.register(provider),
                ..self.clone()
            }),
            Err(error) if error.is::<NotOffered>() => {
                self.require_any_user()?;
                Ok(Self {
                    authority: Authority::Member(role),
                    ..self.clone()
                })
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn rule_store(&self) -> Verdict<&dyn RuleStore> {
        let missing =
            || Stop::Skipped("the server does not let its caller change the rules".into());
        self.provider.rule_store().ok_or_else(missing)
    }

    /// Opens the same data with another schema. No other session of the case may be left.
    pub(crate) async fn reopen_with(self, schema: Schema) -> Verdict<Self> {
        let (context, scope) = self.disconnect();
        context.transcript.note("start again with another schema");
        context.dispose().await;
        let provider = context.backend.connect_with(schema).await?;
        Self::on(provider, context, scope).await
    }
}
