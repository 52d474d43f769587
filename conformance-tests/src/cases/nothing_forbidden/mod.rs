//! P17. A [`Team`] searches every page and result for leaks, so these cases only have to bring
//! about the situations in which a provider might leak.

mod answers;
mod history;
mod live;
mod stored_rules;

use synclane_core::{Authority, Backfill, ErrorKind, RealmId, Version};

use self::answers::*;
use self::history::*;
use self::live::*;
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
    a_grant_is_for_one_user_in_one_workspace,
    an_audience_says_who_may_read_a_page,
    a_device_that_knows_no_realms_is_told_to_upgrade,
    a_caller_who_is_not_signed_in_is_refused,
    a_result_shows_no_hidden_record,
    a_repeat_shows_no_hidden_record,
    a_refusal_names_nothing_hidden,
    a_process_with_no_schema_obeys_the_stored_rules,
    a_looser_schema_opens_nothing,
    stricter_rules_hold_for_an_open_subscription,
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

async fn a_grant_is_for_one_user_in_one_workspace(s: Session) -> Verdict {
    // The two lists start with the same write, so their realms may get the same id.
    let (mut t, mut other) = (
        Team::new(s.clone()).await?,
        Team::new(s.other_workspace()).await?,
    );
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            grant("trip", CYD, "editor"),
        ],
    )
    .await?;
    other
        .write(ADA, [list("trip", ADA), grant("trip", BOB, "owner")])
        .await?;

    // These are also more users than a provider is asked to look up one by one.
    let strangers = [
        "BOB", "bob ", "b_b", "bo", "bob%", "%", "*", "", "null", "@bob",
    ];
    let mut ops = Vec::from_iter(strangers.iter().enumerate().map(|(n, user)| {
        let fields = serde_json::json!({"list_id": "trip", "user_id": user, "role": "owner"});
        record("list_members", &format!("guest{n}"), fields)
    }));
    ops.push(revoke("trip", CYD));
    t.write(ADA, ops).await?;
    for user in [BOB, CYD] {
        t.expect("a grant is for its own user", &mut Reader::of(user), &[])
            .await?;
        t.forbids("a grant is for its own user", user, [edit("todos/tent")])
            .await?;
    }
    other.check_new_devices(&[BOB]).await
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
