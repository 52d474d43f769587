//! Secrets. They come from files and the environment, and never from arguments,
//! which other users of a machine can see.

use std::env::VarError;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};
use synclane::{
    Error, ErrorKind, ProviderBuilder, Result, Token, TokenRequest, TokenSource, async_trait,
};
use tokio::sync::watch;

use crate::exit::invalid;

/// How often `sync --follow` reads the token file. Polling works on every file system.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// How to sign in to a gateway or to Convex.
#[derive(Args)]
pub(crate) struct Credentials {
    /// A file with the token, read again whenever a fresh one is needed; or set SYNCLANE_TOKEN
    #[arg(long, env = "SYNCLANE_TOKEN_FILE", value_name = "FILE")]
    #[arg(value_parser = PathBufValueParser::new().map(TokenFile::new))]
    token_file: Option<TokenFile>,
}

impl Credentials {
    /// A builder of the provider at `url` that uses the token or key that the user gave.
    pub(crate) fn provider(&self, url: &str) -> Result<ProviderBuilder> {
        signed_in_provider(url, self.token_file.clone(), "SYNCLANE")
    }

    /// Calls `on_change` whenever the token file is changed, emptied or removed. It never ends.
    pub(crate) async fn watch(&self, on_change: impl Fn()) {
        let Some(file) = &self.token_file else {
            return std::future::pending().await;
        };
        let mut reads = file.last_read.subscribe();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            // The provider reports a file that it cannot read.
            let _ = file.read();
            if reads.borrow_and_update().has_changed() {
                on_change();
            }
        }
    }
}

/// A file that holds a token. Clones share what was last read from it.
#[derive(Clone)]
pub(crate) struct TokenFile {
    path: PathBuf,
    last_read: watch::Sender<Option<String>>,
}

impl TokenFile {
    pub(crate) fn new(path: PathBuf) -> Self {
        let last_read = watch::Sender::new(None);
        Self { path, last_read }
    }

    /// Every read counts toward changes, also those of the provider. Otherwise a token that
    /// is in the file only between two polls would stay in use unnoticed.
    fn read(&self) -> Result<String> {
        let read = read_secret(&self.path);
        let token = read.as_ref().ok();
        self.last_read.send_if_modified(|last| {
            let has_changed = last.as_ref() != token;
            *last = token.cloned();
            has_changed
        });
        read
    }
}

#[async_trait]
impl TokenSource for TokenFile {
    async fn token(&self, _: TokenRequest) -> Result<Option<Token>> {
        let file = self.clone();
        let read = tokio::task::spawn_blocking(move || file.read()).await;
        let token = read.map_err(|_| invalid("the token file was not read"))??;
        Ok(Some(Token::new(token)))
    }
}

/// A builder of the provider at `url`. It signs in with `token_file`, or else with the
/// environment variables that start with `prefix`.
pub(crate) fn signed_in_provider(
    url: &str,
    token_file: Option<TokenFile>,
    prefix: &str,
) -> Result<ProviderBuilder> {
    let (key_name, token_name) = (format!("{prefix}_CONVEX_KEY"), format!("{prefix}_TOKEN"));
    let mut builder = ProviderBuilder::new(url);
    let token = match &token_file {
        Some(file) => Some(file.read()?),
        None => secret(None, &token_name)?,
    };
    if let Some(key) = secret(None, &key_name)?.filter(|_| token_file.is_none()) {
        builder = builder.with_convex_key(key);
    } else if token.is_none() && url.parse::<synclane::ProviderUrl>()?.provider_id() == "convex" {
        return Err(invalid(format!(
            "Convex needs the server's key in {key_name}, or a user's token in {token_name}"
        )));
    }
    Ok(match (token_file, token) {
        (Some(file), _) => builder.with_token_source(Arc::new(file)),
        (None, Some(token)) => builder.with_token_source(Arc::new(Token::new(token))),
        (None, None) => builder,
    })
}

pub(crate) fn convex_key() -> Result<Option<String>> {
    secret(None, "SYNCLANE_CONVEX_KEY")
}

/// The text of `file`, or else of an environment variable, without white space around it.
pub(crate) fn secret(file: Option<&Path>, variable: &str) -> Result<Option<String>> {
    if let Some(path) = file {
        return read_secret(path).map(Some);
    }
    match std::env::var(variable) {
        Ok(text) => Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(invalid(format!("{variable} is not UTF-8"))),
    }
}

fn read_secret(path: &Path) -> Result<String> {
    let bytes = read_file(path)?;
    let text = String::from_utf8(bytes).map_err(|_| {
        let path = path.display();
        invalid(format!(
            "{path} is not UTF-8 text; `openssl rand -hex 32` makes a secret"
        ))
    })?;
    match text.trim_start_matches('\u{feff}').trim() {
        "" => Err(invalid(format!("{} is empty", path.display()))),
        text => Ok(text.into()),
    }
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| {
        Error::new(
            ErrorKind::Invalid,
            format!("cannot read {}", path.display()),
        )
        .with_source(cause)
    })
}
