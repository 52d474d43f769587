//! The contract of Synclane: the provider trait, the data model and the merge rule.
