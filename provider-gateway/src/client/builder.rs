use std::sync::Arc;
use std::time::Duration;

use synclane_core::{Result, TokenSource};

use super::calls::HttpCallSender;
use super::provider::GatewayProvider;
use super::subscription::Timing;
use super::transport::{Options, Transport};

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
        #[cfg(not(target_family = "wasm"))]
        pub fn with_connect_timeout(mut self, timeout: Duration) -> Self {
            self.options.link.connect_timeout = Some(timeout);
            self
        }

        /// Trusts the certificate authorities in `pem`, and not the system's.
        #[cfg(not(target_family = "wasm"))]
        pub fn with_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
            self.options.link.roots = Some(pem.into());
            self
        }

        /// Says when the browser sends its cookies. By default it does to the page's own origin.
        #[cfg(target_family = "wasm")]
        #[doc(hidden)]
        pub fn with_credentials(mut self, mode: web_sys::RequestCredentials) -> Self {
            self.options.link.credentials = Some(mode);
            self
        }
    };
}

impl GatewayProvider {
    /// A provider for the server at `url`, which may have a path in front of
    /// `/api/sync`. It does not touch the network.
    pub fn new(url: impl AsRef<str>) -> Result<Self> {
        Self::builder(url).build()
    }

    /// Like [`new`](Self::new), with a token and other settings.
    pub fn builder(url: impl AsRef<str>) -> GatewayProviderBuilder {
        GatewayProviderBuilder::new(url.as_ref())
    }
}

/// Sets up a [`GatewayProvider`].
#[derive(Clone, Debug)]
#[must_use]
pub struct GatewayProviderBuilder {
    options: Options,
    timing: Timing,
}

impl GatewayProviderBuilder {
    fn new(url: &str) -> Self {
        Self {
            options: Options::new(url),
            timing: Timing::default(),
        }
    }

    connection_settings!();

    /// Whether to compress bodies. By default yes, unless the URL is local.
    pub fn with_compression(mut self, compress: bool) -> Self {
        self.options.link.compression = Some(compress);
        self
    }

    /// How often a subscription pulls where it cannot stream. Every 2 seconds by default.
    pub fn with_poll_interval(mut self, interval: Duration) -> Self {
        self.timing.poll_interval = interval;
        self
    }

    /// How long a stream may be silent before it counts as dead. 40 seconds by
    /// default; keep it above twice the server's heartbeat.
    pub fn with_heartbeat_timeout(mut self, timeout: Duration) -> Self {
        self.timing.heartbeat_timeout = timeout;
        self
    }

    /// How long a new stream may be silent before a subscription assumes that a
    /// proxy is buffering it, and polls. 4 seconds by default.
    pub fn with_first_page_timeout(mut self, timeout: Duration) -> Self {
        self.timing.first_page_timeout = timeout;
        self
    }

    /// Checks the settings. It does not touch the network.
    pub fn build(self) -> Result<GatewayProvider> {
        let transport = Transport::new(self.options, "gateway")?;
        Ok(GatewayProvider::from_parts(transport, self.timing))
    }
}

impl HttpCallSender {
    /// A sender of calls whose paths are relative to `base_url`.
    pub fn new(base_url: impl AsRef<str>) -> Result<Self> {
        Self::builder(base_url).build()
    }

    /// Like [`new`](Self::new), with a token and other settings.
    pub fn builder(base_url: impl AsRef<str>) -> HttpCallSenderBuilder {
        HttpCallSenderBuilder::new(base_url.as_ref())
    }
}

/// Sets up an [`HttpCallSender`].
#[derive(Clone, Debug)]
#[must_use]
pub struct HttpCallSenderBuilder {
    options: Options,
}

impl HttpCallSenderBuilder {
    fn new(base_url: &str) -> Self {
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
