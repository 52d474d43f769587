//! The rules are stored with the data, so starting with the wrong schema opens nothing.

use synclane_core::Schema;

use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::schema::{with_realms, without_realms};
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

pub(super) async fn stricter_rules_hold_for_an_open_subscription(s: Session) -> Verdict {
    let mut t = with_private_records(s).await?;
    t.set_rules(&without_realms()).await?;
    let (mut bob, session) = (Reader::of(BOB), t.session(BOB).clone());
    let mut stream = session.subscribe(t.next_pull(&bob));
    t.follow(
        "without realms a member gets everything",
        &mut bob,
        &mut stream,
    )
    .await?;

    t.set_rules(&with_realms()).await?;
    t.write(ADA, [todo("soap", "trip"), edit("drafts/poem")])
        .await?;
    t.follow("a subscription tells of new rules", &mut bob, &mut stream)
        .await
}
