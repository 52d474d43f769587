use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use synclane_core::{Role, Schema, SyncProvider, UserId, WorkspaceId};

/// Any error of a harness. It fails the case.
pub type HarnessError = Box<dyn std::error::Error + Send + Sync>;

/// What a harness's functions return, so that `?` works on any error.
pub type HarnessResult<T = ()> = Result<T, HarnessError>;

/// The storage of one case: a file, a database, a server.
///
/// Only [`connect`](Self::connect) must be written. Cases that need one of the
/// other abilities are skipped without it. The value is dropped when its case is over.
///
/// ```no_run
/// use std::sync::{Arc, OnceLock};
/// use synclane_conformance::{Backend, Harness, HarnessResult, suite};
/// use synclane_core::{MemoryBackup, MemoryProvider, SyncProvider, async_trait, storage::Rules};
///
/// struct Memory(MemoryProvider, OnceLock<MemoryBackup>);
///
/// #[async_trait]
/// impl Backend for Memory {
///     async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
///         Ok(Arc::new(self.0.clone()))
///     }
///
///     async fn backup(&self) -> HarnessResult {
///         self.1.get_or_init(|| self.0.backup());
///         Ok(())
///     }
///
///     async fn restore(&self) -> HarnessResult {
///         self.0.restore(self.1.get().ok_or("no backup")?.clone());
///         Ok(())
///     }
/// }
///
/// suite!(Harness::from_backend(async |schema| {
///     Ok(Memory(MemoryProvider::with_rules(Rules::new(schema)?), OnceLock::new()))
/// }));
/// ```
#[async_trait]
pub trait Backend: Send + Sync {
    /// Opens a provider: when the case begins, and after a restart or a restore.
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>>;

    /// Opens another provider on the same data while the first is in use, as a
    /// second process would. Often this is just `self.connect().await`.
    async fn second_connection(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        Err(NotOffered("a second connection").into())
    }

    /// Makes `user` a member of `workspace` with `role`, and opens a provider that is signed in
    /// as that user. Only the cases of P17 to P19 call this.
    ///
    /// A provider that trusts its caller needs none: the suite then names the user in each
    /// request. In both cases, [`connect`](Self::connect) must give a provider that acts as server
    /// code if the schema [has access rules](Schema::has_access_rules).
    async fn connect_as(
        &self,
        _workspace: &WorkspaceId,
        _user: &UserId,
        _role: Role,
    ) -> HarnessResult<Arc<dyn SyncProvider>> {
        Err(NotOffered("users who are signed in").into())
    }

    /// Like [`connect`](Self::connect), as a process that was started on the same data with
    /// another schema. If the provider refuses that schema, return its error.
    ///
    /// The suite has disposed of its providers, and does not call `connect` again.
    async fn connect_with(&self, _schema: Schema) -> HarnessResult<Arc<dyn SyncProvider>> {
        Err(NotOffered("a start with another schema").into())
    }

    /// Loses all that is not durable, as abruptly as it can.
    ///
    /// The suite has dropped its providers without disposing of them, and connects
    /// again afterwards. For an embedded database that is a restart already, and
    /// this need only return `Ok(())`.
    async fn restart(&self) -> HarnessResult {
        Err(NotOffered("a restart").into())
    }

    /// Copies all data aside, at most once in a case. The provider is open and idle.
    async fn backup(&self) -> HarnessResult {
        Err(NotOffered("backup and restore").into())
    }

    /// Replaces all data with the backup. The suite has disposed of its providers,
    /// and connects again afterwards.
    async fn restore(&self) -> HarnessResult {
        Err(NotOffered("backup and restore").into())
    }

    /// Cleans up what dropping cannot, however the case ended. By default nothing.
    async fn stop(&self) -> HarnessResult {
        Ok(())
    }
}

/// The error of a [`Backend`] method that the harness does not implement. It skips the
/// case, and is private so that no real failure can be taken for a skip.
#[derive(Debug)]
pub(crate) struct NotOffered(&'static str);

impl fmt::Display for NotOffered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the harness does not offer {}", self.0)
    }
}

impl std::error::Error for NotOffered {}

/// A backend that offers a connection and nothing else.
pub(crate) struct ProviderOnly(pub(crate) Arc<dyn SyncProvider>);

#[async_trait]
impl Backend for ProviderOnly {
    async fn connect(&self) -> HarnessResult<Arc<dyn SyncProvider>> {
        Ok(self.0.clone())
    }
}
