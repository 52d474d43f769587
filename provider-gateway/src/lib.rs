//! Synclane over HTTP.
//!
//! | Feature | Gives | For |
//! | --- | --- | --- |
//! | `client` | `GatewayProvider` | A device: a provider that calls a gateway. |
//! | `client` | `HttpCallSender` | A device: delivers queued calls to the application's REST API. |
//! | `server` | `Gateway` | A server: serves any provider, alone or mounted in an axum application. |
//!
//! ```
//! # #[cfg(all(feature = "client", feature = "server"))]
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use std::sync::Arc;
//! use synclane_core::{MemoryProvider, SyncProvider};
//! use synclane_gateway::{Auth, Gateway, GatewayProvider};
//!
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let url = format!("http://{}", listener.local_addr()?);
//! let gateway = Gateway::builder(Arc::new(MemoryProvider::new()), Auth::none()).build()?;
//! tokio::spawn(gateway.serve(listener, std::future::pending()));
//!
//! let provider = GatewayProvider::new(&url)?;
//! assert_eq!(provider.info().await?.id, "memory");
//! # Ok(()) }
//! # #[cfg(not(all(feature = "client", feature = "server")))]
//! # fn main() {}
//! ```

#[cfg(feature = "client")]
mod client;
#[cfg(any(feature = "client", feature = "server"))]
mod codec;
#[cfg(any(feature = "client", feature = "server"))]
#[cfg(not(target_family = "wasm"))]
mod pool;
#[cfg(feature = "server")]
mod server;
#[cfg(any(feature = "client", feature = "server"))]
mod wire;

#[cfg(feature = "client")]
pub use client::{GatewayProvider, GatewayProviderBuilder, HttpCallSender, HttpCallSenderBuilder};
#[cfg(feature = "server")]
pub use server::{
    Auth, Authenticator, Gateway, GatewayBuilder, Identity, Jwt, OperationCheck, RateLimit, Roles,
};
