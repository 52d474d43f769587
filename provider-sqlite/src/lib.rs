//! The embedded SQLite backend of Synclane.
