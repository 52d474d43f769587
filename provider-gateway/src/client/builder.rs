use std::sync::Arc;
use std::time::Duration;

use synclane_core::{Result, TokenSource};

use super::subscription::Pace;
use super::transport::{Options, Transport};
use super::{GatewayProvider, HttpCallSender};

/// The settings that both builders have.
macro_rules! connection_settings {
    () => {
        /// Sends a bearer token from `source`, which is asked again before the
        /// token expires and after a 401.
        pub fn with_token_source(mut self, source: Arc<dyn TokenSource>) -> Self {
            self.options.token_source = Some(source);
            self
        }

        /// Names the token template to ask the source for.
        pub fn with_token_template(mut self, template: impl Into<String>) -> Self {
            self.options.token_template = Some(template.into());
            self
        }

        /// Adds a header to every request. Its value is treated as a secret.
        pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
            self.options.headers.push((name.into(), value.into()));
            self
        }

        /// How long a request may make no progress. A transfer that keeps moving
        /// may take any time. 30 seconds by default.
        pub fn with_timeout(mut self, timeout: Duration) -> Self {
            self.options.timeout = timeout;
            self
        }

        /// How long connecting may take. 10 seconds by default.
        pub fn with_connect_timeout(mut self, timeout: Duration) -> Self {
            self.options.connect_timeout = Some(timeout);
            self
        }

        /// Trusts the certificate authorities in `pem`, and not the system's.
        pub fn with_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
            self.options.roots = Some(pem.into());
            self
        }
    };
}

/// Sets up a [`GatewayProvider`].
#[derive(Clone, Debug)]
#[must_use]
pub struct GatewayProviderBuilder {
    options: Options,
    pace: Pace,
}

impl GatewayProviderBuilder {
    pub(super) fn new(url: &str) -> Self {
        Self {
            options: Options::new(url),
            pace: Pace::default(),
        }
    }

    connection_settings!();

    /// Whether to compress bodies. By default yes, unless the URL is local.
    pub fn with_compression(mut self, compress: bool) -> Self {
        self.options.compression = Some(compress);
        self
    }

    /// How often a subscription pulls where it cannot stream. Every 2 seconds by default.
    pub fn with_poll_interval(mut self, interval: Duration) -> Self {
        self.pace.poll_interval = interval;
        self
    }

    /// How long a stream may be silent before it counts as dead. 40 seconds by
    /// default; keep it above twice the server's heartbeat.
    pub fn with_heartbeat_timeout(mut self, timeout: Duration) -> Self {
        self.pace.heartbeat_timeout = timeout;
        self
    }

    /// How long a new stream may be silent before a subscription takes it that a
    /// proxy holds it back, and polls. 4 seconds by default.
    pub fn with_first_page_timeout(mut self, timeout: Duration) -> Self {
        self.pace.first_page_timeout = timeout;
        self
    }

    /// Checks the settings. It does not touch the network.
    pub fn build(self) -> Result<GatewayProvider> {
        let transport = Transport::new(self.options, "gateway")?;
        Ok(GatewayProvider::from_parts(transport, self.pace))
    }
}

/// Sets up an [`HttpCallSender`].
#[derive(Clone, Debug)]
#[must_use]
pub struct HttpCallSenderBuilder {
    options: Options,
}

impl HttpCallSenderBuilder {
    pub(super) fn new(base_url: &str) -> Self {
        Self {
            options: Options::new(base_url),
        }
    }

    connection_settings!();

    /// Checks the settings. It does not touch the network.
    pub fn build(self) -> Result<HttpCallSender> {
        Transport::new(self.options, "api").map(HttpCallSender::from_transport)
    }
}
