//! The Convex backend of Synclane.
