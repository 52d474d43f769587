//! `forget_credentials` takes effect at once.

use std::sync::Arc;

use futures_util::StreamExt;
use parking_lot::Mutex;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

/// A token source for `editor`, and the place to take that token from.
fn login() -> (Arc<dyn TokenSource>, Arc<Mutex<Option<Token>>>) {
    let current = Arc::new(Mutex::new(Some(Token::new(token("editor")))));
    let shared = current.clone();
    (
        Arc::new(move |_| std::future::ready(Ok(shared.lock().clone()))),
        current,
    )
}

#[tokio::test]
async fn signing_out_ends_streams_and_stops_pushes() {
    let server = Server::guarded().await;
    let (source, current) = login();
    let client = GatewayProvider::builder(&server.url).with_token_source(source);
    let client = client.with_first_page_timeout(HOUR).build().unwrap();
    let mut pages = client.subscribe(from(0));
    next(&mut pages).await.unwrap();

    let token = current.lock().take();
    client
        .push(batch([put("with the cached token")]))
        .await
        .unwrap();
    client.clone().forget_credentials().await;
    assert_eq!(kind(next(&mut pages).await), ErrorKind::Unauthenticated);
    until(async || server.metric("open_streams").await == 0.0).await;
    assert!(pages.next().await.is_none());
    assert_eq!(
        kind(client.push(batch([put("a")])).await),
        ErrorKind::Unauthenticated
    );

    *current.lock() = token;
    let page = next(&mut client.subscribe(from(0))).await.unwrap();
    assert_eq!(keys(&page), ["with the cached token"]);
}

#[tokio::test]
async fn a_request_that_is_waiting_for_a_token_asks_again() {
    let server = Server::guarded().await;
    let asked = Arc::new(tokio::sync::Notify::new());
    let (notify, is_first) = (asked.clone(), Mutex::new(true));
    let source = move |_| {
        notify.notify_one();
        let is_slow = std::mem::take(&mut *is_first.lock());
        async move {
            if is_slow {
                std::future::pending::<()>().await;
            }
            Ok(Some(Token::new(token("viewer"))))
        }
    };
    let client = GatewayProvider::builder(&server.url).with_token_source(Arc::new(source));
    let client = client.build().unwrap();
    let switch_user = async {
        asked.notified().await;
        client.forget_credentials().await;
    };
    let (info, ()) = soon(async { tokio::join!(client.info(), switch_user) }).await;
    assert_eq!(info.unwrap().user, Some("viewer".into()));
}

#[tokio::test]
async fn signing_out_stops_queued_calls() {
    let url = host(axum::Router::new().fallback(async || ())).await;
    let (source, current) = login();
    let sender = HttpCallSender::builder(url)
        .with_token_source(source)
        .build()
        .unwrap();
    let mut call = CallRequest::new("POST", "a", "key-1".into());
    call.user = Some("editor".into());
    sender.send(call.clone()).await.unwrap();

    *current.lock() = None;
    sender.forget_credentials().await;
    assert_eq!(kind(sender.send(call).await), ErrorKind::Unauthenticated);
}
