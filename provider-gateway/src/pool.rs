//! Outgoing connections, with their TLS and proxy settings.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Client;
#[cfg(feature = "client")]
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use synclane_core::{Error, ErrorKind, Result};
use url::Url;

use crate::{codec, wire};

/// How long an idle connection is kept. A gateway keeps it longer, so a request is never
/// sent on a connection that the gateway is just closing.
const IDLE: Duration = Duration::from_secs(45);

/// The connections to one server. Nothing is set up before the first use,
/// because loading the system's certificates blocks.
#[derive(Debug)]
pub(crate) struct Pool {
    settings: PoolSettings,
    client: Mutex<Option<Client>>,
}

#[derive(Clone, Debug)]
pub(crate) struct PoolSettings {
    pub(crate) connect_timeout: Duration,
    pub(crate) gzip: bool,
    /// The certificates to trust, or none for the system's.
    roots: Option<Arc<RootCertStore>>,
    local: bool,
}

impl PoolSettings {
    pub(crate) fn new(url: &Url) -> Self {
        let local = url.host().is_some_and(|host| wire::is_local(&host));
        Self {
            connect_timeout: Duration::from_secs(10),
            gzip: !local,
            // Plain HTTP must work on a system that has no certificates at all.
            roots: (url.scheme() == "http").then(|| Arc::new(RootCertStore::empty())),
            local,
        }
    }

    /// Trusts the certificate authorities in `pem`, and not the system's.
    #[cfg(feature = "client")]
    pub(crate) fn trust_only(&mut self, pem: &[u8]) -> Result<()> {
        let malformed = || {
            Error::new(
                ErrorKind::Invalid,
                "the root certificates are not certificates in PEM",
            )
        };
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(pem) {
            let certificate = certificate.map_err(|cause| malformed().with_source(cause))?;
            (roots.add(certificate)).map_err(|cause| malformed().with_source(cause))?;
        }
        if roots.is_empty() {
            return Err(malformed());
        }
        self.roots = Some(Arc::new(roots));
        Ok(())
    }

    fn client(self) -> Result<Client, Box<dyn std::error::Error + Send + Sync>> {
        // The crypto provider is named here, so none need be installed for the process.
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds anywhere"
        )]
        let ring = Arc::new(rustls::crypto::ring::default_provider());
        let tls =
            ClientConfig::builder_with_provider(ring).with_safe_default_protocol_versions()?;
        let mut tls = match self.roots {
            Some(roots) => tls.with_root_certificates(roots),
            None => tls.with_platform_verifier()?,
        }
        .with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];

        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("synclane/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(self.connect_timeout)
            .pool_idle_timeout(IDLE)
            .gzip(self.gzip);
        if self.local {
            builder = builder.no_proxy();
        }
        Ok(builder.build()?)
    }
}

impl Pool {
    pub(crate) fn new(settings: PoolSettings) -> Self {
        Self {
            settings,
            client: Mutex::default(),
        }
    }

    pub(crate) async fn client(&self) -> Result<Client> {
        if let Some(client) = &*self.client.lock() {
            return Ok(client.clone());
        }
        let settings = self.settings.clone();
        let effort = settings.roots.as_ref().map_or(usize::MAX, |_| 0);
        let client = codec::offload(effort, || {
            settings.client().map_err(|cause| {
                Error::new(ErrorKind::Unavailable, "cannot set up TLS").with_source(cause)
            })
        })
        .await?;
        Ok(self.client.lock().get_or_insert(client).clone())
    }

    /// Closes the idle connections. When one connection has died, the others usually have
    /// too, and each would cost a time-out of its own.
    pub(crate) fn reset(&self) {
        *self.client.lock() = None;
    }
}

/// Parses an `http` or `https` URL. Errors do not repeat it: it may hold a secret.
pub(crate) fn parse_url(text: &str) -> Result<Url> {
    let invalid = || Error::new(ErrorKind::Invalid, "expected an http:// or https:// URL");
    let url = Url::parse(text).map_err(|cause| invalid().with_source(cause))?;
    match url.scheme() {
        "http" | "https" => Ok(url),
        _ => Err(invalid()),
    }
}
