//! Offline-first sync for Rust: a local SQLite replica kept in step with any backend.
