//! The device side of Synclane: a SQLite replica, its outbox and the sync engine.
