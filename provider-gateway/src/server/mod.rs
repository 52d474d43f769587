//! The server's side.

mod access;
mod auth;
mod batch;
mod body;
mod builder;
mod compaction;
mod failure;
mod gateway;
mod health;
mod metrics;
mod openapi;
mod origin;
mod rate;
mod registry;
mod router;
mod serve;
mod socket;
mod stream;
mod sync;
mod turns;

pub use auth::{Auth, Authenticator, Identity, Jwt, OperationCheck, Roles};
pub use builder::GatewayBuilder;
pub use gateway::Gateway;
pub use rate::RateLimit;
