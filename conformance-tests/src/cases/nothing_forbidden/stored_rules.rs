//! The rules are stored with the data, so starting with the wrong schema opens nothing.

use synclane_core::Schema;

use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::schema::without_realms;
use crate::session::Session;
use crate::verdict::{Stop, Verdict, holds};

async fn with_private_records(s: Session) -> Verdict<Team> {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [list("trip", ADA), todo("tent", "trip"), draft("poem", ADA)],
    )
    .await?;
    Ok(t)
}

async fn check_rules_hold(mut t: Team) -> Verdict {
    t.write(ADA, [todo("soap", "trip")]).await?;
    t.expect("the stored rules hold", &mut Reader::of(BOB), &[])
        .await?;
    t.forbids("the stored rules judge writes", BOB, [edit("todos/tent")])
        .await?;
    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    t.check_new_devices(&[BOB]).await
}

pub(super) async fn a_process_with_no_schema_obeys_the_stored_rules(s: Session) -> Verdict {
    let t = with_private_records(s).await?;
    check_rules_hold(t.reopen_with(Schema::new()).await??).await
}

/// A provider may refuse to start, or start and keep to the stored rules.
pub(super) async fn a_looser_schema_opens_nothing(s: Session) -> Verdict {
    let t = with_private_records(s).await?;
    match t.reopen_with(without_realms()).await? {
        Ok(t) => check_rules_hold(t).await,
        Err(Stop::Failed(refusal)) => {
            let reason = refusal.received;
            let check = "a refusal to start names its cause";
            holds(
                check,
                reason.contains("rules"),
                "a word on the stored rules",
                &reason,
            )
        }
        Err(skip) => Err(skip),
    }
}
