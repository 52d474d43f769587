//! The rules that a process works under: its own schema, joined with the access rules that
//! are stored in the database.
//!
//! Another process may change the stored rules at any time, so every push and pull reads them.

use std::sync::Arc;

use parking_lot::Mutex;
use synclane_core::Result;
use synclane_core::storage::{Rules, RulesInForce};

use crate::references::References;

/// The rules of one transaction.
pub(crate) struct ActiveRules {
    pub(crate) rules: Arc<Rules>,
    pub(crate) references: References,
}

pub(crate) struct RuleCache {
    in_force: RulesInForce,
    last_seen: Mutex<Arc<ActiveRules>>,
}

impl RuleCache {
    pub(crate) fn new(own: Rules) -> Self {
        Self {
            last_seen: Mutex::new(activate(Arc::new(own.clone()))),
            in_force: RulesInForce::new(own),
        }
    }

    /// The rules to work under, given the text that the table `rules` has. The result is the
    /// same `Arc` for as long as that text stays the same.
    pub(crate) fn under(&self, stored: Option<&str>) -> Result<Arc<ActiveRules>> {
        let rules = self.in_force.under(stored)?;
        let mut last_seen = self.last_seen.lock();
        if !Arc::ptr_eq(&last_seen.rules, &rules) {
            *last_seen = activate(rules);
        }
        Ok(last_seen.clone())
    }

    /// The rules that this process read last. A call prepares its first round trip by them,
    /// but it must obey those that it then reads.
    pub(crate) fn last_seen(&self) -> Arc<ActiveRules> {
        self.last_seen.lock().clone()
    }
}

fn activate(rules: Arc<Rules>) -> Arc<ActiveRules> {
    let references = References::of(&rules.schema);
    Arc::new(ActiveRules { rules, references })
}
