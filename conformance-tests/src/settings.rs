use std::time::Duration;

/// The options of a [`Harness`](crate::Harness) that the cases need to know.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// The cases must keep their workloads small.
    pub(crate) small: bool,
    /// How long one case may take.
    pub(crate) timeout: Duration,
    /// The seed of the random cases, if it is fixed.
    pub(crate) seed: Option<u64>,
    /// The backend may refuse to compact young changes.
    pub(crate) keeps_own_retention: bool,
    /// The backend runs the write checks of the schema that it is handed.
    pub(crate) runs_write_checks: bool,
    /// The provider was not made for this case: it outlives it, and may have any schema.
    pub(crate) was_running: bool,
}
