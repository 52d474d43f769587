//! The cases, a module per guarantee.

use futures_util::future::BoxFuture;

use crate::Guarantee;
use crate::session::Session;
use crate::verdict::Verdict;

type Run = fn(Session) -> BoxFuture<'static, Verdict>;

/// Lists the cases of a module. One that is left out is dead code, which the compiler reports.
macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub(super) const CASES: &[(&str, super::Run)] =
            &[$((stringify!($case), |session| Box::pin($case(session)))),*];
    };
}

mod once;
mod order;

const GUARANTEES: &[(Guarantee, &[(&str, Run)])] = &[
    (Guarantee::new("P1", "Order"), order::CASES),
    (Guarantee::new("P3", "Once"), once::CASES),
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
