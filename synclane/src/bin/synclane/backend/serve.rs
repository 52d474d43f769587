//! The options of `serve` and `token`. They parse in every build, so that one with no
//! `server` feature can say what it lacks.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};

use super::open_workspaces::OpenWorkspaces;
use super::sizes::{Sizes, positive};
use super::{Retention, duration};
use crate::credentials::Credentials;

#[derive(Args)]
pub(crate) struct Serve {
    /// The address to listen on; port 0 takes a free one
    #[arg(
        long,
        env = "SYNCLANE_LISTEN",
        default_value = "127.0.0.1:8787",
        value_name = "ADDR"
    )]
    pub(super) listen: String,
    /// The backend: sqlite:PATH, postgres://…, convex:URL or memory:
    #[arg(long, env = "SYNCLANE_BACKEND", hide_env_values = true)]
    #[arg(default_value = "sqlite:synclane.db", value_name = "URL")]
    pub(super) backend: String,
    /// A schema in TOML; with none, any table goes
    #[arg(long, env = "SYNCLANE_SCHEMA", value_name = "FILE")]
    pub(super) schema: Option<PathBuf>,
    /// Append what is committed to daily JSON Lines files in this folder
    #[arg(long, env = "SYNCLANE_RECORD", value_name = "DIR")]
    pub(super) record: Option<PathBuf>,
    /// The form of the logs on standard error; SYNCLANE_LOG sets their level
    #[arg(
        long,
        env = "SYNCLANE_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: LogFormat,
    #[command(flatten)]
    pub(super) credentials: Credentials,
    #[command(flatten, next_help_heading = "Access")]
    pub(super) access: Access,
    #[command(flatten, next_help_heading = "Limits")]
    pub(super) limits: Limits,
    #[command(flatten, next_help_heading = "Compaction")]
    pub(super) retention: Retention,
    /// How often to compact; 0 never does
    #[arg(long, env = "SYNCLANE_COMPACTION_INTERVAL", default_value = "1h")]
    #[arg(value_name = "TIME", value_parser = duration)]
    pub(super) compaction_interval: Duration,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Serve {
    pub(crate) fn logs_json(&self) -> bool {
        self.log_format == LogFormat::Json
    }
}

#[derive(Args)]
pub(super) struct Access {
    /// Let anyone on this machine do anything, for development
    #[arg(long, env = "SYNCLANE_NO_AUTH", value_parser = BoolishValueParser::new())]
    pub(super) no_auth: bool,
    #[command(flatten)]
    pub(super) signing: Signing,
    /// Accept the tokens of the identity provider whose key set is here
    #[arg(
        long,
        env = "SYNCLANE_JWKS_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    pub(super) jwks_url: Option<String>,
    /// Read the token from this cookie when a request has no bearer token
    #[arg(long, env = "SYNCLANE_COOKIE", value_name = "NAME")]
    pub(super) cookie: Option<String>,
    #[command(flatten)]
    pub(super) open: OpenWorkspaces,
    /// Let the web pages of this origin call; repeat it, or separate origins by commas
    #[arg(long, alias = "allow-origin", env = "SYNCLANE_CORS_ORIGIN")]
    #[arg(value_name = "ORIGIN", value_delimiter = ',')]
    pub(super) cors_origin: Vec<String>,
    /// A file with a bearer token that /metrics then requires; or set SYNCLANE_METRICS_TOKEN
    #[arg(long, env = "SYNCLANE_METRICS_TOKEN_FILE", value_name = "FILE")]
    pub(super) metrics_token_file: Option<PathBuf>,
}

/// What `serve` and `token` must agree on.
#[derive(Args)]
pub(super) struct Signing {
    /// A file with the secret of HS256 tokens, 32 bytes or more; or set SYNCLANE_JWT_SECRET
    #[arg(long, env = "SYNCLANE_JWT_SECRET_FILE", value_name = "FILE")]
    pub(super) jwt_secret_file: Option<PathBuf>,
    /// The `iss` of tokens
    #[arg(
        long,
        alias = "issuer",
        env = "SYNCLANE_JWT_ISSUER",
        value_name = "ISSUER"
    )]
    pub(super) jwt_issuer: Option<String>,
    /// The `aud` of tokens
    #[arg(
        long,
        alias = "audience",
        env = "SYNCLANE_JWT_AUDIENCE",
        value_name = "AUDIENCE"
    )]
    pub(super) jwt_audience: Option<String>,
}

#[derive(Args)]
pub(super) struct Limits {
    /// Requests a second per user; 0 is no limit [default: 500, or none with --no-auth]
    #[arg(long, env = "SYNCLANE_RATE_LIMIT", value_name = "N")]
    pub(super) rate_limit: Option<u32>,
    /// Requests that an idle user may send at once [default: ten seconds' worth]
    #[arg(long, env = "SYNCLANE_RATE_BURST", value_name = "N")]
    pub(super) rate_burst: Option<u32>,
    /// Open streams per user [default: 100, or any number with --no-auth]
    #[arg(long, env = "SYNCLANE_STREAMS_PER_USER", value_name = "N", value_parser = positive)]
    pub(super) streams_per_user: Option<usize>,
    #[command(flatten)]
    pub(super) sizes: Sizes,
    /// How long a client may stall or idle
    #[arg(long, env = "SYNCLANE_CLIENT_TIMEOUT", default_value = "60s")]
    #[arg(value_name = "TIME", value_parser = duration)]
    pub(super) client_timeout: Duration,
    /// How often a stream gets a heartbeat
    #[arg(long, env = "SYNCLANE_HEARTBEAT", default_value = "15s")]
    #[arg(value_name = "TIME", value_parser = duration)]
    pub(super) heartbeat: Duration,
    /// How long requests get to finish at shutdown
    #[arg(long, env = "SYNCLANE_SHUTDOWN_GRACE", default_value = "10s")]
    #[arg(value_name = "TIME", value_parser = duration)]
    pub(super) shutdown_grace: Duration,
}

#[derive(Args)]
pub(crate) struct Token {
    /// Whose token it is
    #[arg(long)]
    pub(super) user: String,
    /// How long it is valid
    #[arg(long, default_value = "24h", value_name = "TIME", value_parser = duration)]
    pub(super) expires_in: Duration,
    #[command(flatten)]
    pub(super) signing: Signing,
}

#[cfg(not(feature = "server"))]
mod without_server {
    use crate::exit::{CommandResult, feature_is_off};

    impl super::Serve {
        pub(crate) async fn run(self) -> CommandResult {
            Err(feature_is_off("`serve`", "server"))
        }
    }

    impl super::Token {
        pub(crate) fn run(self) -> CommandResult {
            Err(feature_is_off("`token`", "server"))
        }
    }
}
