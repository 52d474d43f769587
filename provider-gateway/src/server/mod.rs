//! The server's side. Each module uses only those that are listed after it.
//!
//! | Modules | Their job |
//! | --- | --- |
//! | `builder`, `gateway` | The public API |
//! | `serve`, `compaction` | Accept connections, and compact on a timer |
//! | `routes` | The HTTP handlers, and the middleware around them |
//! | `state` | What all requests to one gateway share |
//! | `stream` | Server-sent events |
//! | `access` | Authenticates the caller, and checks their role |
//! | `batch`, `body` | Parse requests, and write answers |
//! | `auth`, `origin`, `rate`, `concurrency` | The checks and limits that requests must pass |
//! | `enforcement`, `failure`, `health`, `metrics`, `settings`, `socket`, `weak_map` | Parts that use no other |

mod access;
mod auth;
mod batch;
mod body;
mod builder;
mod compaction;
mod concurrency;
mod enforcement;
mod failure;
mod gateway;
mod health;
mod metrics;
mod origin;
mod rate;
mod routes;
mod serve;
mod settings;
mod socket;
mod state;
mod stream;
mod weak_map;

pub use auth::{Auth, Authenticator, Identity, Jwt, OperationCheck, Roles};
pub use builder::GatewayBuilder;
pub use gateway::Gateway;
pub use rate::RateLimit;
