//! Secrets. They come from files and the environment, and never from arguments,
//! which other users of a machine can see.

use std::env::VarError;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use synclane::{Error, ErrorKind, ProviderBuilder, Result, Token, TokenRequest};
use tokio::time::{Interval, MissedTickBehavior};

use crate::exit::invalid;

/// How to sign in to a gateway or to Convex.
#[derive(Args)]
pub(crate) struct Credentials {
    /// A file with the token, read again whenever a fresh one is needed; or set SYNCLANE_TOKEN
    #[arg(long, env = "SYNCLANE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Credentials {
    /// A builder of the provider at `url` that uses the token or key that the user gave.
    pub(crate) fn provider(&self, url: &str) -> Result<ProviderBuilder> {
        signed_in_provider(url, self.token_file.clone(), "SYNCLANE")
    }
}

/// Notices when the token file is changed, emptied or removed.
pub(crate) struct TokenWatch<'a> {
    file: Option<&'a Path>,
    token: Option<String>,
    ticks: Interval,
}

impl<'a> TokenWatch<'a> {
    /// Reading a small file this often costs little, and works on every file system.
    const INTERVAL: Duration = Duration::from_millis(500);

    pub(crate) fn new(credentials: &'a Credentials) -> Self {
        let file = credentials.token_file.as_deref();
        let mut ticks = tokio::time::interval(Self::INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let token = file.and_then(|file| read_secret(file).ok());
        Self { file, token, ticks }
    }

    /// Waits for the next change. Without a token file, it waits for ever.
    pub(crate) async fn changed(&mut self) {
        let Some(file) = self.file else {
            return std::future::pending().await;
        };
        loop {
            self.ticks.tick().await;
            let token = read_secret(file).ok();
            if token != self.token {
                self.token = token;
                return;
            }
        }
    }
}

/// A builder of the provider at `url`. It signs in with `token_file`, or else with the
/// environment variables that start with `prefix`.
pub(crate) fn signed_in_provider(
    url: &str,
    token_file: Option<PathBuf>,
    prefix: &str,
) -> Result<ProviderBuilder> {
    let (key_name, token_name) = (format!("{prefix}_CONVEX_KEY"), format!("{prefix}_TOKEN"));
    let mut builder = ProviderBuilder::new(url);
    let token = secret(token_file.as_deref(), &token_name)?;
    if let Some(key) = secret(None, &key_name)?.filter(|_| token_file.is_none()) {
        builder = builder.with_convex_key(key);
    } else if token.is_none() && url.parse::<synclane::ProviderUrl>()?.provider_id() == "convex" {
        return Err(invalid(format!(
            "Convex needs the server's key in {key_name}, or a user's token in {token_name}"
        )));
    }
    Ok(match (token_file, token) {
        (Some(path), _) => builder.with_token_source(Arc::new(move |_: TokenRequest| {
            let path = path.clone();
            async move {
                let read = tokio::task::spawn_blocking(move || read_secret(&path)).await;
                let token = read.map_err(|_| invalid("the token file was not read"))??;
                Ok(Some(Token::new(token)))
            }
        })),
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
