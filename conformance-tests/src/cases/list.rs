//! How a module lists its cases.

use futures_util::future::BoxFuture;

use crate::session::Session;
use crate::verdict::Verdict;

/// Runs one case.
pub(crate) type Run = fn(Session) -> BoxFuture<'static, Verdict>;

/// Lists the cases of a module. One that is left out is dead code, which the compiler reports.
macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub(super) const CASES: &[(&str, super::list::Run)] =
            &[$((stringify!($case), |session| Box::pin($case(session)))),*];
    };
}
