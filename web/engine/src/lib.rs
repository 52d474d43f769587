//! The client and the gateway provider as a WebAssembly module. The npm package in
//! `web/package` hosts it, and declares its interface in `src/engine.ts`.
//!
//! Arguments and results cross as JSON text. Each module uses only those listed after it.
//!
//! | Modules | Their job |
//! | --- | --- |
//! | `engine` | The exported `open` and `Engine` |
//! | `subscriptions`, `calls`, `reads` | The methods that can be subscribed to and called |
//! | `options`, `remote` | The settings of a replica, and of a server |
//! | `files` | The replica's files in the origin private file system (OPFS) |
//! | `promises` | The calls that wait, which a panic rejects |
//! | `host`, `failure`, `json` | The callbacks into JavaScript, and the formats |
#![cfg(target_family = "wasm")]

mod calls;
mod engine;
mod failure;
mod files;
mod host;
mod json;
mod options;
mod promises;
mod reads;
mod remote;
mod subscriptions;

pub use engine::{Engine, open};
pub use host::Host;
