//! Pushes and pulls of several users, and the setups that a gateway refuses.

use std::sync::Arc;

use serde_json::json;
use synclane_core::*;
use synclane_gateway::{Auth, Gateway, GatewayProvider};

use crate::support::realms::*;
use crate::support::*;

#[tokio::test]
async fn each_user_reads_and_writes_only_their_realms_whatever_the_body_claims() {
    let server = Server::with_realms().await;
    server.backend.admit("bob", Role::Owner).await;
    server
        .write_as(
            "ada",
            [list("diary", "ada"), item("secret", "diary"), put("notice")],
        )
        .await;

    let page = server.client_of("ada").pull(aware(0)).await.unwrap();
    assert_eq!(
        (keys(&page), page.role),
        (vec!["diary", "secret", "notice"], Some(Role::Editor))
    );
    let bob = server.client_of("bob");
    let page = bob.pull(aware(0)).await.unwrap();
    assert_eq!(
        (keys(&page), page.role),
        (vec!["notice"], Some(Role::Owner))
    );
    assert_eq!(bob.head(&scope()).await.unwrap(), Version::new(3));

    let claims = json!({
        "scope": scope(), "cursor": 0, "realms": {}, "user": "ada",
        "authority": "copy", "wantsAudience": true, "ops": [item("planted", "diary")],
    });
    let (_, page) = ask(server.post("pull", &claims).bearer_auth(token("bob"))).await;
    assert_eq!(page["changes"].as_array().unwrap().len(), 1, "{page}");
    let claims = json!({ "scope": scope(), "authority": "copy", "ops": claims["ops"] });
    let (_, answer) = ask(server.post("push", claims).bearer_auth(token("bob"))).await;
    assert_eq!(answer["results"][0]["status"], "rejected", "{answer}");
}

#[tokio::test]
async fn a_device_gets_no_page_while_another_user_than_its_own_is_signed_in() {
    let server = Server::with_realms().await;
    let mut request = from(0).with_user(Some("ada".into()));
    let (ada, bob) = (server.client_of("ada"), server.client_of("bob"));
    // The first stream is opened by GET, and the second by POST.
    for subscribed in [vec![], vec!["1-5f0c2a4e".into()]] {
        request.realms.as_mut().unwrap().subscribed = subscribed;
        ada.pull(request.clone()).await.unwrap();
        next(&mut ada.subscribe(request.clone())).await.unwrap();
        assert_eq!(kind(bob.pull(request.clone()).await), ErrorKind::WrongUser);
        assert_eq!(
            kind(next(&mut bob.subscribe(request.clone())).await),
            ErrorKind::WrongUser
        );
    }
}

#[tokio::test]
async fn a_reader_that_knows_no_realms_is_told_to_upgrade() {
    let server = Server::with_realms().await;
    let ada = server.client_of("ada");
    let pulled = ada.pull(from(0)).await.unwrap_err();
    let streamed = next(&mut ada.subscribe(from(0))).await.unwrap_err();
    for error in [pulled, streamed] {
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.message().contains("upgrade"), "{error}");
    }
    let from_now = server.get("/api/sync/stream?workspaceId=w&cursor=now");
    assert_eq!(ask(from_now.bearer_auth(token("ada"))).await.0, 501);
}

#[tokio::test]
async fn an_open_workspace_admits_every_user_and_leaves_members_their_roles() {
    let open =
        |builder: synclane_gateway::GatewayBuilder| builder.with_open_workspace("w", Role::Viewer);
    let server = Server::start(Auth::jwt(jwt()), open).await;
    let stranger = server.client_of("stranger");
    let mut pages = stranger.subscribe(from(0));
    next(&mut pages).await.unwrap();
    assert_eq!(
        kind(stranger.push(batch([put("a")])).await),
        ErrorKind::Forbidden
    );
    assert_eq!(
        kind(stranger.head(&Scope::new("other")).await),
        ErrorKind::Forbidden
    );
    assert_eq!(
        kind(server.client().pull(from(0)).await),
        ErrorKind::Unauthenticated
    );

    // The periodic check of members must leave the stream alone.
    tokio::time::sleep(BRIEF * 3).await;
    server.write_as("editor", [put("b")]).await;
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["b"]);
    assert!(
        open(Gateway::builder(server.backend, Auth::none()))
            .build()
            .is_err()
    );
}

#[tokio::test]
async fn a_gateway_without_authentication_serves_no_data_that_has_rules() {
    let server = Server::open().await;
    let client = server.client();
    let mut pages = client.subscribe(aware(0));
    next(&mut pages).await.unwrap();

    server.backend.memory.set_rules(&schema()).await.unwrap();
    server
        .backend
        .push(batch([list("diary", "ada")]))
        .await
        .unwrap();
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Forbidden);
    assert_eq!(kind(client.pull(aware(0)).await), ErrorKind::Forbidden);
    assert_eq!(
        kind(client.push(batch([put("a")])).await),
        ErrorKind::Forbidden
    );

    let again = || Gateway::builder(server.backend.clone(), Auth::none());
    let serving = again()
        .build()
        .unwrap()
        .serve(listen().await.0, std::future::pending());
    for error in [
        soon(serving).await.unwrap_err(),
        again().with_schema(&schema()).build().unwrap_err(),
    ] {
        assert!(error.message().contains("must authenticate"), "{error}");
    }
}

/// A provider with only the two required methods.
struct Plain(MemoryProvider);

#[async_trait]
impl SyncProvider for Plain {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        self.0.push(request).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.0.pull(request).await
    }
}

#[tokio::test]
async fn a_provider_that_would_not_enforce_the_rules_is_not_served() {
    let upstream = Server::with_realms().await;
    let providers: [(Arc<dyn SyncProvider>, _); 3] = [
        (
            Arc::new(Plain(MemoryProvider::new())),
            "lacks the capability",
        ),
        (Arc::new(MemoryProvider::new()), "opened without them"),
        (Arc::new(upstream.client_of("ada")), "signed in as one user"),
    ];
    for (provider, reason) in providers {
        let builder = Gateway::builder(provider, Auth::jwt(jwt())).with_schema(&schema());
        let gateway = builder
            .with_open_workspace("w", Role::Editor)
            .build()
            .unwrap();
        let bob = signed_in(&host(gateway.router()).await, "bob")
            .build()
            .unwrap();
        let errors = [
            gateway.check_provider().await.unwrap_err(),
            bob.push(batch([put("a")])).await.unwrap_err(),
            bob.pull(aware(0)).await.unwrap_err(),
            next(&mut bob.subscribe(aware(0))).await.unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.kind(), ErrorKind::Unsupported);
            assert!(error.message().contains(reason), "{error}");
        }
    }
}

#[tokio::test]
async fn a_gateway_in_front_of_another_stops_when_that_gets_realms() {
    let upstream = Server::open_to_all(Arc::default()).await;
    let front = Gateway::builder(Arc::new(upstream.client_of("ada")), Auth::none());
    let anyone = GatewayProvider::new(host(front.build().unwrap().router()).await).unwrap();
    let mut pages = anyone.subscribe(aware(0));
    next(&mut pages).await.unwrap();
    upstream.write_as("ada", [put("notice")]).await;
    assert_eq!(keys(&next(&mut pages).await.unwrap()), ["notice"]);

    upstream.backend.memory.set_rules(&schema()).await.unwrap();
    upstream.write_as("ada", [list("diary", "ada")]).await;
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Unsupported);
    assert_eq!(kind(anyone.pull(aware(0)).await), ErrorKind::Unsupported);
    // This write loses, so its result would show the record.
    let mut older = record("lists", "diary", &json!({ "owner": "ada", "title": "old" }));
    older.stamp = Stamp::new("d2", OpId::random(), "a", 1);
    assert_eq!(
        kind(anyone.push(batch([older])).await),
        ErrorKind::Unsupported
    );
}
