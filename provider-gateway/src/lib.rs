//! Synclane over HTTP: a provider that calls a gateway, and a router that serves any provider.
