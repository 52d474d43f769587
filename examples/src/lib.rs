//! Runnable programs that show Synclane at work.
