//! The cases, a module per guarantee.

use synclane_core::Capability;

pub(crate) use self::list::Run;
use crate::guarantee::Guarantee;

#[macro_use]
mod list;

mod cascade;
mod deltas;
mod durable;
mod each_its_own;
mod everything_permitted;
mod exact;
mod groups;
mod history_check;
mod judged_writes;
mod limits;
mod live;
mod membership;
mod merge;
mod nothing_forbidden;
mod once;
mod order;
mod paging;
mod patch;
mod replaced_writes;
mod retention;
mod safeguards;
mod scope;
mod tombstones;

const GUARANTEES: &[(Guarantee, &[(&str, Run)])] = &[
    (Guarantee::new("P1", "Order"), order::CASES),
    (Guarantee::new("P2", "Durable"), durable::CASES),
    (Guarantee::new("P3", "Once"), once::CASES),
    (Guarantee::new("P4", "Merge"), merge::CASES),
    (Guarantee::new("P5", "Tombstones"), tombstones::CASES),
    (Guarantee::new("P6", "Each its own"), each_its_own::CASES),
    (Guarantee::new("P7", "Paging"), paging::CASES),
    (Guarantee::new("P8", "Live"), live::CASES),
    (Guarantee::new("P9", "Scope"), scope::CASES),
    (Guarantee::new("P10", "Exact"), exact::CASES),
    (Guarantee::new("P11", "Limits"), limits::CASES),
    (
        Guarantee::new("P12", "Patch").declared_by(Capability::Patch),
        patch::CASES,
    ),
    (
        Guarantee::new("P13", "Groups").declared_by(Capability::Groups),
        groups::CASES,
    ),
    (
        Guarantee::new("P14", "Cascade").declared_by(Capability::Cascade),
        cascade::CASES,
    ),
    (
        Guarantee::new("P15", "Retention").declared_by(Capability::Retention),
        retention::CASES,
    ),
    (
        Guarantee::new("P16", "History check").declared_by(Capability::HistoryCheck),
        history_check::CASES,
    ),
    (
        Guarantee::new("P17", "Nothing forbidden").declared_by(Capability::Realms),
        nothing_forbidden::CASES,
    ),
    (
        Guarantee::new("P18", "Everything permitted").declared_by(Capability::Realms),
        everything_permitted::CASES,
    ),
    (
        Guarantee::new("P19", "Writes are judged").declared_by(Capability::Realms),
        judged_writes::CASES,
    ),
    (
        Guarantee::new("P20", "Replaced writes").declared_by(Capability::ReplacedWrites),
        replaced_writes::CASES,
    ),
    (
        Guarantee::new("P21", "Safeguards").declared_by(Capability::Safeguards),
        safeguards::CASES,
    ),
    (
        Guarantee::new("P22", "Deltas").declared_by(Capability::Deltas),
        deltas::CASES,
    ),
    (Guarantee::new("M", "Membership"), membership::CASES),
];

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) guarantee: Guarantee,
    pub(crate) run: Run,
}

pub(crate) fn all() -> impl Iterator<Item = Case> {
    GUARANTEES.iter().flat_map(|&(guarantee, cases)| {
        cases.iter().map(move |&(name, run)| Case {
            name: format!("{}::{name}", guarantee.prefix()),
            guarantee,
            run,
        })
    })
}
