//! The URLs that name providers.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use synclane_core::{Error, ErrorKind, Result};
use url::Url;

/// A checked URL of a provider that this build has. Neither `Display` nor `Debug`
/// nor a parse error shows a password, so it is safe to log and to store.
///
/// | URL | Provider | Feature |
/// | --- | --- | --- |
/// | `sqlite:PATH` | A SQLite file | `sqlite` |
/// | `postgres://…`, `postgresql://…` | Postgres | `postgres` |
/// | `convex:https://…` | A Convex deployment | `convex` |
/// | `https://…`, `http://…` | A gateway | `gateway` |
/// | `memory:` | Memory, until the provider is dropped | |
///
/// ```
/// let url: synclane::ProviderUrl = "memory:".parse()?;
/// assert_eq!(url.provider_id(), "memory");
/// # Ok::<_, synclane::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct ProviderUrl {
    pub(super) place: Place,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Place {
    Memory,
    Sqlite(PathBuf),
    Postgres(Url),
    Convex(Url),
    Gateway(Url),
}

impl ProviderUrl {
    /// `memory`, `sqlite`, `postgres`, `convex` or `gateway`.
    pub fn provider_id(&self) -> &'static str {
        self.place.id()
    }

    /// The file of a `sqlite:` URL.
    pub fn path(&self) -> Option<&Path> {
        match &self.place {
            Place::Sqlite(path) => Some(path),
            _ => None,
        }
    }

    /// Whether it has a password, which `Display` leaves out.
    pub fn has_password(&self) -> bool {
        matches!(&self.place, Place::Postgres(url) if without_secrets(url) != *url)
    }
}

impl Place {
    /// No error repeats any of `text`: in a malformed URL, any part may be the password.
    fn parse(text: &str) -> Result<Self> {
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "memory" if rest.is_empty() => Ok(Self::Memory),
            "sqlite" => match rest.strip_prefix("//").unwrap_or(rest) {
                "" => Err(invalid("the URL names no file; write sqlite:PATH")),
                path => Ok(Self::Sqlite(path.into())),
            },
            "postgres" | "postgresql" => postgres_url(text).map(Self::Postgres),
            "convex" => web_url(rest, "convex:https://NAME.convex.cloud").map(Self::Convex),
            "http" | "https" => web_url(text, "https://HOST[:PORT][/PATH]").map(Self::Gateway),
            _ => Err(invalid(
                "the URL names no provider; write sqlite:PATH, postgres://…, convex:URL, \
                 https://… or memory:",
            )),
        }
    }

    /// For all but memory, this is also the name of the feature.
    fn id(&self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Sqlite(_) => "sqlite",
            Self::Postgres(_) => "postgres",
            Self::Convex(_) => "convex",
            Self::Gateway(_) => "gateway",
        }
    }

    fn is_built_in(&self) -> bool {
        match self {
            Self::Memory => true,
            Self::Sqlite(_) => cfg!(feature = "sqlite"),
            Self::Postgres(_) => cfg!(feature = "postgres"),
            Self::Convex(_) => cfg!(feature = "convex"),
            Self::Gateway(_) => cfg!(feature = "gateway"),
        }
    }

    pub(super) fn feature_is_off(&self) -> Error {
        let feature = self.id();
        let message = format!(
            "this URL needs the `{feature}` feature of synclane, which is off in this build; \
             build with `--features {feature}`"
        );
        Error::new(ErrorKind::Unsupported, message)
    }
}

fn postgres_url(text: &str) -> Result<Url> {
    // A `/`, `?` or `#` in a password ends the authority early, and strands its `@`.
    let is_whole = |url: &Url| {
        url.has_authority()
            && !url.path().contains('@')
            && url.fragment().is_none()
            && url.query_pairs().all(|(name, _)| !name.contains('@'))
    };
    Url::parse(text).ok().filter(is_whole).ok_or_else(|| {
        invalid(
            "the Postgres URL is malformed; write postgres://USER:PASSWORD@HOST:PORT/DATABASE, \
             with special characters percent-encoded",
        )
    })
}

fn web_url(text: &str, form: &str) -> Result<Url> {
    let is_bare = |url: &Url| {
        url.has_host() && !text.contains('@') && url.query().is_none() && url.fragment().is_none()
    };
    Url::parse(text).ok().filter(is_bare).ok_or_else(|| {
        invalid(format!(
            "the URL must look like {form}, with no user, password or query"
        ))
    })
}

fn without_secrets(url: &Url) -> Url {
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase();
        (["pass", "pwd", "secret", "token"].iter()).any(|word| name.contains(word))
    };
    let mut shown = url.clone();
    if url.password().is_some() {
        // It fails only for a URL that cannot have a password.
        let _ = shown.set_password(None);
    }
    if url.query_pairs().any(|(name, _)| is_secret(&name)) {
        shown.set_query(None);
        for (name, value) in url.query_pairs().filter(|(name, _)| !is_secret(name)) {
            shown.query_pairs_mut().append_pair(&name, &value);
        }
    }
    shown
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

impl FromStr for ProviderUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let place = Place::parse(text)?;
        match place.is_built_in() {
            true => Ok(Self { place }),
            false => Err(place.feature_is_off()),
        }
    }
}

impl fmt::Display for ProviderUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Memory => f.write_str("memory:"),
            Place::Sqlite(path) => write!(f, "sqlite:{}", path.display()),
            Place::Postgres(url) => without_secrets(url).fmt(f),
            Place::Convex(url) => write!(f, "convex:{}", url.as_str().trim_end_matches('/')),
            Place::Gateway(url) => f.write_str(url.as_str().trim_end_matches('/')),
        }
    }
}

impl fmt::Debug for ProviderUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ProviderUrl")
            .field(&self.to_string())
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        match Place::parse(text) {
            Ok(place) => ProviderUrl { place }.to_string(),
            Err(error) => format!("error: {error:#}"),
        }
    }

    #[test]
    fn each_form_reads_back_as_written() {
        for text in [
            "memory:",
            "sqlite:data/my server.db",
            "postgres://app@db:5433/app?sslmode=require",
            "postgresql:///app?host=/run/postgresql",
            "convex:https://otter-123.convex.cloud",
            "https://example.com/sync",
            "http://127.0.0.1:8787",
        ] {
            assert_eq!(shown(text), text);
        }
        assert_eq!(shown("sqlite:///var/a.db"), "sqlite:/var/a.db");
    }

    #[test]
    fn no_password_is_shown() {
        assert_eq!(
            shown("postgres://app:hunter2@db/app?password=hunter2&sslmode=require"),
            "postgres://app@db/app?sslmode=require"
        );
        for text in [
            "postgres://app:1/hunter2@db/app",
            "postgres://app:1?hunter2@db/app",
            "postgres://app:1#hunter2@db/app",
            "postgres:app:hunter2",
            "postgre://app:hunter2@db/app",
            "host=db password=hunter2",
            "https://ada:hunter2@example.com",
            "https://example.com?token=hunter2",
            "convex:https://ada:hunter2@example.com",
        ] {
            let shown = shown(text);
            assert!(
                shown.starts_with("error") && !shown.contains("hunter2"),
                "{shown}"
            );
        }
    }

    #[test]
    fn a_provider_that_is_off_is_named() {
        for (text, feature, is_on) in [
            ("sqlite:a.db", "`sqlite`", cfg!(feature = "sqlite")),
            ("postgres://db/a", "`postgres`", cfg!(feature = "postgres")),
            ("convex:https://a.b", "`convex`", cfg!(feature = "convex")),
            ("https://a.b", "`gateway`", cfg!(feature = "gateway")),
        ] {
            match text.parse::<ProviderUrl>() {
                Ok(_) => assert!(is_on),
                Err(error) => assert!(!is_on && error.message().contains(feature)),
            }
        }
    }
}
