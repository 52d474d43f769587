//! Who a call is judged as, and how the stored access rules change.

use synclane_convex::ConvexProvider;
use synclane_core::*;

use crate::fixtures::*;
use crate::local::LocalConvex;

fn drafts(realm: Option<RealmRule>) -> Schema {
    let table = realm.into_iter().fold(Table::new(), Table::with_realm);
    Schema::new().with_table("drafts", table)
}

fn private_drafts() -> Schema {
    drafts(Some(RealmRule::User("author".into())))
}

fn draft_of(user: &str) -> PushRequest {
    batch([put("drafts", user, &format!(r#"{{"author":"{user}"}}"#))])
}

fn as_user(user: &str) -> PullRequest {
    from_start().with_user(Some(user.into()))
}

async fn with_drafts(server: ConvexProvider) -> ConvexProvider {
    for user in ["ada", "bob"] {
        server.push(draft_of(user)).await.unwrap();
    }
    server
}

#[tokio::test]
async fn a_device_cannot_claim_a_user_or_an_authority() {
    let local = LocalConvex::start();
    with_drafts(server_with(&local, private_drafts())).await;
    let (ada, _) = member(&local, "ada", Role::Owner).await;
    assert!(ada.info().await.unwrap().has_access_rules);
    assert!(ada.rule_store().is_none());

    assert_eq!(kind(ada.pull(as_user("bob")).await), ErrorKind::WrongUser);
    for user in [None, Some("ada".into())] {
        let mut request = from_start().with_user(user);
        (request.authority, request.wants_audience) = (Authority::Copy, true);
        let page = ada.pull(request).await.unwrap();
        assert_eq!((keys(&page), page.role), (vec!["ada"], Some(Role::Owner)));
        assert!(page.audience.is_none());
    }
    let mut forged = draft_of("bob");
    forged.authority = Authority::Copy;
    let response = ada.push(forged).await.unwrap();
    assert_eq!(statuses(&response), [OpStatus::Rejected]);
    // A device of the first release does not say that it understands realms.
    assert_eq!(kind(ada.pull(from_start()).await), ErrorKind::Unsupported);
}

#[tokio::test]
async fn only_a_deliberate_change_loosens_the_rules_and_it_reaches_open_subscriptions() {
    let local = LocalConvex::start();
    let admin = with_drafts(server(&local)).await;
    let (ada, _) = member(&local, "ada", Role::Editor).await;
    let mut pages = ada.subscribe(as_user("ada"));
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["ada", "bob"]);

    // Connecting is enough to store stricter rules.
    let strict = server_with(&local, private_drafts());
    strict.info().await.unwrap();
    assert!(next(&mut pages).await.unwrap().realms.is_some());
    ada.health().await.unwrap();
    assert!(ada.info().await.unwrap().has_access_rules);
    assert_eq!(keys(&admin.pull(as_user("bob")).await.unwrap()), ["bob"]);
    let error = server_with(&local, drafts(None)).info().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert!(error.message().contains("`realm` of the table drafts"));

    let store = admin.rule_store().unwrap();
    assert!(store.rules().await.unwrap().has_realms());
    store.set_rules(&drafts(None)).await.unwrap();
    assert!(!admin.info().await.unwrap().has_access_rules);
    assert!(next(&mut pages).await.unwrap().realms.is_none());

    // A server that reconnects neither brings its rules back nor serves without them.
    local.drop_sockets();
    let refused = strict.pull(as_user("bob")).await;
    assert_eq!(kind(refused), ErrorKind::Unavailable);
    assert!(store.rules().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_running_server_puts_its_rules_back_after_a_restore_from_before_them() {
    let local = LocalConvex::start();
    with_drafts(server(&local)).await;
    local.backup();
    let strict = server_with(&local, private_drafts());
    assert_eq!(keys(&strict.pull(as_user("bob")).await.unwrap()), ["bob"]);
    local.restore();
    assert_eq!(keys(&strict.pull(as_user("bob")).await.unwrap()), ["bob"]);
}

#[tokio::test]
async fn a_write_check_that_the_functions_lack_is_not_ignored() {
    let local = LocalConvex::start();
    let checked = Table::new().with_write_check(|_| Err("no".into()));
    let provider = server_with(&local, Schema::new().with_table("notes", checked));
    let error = provider.push(note("n")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.message().contains("`checkWrite`"), "{error}");
}
