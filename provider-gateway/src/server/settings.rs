use std::time::Duration;

use synclane_core::{RetentionPolicy, Token};

/// The plain values that a gateway was built with. The builder's methods describe them.
#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) retention: RetentionPolicy,
    pub(super) compaction_interval: Option<Duration>,
    pub(super) heartbeat: Duration,
    pub(super) membership_interval: Duration,
    pub(super) client_timeout: Duration,
    pub(super) shutdown_grace: Duration,
    pub(super) streams_per_user: usize,
    pub(super) metrics_token: Option<Token>,
    pub(super) expects_access_rules: bool,
}
