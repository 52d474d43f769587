use std::sync::{Arc, Mutex};
use std::time::Duration;

use synclane_convex::ConvexProvider;
use synclane_core::*;

use crate::fixtures::*;
use crate::local::LocalConvex;

#[tokio::test]
async fn a_stranger_and_a_viewer_are_refused_by_the_functions() {
    let local = LocalConvex::start();
    let (viewer, _) = member(&local, "vera", Role::Viewer).await;
    let stranger = device(&local, Login::with(Some(local.token("sam", 3600))));
    server(&local).push(note("n")).await.unwrap();

    assert_eq!(kind(stranger.push(note("s")).await), ErrorKind::Forbidden);
    assert_eq!(
        kind(stranger.pull(from_start()).await),
        ErrorKind::Forbidden
    );
    assert_eq!(
        kind(next(&mut stranger.subscribe(from_start())).await),
        ErrorKind::Forbidden
    );
    assert_eq!(kind(viewer.push(note("v")).await), ErrorKind::Forbidden);
    assert_eq!(keys(&viewer.pull(from_start()).await.unwrap()), ["n"]);
}

#[tokio::test]
async fn a_push_is_logged_under_the_user_who_signed_in_or_whom_a_server_names() {
    let local = LocalConvex::start();
    let ((ada, _), gateway) = (member(&local, "ada", Role::Editor).await, server(&local));
    assert_eq!(ada.info().await.unwrap().user, Some("ada".into()));
    assert_eq!(gateway.info().await.unwrap().user, None);

    let as_bob = |key| note(key).with_user(Some("bob".into()));
    assert_eq!(
        kind(ada.push(as_bob("refused")).await),
        ErrorKind::WrongUser
    );
    ada.push(note("own")).await.unwrap();
    gateway.push(as_bob("passed on")).await.unwrap();

    let log = whole_log(&ada, from_start()).await;
    let users: Vec<_> = log
        .iter()
        .map(|change| change.user.as_ref().unwrap().as_str())
        .collect();
    assert_eq!(users, ["ada", "bob"]);
}

#[tokio::test]
async fn a_bad_credential_is_an_auth_error_and_not_being_offline() {
    let local = LocalConvex::start();
    for token in [None, Some("nonsense".into()), Some(local.token("ada", -60))] {
        let provider = device(&local, Login::with(token));
        assert_eq!(
            kind(provider.push(note("n")).await),
            ErrorKind::Unauthenticated
        );
        assert_eq!(
            kind(next(&mut provider.subscribe(from_start())).await),
            ErrorKind::Unauthenticated
        );
    }
    let gateway = builder(local.url())
        .with_server_key("wrong")
        .build()
        .unwrap();
    assert_eq!(kind(gateway.health().await), ErrorKind::Unauthenticated);
    assert_eq!(server(&local).head(&scope()).await.unwrap(), Version::ZERO);
}

#[tokio::test]
async fn the_source_is_told_the_provider_the_template_and_of_a_refusal() {
    let local = LocalConvex::start();
    let (good, asked) = (local.token("ada", 3600), Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&asked);
    let source = move |request: TokenRequest| {
        let token = Token::new(if request.refused { &good } else { "stale" });
        log.lock().unwrap().push(request);
        async { Ok(Some(token)) }
    };
    let builder = builder(local.url()).with_token_template("backend");
    let provider = builder.with_token_source(Arc::new(source)).build().unwrap();

    assert_eq!(provider.info().await.unwrap().user, Some("ada".into()));
    let first = TokenRequest::new("convex").with_template("backend");
    let mut second = first.clone();
    second.refused = true;
    assert_eq!(*asked.lock().unwrap(), [first, second]);
}

#[tokio::test]
async fn a_subscription_outlives_its_token() {
    let local = LocalConvex::start();
    let (provider, login) = member(&local, "ada", Role::Viewer).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    // The socket is left with a token that expires while the stream is idle.
    let ending = Token::new(local.token("ada", 3));
    login.set(Some(ending.secret().into()));
    let _ = provider.info().await;
    login.set(Some(local.token("ada", 3600)));
    while Some(SystemClock.now()) <= ending.expires_at() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    server(&local).push(note("later")).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["later"]);
}

#[tokio::test]
async fn a_new_token_of_the_same_user_keeps_the_socket() {
    let local = LocalConvex::start();
    let (provider, login) = member(&local, "ada", Role::Editor).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    let before = local.calls();
    login.set(Some(local.token("ada", 7200)));
    provider.push(note("n")).await.unwrap();
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["n"]);
    // Signing in, the push and the pull: the head was not subscribed to again.
    assert_eq!(local.calls() - before, 3);
}

#[tokio::test]
async fn what_one_user_began_is_not_continued_as_the_next() {
    let local = LocalConvex::start();
    member(&local, "bob", Role::Editor).await;
    let (provider, login) = member(&local, "ada", Role::Editor).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    local.stall_after_commit();
    let gateway = server(&local);
    let switch = async {
        while gateway.head(&scope()).await.unwrap().is_zero() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        login.set(Some(local.token("bob", 3600)));
        provider.info().await.unwrap().user
    };
    let (pushed, user) = tokio::join!(provider.push(note("n")), switch);

    assert_eq!(user, Some("bob".into()));
    assert_eq!(kind(pushed), ErrorKind::Unavailable);
    assert_eq!(kind(next(&mut pages).await), ErrorKind::WrongUser);
}

#[tokio::test]
async fn removing_a_member_ends_their_subscription() {
    let local = LocalConvex::start();
    let (owner, _) = member(&local, "olga", Role::Owner).await;
    let (provider, _) = member(&local, "ada", Role::Editor).await;
    let mut pages = provider.subscribe(from_start());
    next(&mut pages).await.unwrap();

    assert!(
        owner
            .remove_member(&scope().workspace, &"ada".into())
            .await
            .unwrap()
    );
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Forbidden);
}

#[test]
fn wrong_settings_are_refused_without_repeating_a_secret() {
    let good = || ConvexProvider::builder("https://a.convex.cloud/");
    assert!(!format!("{:?}", good().with_server_key("s3cret").build().unwrap()).contains("s3cret"));
    assert!(!format!("{:?}", good().with_server_key("s3cret")).contains("s3cret"));

    let urls = [
        "",
        "a.convex.cloud",
        "ftp://a",
        "https://me:s3cret@a",
        "https://a/s3cret",
        "https://a?s3cret",
    ];
    let bad_urls = urls.map(|url| ConvexProvider::builder(url).with_server_key("k"));
    let both = good()
        .with_server_key("s3cret")
        .with_token_source(Login::with(None));
    for builder in bad_urls
        .into_iter()
        .chain([good(), good().with_server_key(" \n"), both])
    {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(!format!("{error:#}").contains("s3cret"));
    }
}

#[tokio::test]
async fn the_most_verbose_log_holds_no_credential() {
    static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());
    struct Collector;

    impl std::io::Write for Collector {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            LOG.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    // Global, since that is the subscriber which other threads would find.
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    subscriber.with_writer(|| Collector).init();
    let local = LocalConvex::start();
    let token = local.token("logged-user", 3600);
    device(&local, Login::with(Some(token.clone())))
        .info()
        .await
        .unwrap();
    let gateway = builder(local.url())
        .with_server_key("s3cret")
        .build()
        .unwrap();
    gateway.info().await.unwrap_err();

    let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
    assert!(log.contains("logged-user"), "{log}");
    assert!(!log.contains(&token) && !log.contains("s3cret"));
}
