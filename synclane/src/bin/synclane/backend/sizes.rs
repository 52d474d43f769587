//! The options that raise or lower a backend's limits.

use clap::Args;
use synclane::{Limits, ProviderBuilder};

#[derive(Args)]
pub(super) struct Sizes {
    /// Bytes in a record [default: 524288]
    #[arg(long, env = "SYNCLANE_MAX_PAYLOAD_BYTES", value_name = "N", value_parser = positive)]
    max_payload_bytes: Option<usize>,
    /// Levels of nesting in a record [default: 64]
    #[arg(long, env = "SYNCLANE_MAX_PAYLOAD_DEPTH", value_name = "N", value_parser = positive)]
    max_payload_depth: Option<usize>,
    /// Operations in a push [default: 1000]
    #[arg(long, env = "SYNCLANE_MAX_BATCH_OPS", value_name = "N", value_parser = positive)]
    max_batch_ops: Option<usize>,
    /// Bytes in a push [default: 8388608]
    #[arg(long, env = "SYNCLANE_MAX_BATCH_BYTES", value_name = "N", value_parser = positive)]
    max_batch_bytes: Option<usize>,
}

impl Sizes {
    /// Sets limits only if an option was given, because not every backend accepts limits.
    pub(super) fn apply(&self, builder: ProviderBuilder) -> ProviderBuilder {
        let mut limits = Limits::default();
        limits.payload_bytes = self.max_payload_bytes.unwrap_or(limits.payload_bytes);
        limits.payload_depth = self.max_payload_depth.unwrap_or(limits.payload_depth);
        limits.batch_ops = self.max_batch_ops.unwrap_or(limits.batch_ops);
        limits.batch_bytes = self.max_batch_bytes.unwrap_or(limits.batch_bytes);
        // No page splits a group, which can be as large as a batch.
        limits.page_changes = limits.page_changes.max(limits.batch_ops);
        limits.page_bytes = limits.page_bytes.max(limits.batch_bytes);
        match limits == Limits::default() {
            true => builder,
            false => builder.with_limits(limits),
        }
    }
}

pub(super) fn positive(text: &str) -> Result<usize, &'static str> {
    let number = text.parse::<u32>().ok().filter(|number| *number > 0);
    (number.map(|number| number as usize)).ok_or("write a whole number from 1 to 4294967295")
}
