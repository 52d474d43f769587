//! P17. A [`Team`] searches every page and result for leaks, so these cases only have to bring
//! about the situations in which a provider might leak.

mod answers;
mod stored_rules;

use synclane_core::{Authority, Backfill, ErrorKind, RealmId, Version};

use self::answers::*;
use self::stored_rules::*;
use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    a_pull_has_nothing_of_other_realms,
    a_subscription_has_nothing_of_other_realms,
    asking_for_a_realm_does_not_open_it,
    permission_is_judged_when_reading,
    a_revocation_elsewhere_holds_for_an_open_subscription,
    a_grant_shows_no_history,
    a_move_shows_nothing_of_the_old_realm,
    a_key_that_is_created_again_inherits_nothing,
    a_record_with_no_realm_is_shown_to_nobody,
    a_device_that_knows_no_realms_is_told_to_upgrade,
    a_caller_who_is_not_signed_in_is_refused,
    a_result_shows_no_hidden_record,
    a_repeat_shows_no_hidden_record,
    a_refusal_names_nothing_hidden,
    a_process_with_no_schema_obeys_the_stored_rules,
    a_looser_schema_opens_nothing,
];

async fn a_pull_has_nothing_of_other_realms(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [list("trip", ADA), todo("tent", "trip"), notice("hello")],
    )
    .await?;
    t.write(
        ADA,
        [
            draft("poem", ADA),
            todo("soap", "trip"),
            delete("todos/soap"),
        ],
    )
    .await?;
    t.write(BOB, [draft("essay", BOB)]).await?;

    let check = "a member holds their own and what is open to all";
    t.expect(
        check,
        &mut Reader::of(ADA),
        &["trip", "tent", "hello", "poem"],
    )
    .await?;
    t.expect(check, &mut Reader::of(BOB), &["hello", "essay"])
        .await?;
    t.expect(check, &mut Reader::scanning(BOB), &["hello", "essay"])
        .await?;
    let check = "the workspace's owner has no role in a realm";
    t.expect(check, &mut Reader::of(OLGA), &["hello"]).await?;

    let by_table = t
        .next_pull(&Reader::of(CYD))
        .with_tables(["todos", "drafts"]);
    t.pull(CYD, by_table).await?;
    let server = t.session(SERVER);
    server
        .expect_head("server code reads everything", 7)
        .await?;
    // A request that names a user is that user's, also if server code makes it.
    let named = server.after(0).with_user(Some(CYD.into()));
    let keys = Vec::from_iter(server.read(named).await?.into_iter().map(|c| c.key));
    same(
        "server code that names a user reads as that user",
        ["hello"],
        keys,
    )
}

async fn a_subscription_has_nothing_of_other_realms(s: Session) -> Verdict {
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

async fn asking_for_a_realm_does_not_open_it(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            channel("lobby", ADA),
            message("hi", "lobby"),
            draft("poem", ADA),
        ],
    )
    .await?;
    t.write(SERVER, [todo("stray", "absent")]).await?;
    let (ada, bob) = (
        t.synced(Reader::of(ADA)).await?,
        t.synced(Reader::of(BOB)).await?,
    );

    let known = Vec::from_iter(ada.held().filter_map(|change| change.realm.clone()));
    same("each record comes with its realm", 2, known.len())?;
    let parts = known.iter().map(RealmId::on_demand_part);
    let realms = known
        .iter()
        .cloned()
        .chain(parts)
        .chain([RealmId::nowhere()]);
    for realm in realms {
        for reader in [&bob, &Reader::of(BOB)] {
            let mut request = t.next_pull(reader).with_limit(20);
            let asked = request.realms.get_or_insert_default();
            asked.subscribed = vec![realm.main_part()];
            asked.backfill = vec![Backfill::new(realm.clone(), Version::ZERO)];
            t.pull(BOB, request).await?;
        }
    }
    Ok(())
}

async fn permission_is_judged_when_reading(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "viewer")])
        .await?;
    t.write(ADA, [list("chores", ADA), grant("chores", BOB, "viewer")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    // Bob could have read these when they were written, but he was offline.
    t.write(
        ADA,
        [todo("tent", "trip"), edit("todos/tent"), edit("lists/trip")],
    )
    .await?;
    t.write(ADA, [todo("soap", "chores"), edit("todos/soap")])
        .await?;
    t.write(ADA, [move_todo("soap", "trip"), revoke("trip", BOB)])
        .await?;
    t.expect("a lost realm is gone", &mut bob, &["chores", "chores_bob"])
        .await?;
    t.check_new_devices(&[BOB]).await
}

async fn a_revocation_elsewhere_holds_for_an_open_subscription(s: Session) -> Verdict {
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

async fn a_grant_shows_no_history(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", CYD, "editor")])
        .await?;
    let mut early = t.synced(Reader::of(BOB)).await?;
    t.write(
        CYD,
        [
            todo("tent", "trip"),
            todo("soap", "trip"),
            delete("todos/soap"),
        ],
    )
    .await?;
    // This put removes a field of Cyd's, and the change lists the write that it replaced.
    t.write(
        ADA,
        [
            todo("tent", "trip").with_seen_version(2),
            revoke("trip", CYD),
        ],
    )
    .await?;
    let mut late = t.synced(Reader::of(BOB)).await?;

    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    for bob in [&mut early, &mut late] {
        t.expect(
            "a grant brings the current state",
            bob,
            &["trip", "trip_bob", "tent"],
        )
        .await?;
    }
    t.check_new_devices(&[BOB]).await?;

    // The write that makes the list public also removes a field.
    t.write(ADA, [public_list("trip", ADA)]).await?;
    t.check_new_devices(&[OLGA]).await
}

async fn a_move_shows_nothing_of_the_old_realm(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", CYD, "editor")])
        .await?;
    t.write(ADA, [list("chores", ADA), grant("chores", BOB, "viewer")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;
    t.write(CYD, [todo("tent", "trip")]).await?;
    t.write(
        ADA,
        [comment("note", "tent", ADA), comment("note", "tent", ADA)],
    )
    .await?;
    t.write(ADA, [todo("tent", "chores").with_seen_version(4)])
        .await?;
    t.expect(
        "a move brings the records",
        &mut bob,
        &["chores", "chores_bob", "tent", "note"],
    )
    .await?;
    t.check_new_devices(&[BOB, CYD]).await
}

async fn a_key_that_is_created_again_inherits_nothing(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", CYD, "editor"),
            todo("tent", "trip"),
        ],
    )
    .await?;
    let mut cyd = t.synced(Reader::of(CYD)).await?;
    t.write(ADA, [delete("lists/trip")]).await?;
    t.write(BOB, [list("trip", BOB), todo("soap", "trip")])
        .await?;

    t.expect(
        "the new owner has only the new",
        &mut Reader::of(BOB),
        &["trip", "soap"],
    )
    .await?;
    t.expect("the old readers have nothing", &mut cyd, &[])
        .await?;
    t.check_new_devices(&[ADA, BOB]).await?;
    t.forbids("an old grant gives nothing", CYD, [todo("rope", "trip")])
        .await
}

async fn a_record_with_no_realm_is_shown_to_nobody(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    let nameless = record("drafts", "poem", serde_json::json!({}));
    t.write(
        SERVER,
        [todo("tent", "trip"), comment("note", "tent", ADA), nameless],
    )
    .await?;
    let mut ada = Reader::of(ADA);
    t.expect("nobody holds a record with no realm", &mut ada, &[])
        .await?;
    t.write(SERVER, [list("trip", ADA)]).await?;
    t.expect(
        "it comes when its parent does",
        &mut ada,
        &["trip", "tent", "note"],
    )
    .await?;
    t.check_new_devices(&[OLGA]).await
}

async fn a_device_that_knows_no_realms_is_told_to_upgrade(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    let mut request = t.next_pull(&Reader::of(BOB));
    request.realms = None;
    let bob = t.session(BOB);
    let pulled = bob.try_pull(request.clone()).await;
    for answer in [pulled, bob.subscribe(request).try_next().await?] {
        let is_told = (answer.as_ref())
            .is_err_and(|e| e.kind() == ErrorKind::Unsupported && e.message().contains("upgrade"));
        holds(
            "an old device is refused",
            is_told,
            "Unsupported, saying to upgrade",
            answer,
        )?;
    }
    Ok(())
}

async fn a_caller_who_is_not_signed_in_is_refused(s: Session) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    // Such a caller may claim any name.
    for user in [None, Some(ADA.into())] {
        let mut pull = s.after(0).with_user(user.clone());
        let mut push = t.request(ADA, [edit("lists/trip")]).with_user(user);
        (pull.authority, push.authority) = (Authority::Anonymous, Authority::Anonymous);
        let refusals = [s.try_pull(pull).await.err(), s.try_push(push).await.err()];
        let kinds = refusals.map(|refusal| refusal.map(|error| error.kind()));
        same(
            "access rules need a user who is signed in",
            [Some(ErrorKind::Forbidden); 2],
            kinds,
        )?;
    }
    Ok(())
}
