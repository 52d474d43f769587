//! The client's decisions, as pure functions on typed values. Nothing here does I/O.

pub(crate) mod bases;
pub(crate) mod calls;
pub(crate) mod conflict;
pub(crate) mod entry;
pub(crate) mod folding;
mod merge_object;
mod merge_text;
pub(crate) mod merging;
pub(crate) mod overlay;
pub(crate) mod protocol;
pub(crate) mod record;
pub(crate) mod retry;
pub(crate) mod state;
mod three_way;
pub(crate) mod typed_update;
mod word_diff;
pub(crate) mod write;
