//! `forget_credentials` makes a sign-out take effect although the provider has a cached token.

use std::sync::Arc;
use std::time::Duration;

use synclane_convex::ConvexProvider;
use synclane_core::*;
use tokio::net::{TcpListener, TcpStream};

use crate::fixtures::*;
use crate::local::LocalConvex;

/// Ada's device, which connects to `url` and caches its tokens. Ada and Bob are editors.
async fn caching_device(local: &LocalConvex, url: &str) -> (ConvexProvider, Arc<Login>) {
    member(local, "bob", Role::Editor).await;
    let (_, login) = member(local, "ada", Role::Editor).await;
    let inner = Arc::clone(&login);
    let source = move |request| {
        let login = Arc::clone(&inner);
        // `Login` marks its tokens as expired. A new `Token` has the JWT's own expiry.
        async move {
            Ok(login
                .token(request)
                .await?
                .map(|token| Token::new(token.secret())))
        }
    };
    let provider = builder(url).with_token_source(Arc::new(source));
    (provider.build().unwrap(), login)
}

#[tokio::test]
async fn signing_out_ends_calls_and_subscriptions() {
    let local = LocalConvex::start();
    let (provider, login) = caching_device(&local, local.url()).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    login.set(None);
    provider.forget_credentials().await;
    // The idle subscription ends by itself, before any other call notices the sign-out.
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Unauthenticated);
    assert_eq!(
        kind(provider.push(note("n")).await),
        ErrorKind::Unauthenticated
    );

    login.set(Some(local.token("bob", 3600)));
    assert_eq!(provider.info().await.unwrap().user, Some("bob".into()));
}

#[tokio::test]
async fn a_subscription_goes_on_if_the_same_user_is_still_signed_in() {
    let local = LocalConvex::start();
    let (provider, _) = caching_device(&local, local.url()).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    provider.forget_credentials().await;
    server(&local).push(note("later")).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["later"]);
}

#[tokio::test]
async fn a_push_that_is_under_way_does_not_commit_as_the_next_user() {
    let local = LocalConvex::start();
    let (provider, login) = caching_device(&local, local.url()).await;
    provider.info().await.unwrap();
    let gateway = server(&local);

    local.stall_after_commit();
    let switch = async {
        while gateway.head(&scope()).await.unwrap().is_zero() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        login.set(Some(local.token("bob", 3600)));
        provider.forget_credentials().await;
    };
    let (first, second, ()) =
        tokio::join!(provider.push(note("a")), provider.push(note("b")), switch);
    assert_eq!([kind(first), kind(second)], [ErrorKind::Unavailable; 2]);

    provider.push(note("bob's")).await.unwrap();
    for change in whole_log(&gateway, from_start()).await {
        let author = if change.key == "bob's" { "bob" } else { "ada" };
        assert_eq!(change.user, Some(author.into()));
    }
}

#[tokio::test]
async fn a_connection_that_was_being_opened_for_the_old_user_is_not_used() {
    let local = LocalConvex::start();
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let (provider, login) = caching_device(&local, &url).await;

    // The proxy holds the provider's connection until the user has signed out.
    let address = local.url().trim_start_matches("http://").to_owned();
    let sign_out = async {
        let (mut client, _) = proxy.accept().await.unwrap();
        login.set(None);
        provider.forget_credentials().await;
        let mut server = TcpStream::connect(address).await.unwrap();
        // Forwarding ends only when the provider closes the socket.
        let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
    };
    let (info, closed) = tokio::join!(provider.info(), tokio::time::timeout(WAIT_LIMIT, sign_out));

    let error = info.unwrap_err();
    assert!(error.message().contains("signed in or out"), "{error}");
    closed.unwrap();
}
