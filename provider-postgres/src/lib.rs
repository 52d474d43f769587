//! The Postgres backend of Synclane.
