//! Leaks through a subscription.

use synclane_core::storage::Share;

use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Stop, Verdict, same};

pub(super) async fn a_subscription_has_nothing_of_other_realms(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "viewer")])
        .await?;
    let sessions = [CYD, BOB, ADA].map(|user| (Reader::of(user), t.session(user).clone()));
    let mut followers = Vec::new();
    for (reader, session) in &sessions {
        followers.push((reader.clone(), session.subscribe(t.next_pull(reader))));
    }
    for writes in [
        vec![todo("tent", "trip")],
        vec![edit("todos/tent"), draft("poem", ADA), list("chores", ADA)],
        vec![
            revoke("trip", BOB),
            edit("todos/tent"),
            todo("soap", "trip"),
        ],
    ] {
        t.write(ADA, writes).await?;
        for (reader, stream) in &mut followers {
            t.follow("a subscription brings what is permitted", reader, stream)
                .await?;
        }
    }
    Ok(())
}

pub(super) async fn a_revocation_elsewhere_holds_for_an_open_subscription(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "editor")])
        .await?;
    let (mut bob, session) = (Reader::of(BOB), t.session(BOB).clone());
    let mut stream = session.subscribe(t.next_pull(&bob));
    t.follow("a subscription brings the realm", &mut bob, &mut stream)
        .await?;

    t.move_server_code_to_second_connection().await?;
    t.write(SERVER, [revoke("trip", BOB)]).await?;
    t.write(ADA, [todo("tent", "trip"), edit("lists/trip")])
        .await?;
    t.follow("a subscription tells of the loss", &mut bob, &mut stream)
        .await
}

/// A gateway reads each page once, and its audience decides which streams get which changes.
pub(super) async fn an_audience_says_who_may_read_a_page(s: Session) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", BOB, "viewer"),
            list("chores", ADA),
        ],
    )
    .await?;
    let mut cursor = t.head();
    t.write(ADA, [todo("tent", "trip"), todo("soap", "chores")])
        .await?;
    let mut request = s.after(cursor);
    request.wants_audience = true;
    for page in s.pages(request).await? {
        let missing = || Stop::Skipped("the server gives no audience with a page".into());
        let audience = page.audience.as_ref().ok_or_else(missing)?;
        for (user, readable) in [(BOB, &["tent"][..]), (CYD, &[])] {
            let mut follower = t.next_pull(&Reader::of(user));
            follower.cursor = cursor;
            let keys = page.changes.iter().map(|change| change.key.as_str());
            let selected = Vec::from_iter(keys.map(|key| readable.contains(&key)));
            let expected = match selected.contains(&true) {
                false => Share::Nothing,
                true if page.has_more => Share::MustPull,
                true => Share::Changes(selected),
            };
            same(
                "each follower gets what they may read",
                expected,
                audience.share(&page, &follower),
            )?;
        }
        cursor = page.next_cursor;
    }
    Ok(())
}
