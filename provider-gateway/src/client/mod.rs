//! The device's side.

mod answer;
mod base;
mod builder;
mod calls;
mod events;
mod provider;
mod push_guard;
mod refusal;
mod subscription;
mod time;
mod transport;
mod upload;

pub use builder::{GatewayProviderBuilder, HttpCallSenderBuilder};
pub use calls::HttpCallSender;
pub use provider::GatewayProvider;
