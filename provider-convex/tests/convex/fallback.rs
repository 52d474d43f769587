//! The gateway's place is taken by what a gateway calls: a provider with the server
//! credential. Its writes have no user, which tells them from the direct ones.

use std::time::Duration;

use futures_util::StreamExt;
use synclane_core::*;

use crate::fixtures::*;
use crate::local::LocalConvex;

#[tokio::test]
async fn calls_use_the_gateway_while_there_is_no_token_and_then_go_back() {
    let local = LocalConvex::start();
    let (direct, login) = member(&local, "ada", Role::Editor).await;
    let provider = Fallback::new(direct, server(&local));

    let (mut request, mut seen) = (from_start(), Vec::new());
    let mut last = note("0");
    let token = || Some(local.token("ada", 3600));
    for (key, token) in [
        ("1", None),
        ("2", token()),
        ("3", Some("refused".into())),
        ("4", token()),
    ] {
        login.set(token);
        // The cursor, the checkpoint and the operation ids of one way hold for the other.
        let repeat = provider
            .push(std::mem::replace(&mut last, note(key)))
            .await
            .unwrap();
        assert_eq!(repeat.results[0].status == OpStatus::Duplicate, key != "1");
        provider.push(last.clone()).await.unwrap();
        let page = provider.pull(request.clone()).await.unwrap();
        request.advance(&page);
        seen.extend(
            page.changes
                .iter()
                .map(|change| format!("{} {:?}", change.key, change.user)),
        );
    }
    assert_eq!(
        seen,
        [
            "0 None",
            "1 None",
            r#"2 Some("ada")"#,
            "3 None",
            r#"4 Some("ada")"#
        ]
    );
}

#[tokio::test]
async fn a_subscription_goes_to_the_gateway_and_back_without_a_gap() {
    let local = LocalConvex::start();
    let (direct, login) = member(&local, "ada", Role::Editor).await;
    let (gateway, writer) = (server(&local), server(&local));
    let provider = Fallback::new(direct, gateway.clone()).with_recheck(Duration::from_millis(50));
    let mut pages = provider.subscribe(from_start());
    assert!(next(&mut pages).await.unwrap().changes.is_empty());

    login.set(None);
    writer.push(note("by the gateway")).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["by the gateway"]);

    // Going back takes four calls: signing in, the probe, the head and a pull.
    let before = local.calls();
    login.set(Some(local.token("ada", 3600)));
    let is_back = async {
        while local.calls() < before + 4 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        page = pages.next() => panic!("nothing was written, yet {page:?} came"),
        waited = tokio::time::timeout(WAIT_LIMIT, is_back) => waited.unwrap(),
    }
    gateway.dispose().await;
    writer.push(note("direct")).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["direct"]);
}

#[tokio::test]
async fn what_the_backend_forbids_is_not_tried_through_the_gateway() {
    let local = LocalConvex::start();
    let stranger = device(&local, Login::with(Some(local.token("sam", 3600))));
    let provider = Fallback::new(stranger, server(&local));

    assert_eq!(kind(provider.push(note("n")).await), ErrorKind::Forbidden);
    assert_eq!(
        kind(next(&mut provider.subscribe(from_start())).await),
        ErrorKind::Forbidden
    );
}
