use axum::body::Body;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use serde_json::Value;
use synclane_core::Page;
use tower::ServiceExt;

use super::{Server, send, soon, token};

/// A stream, read without the client's help.
pub(crate) struct Events {
    chunks: BoxStream<'static, Bytes>,
    text: String,
}

impl Events {
    pub(crate) async fn open(request: reqwest::RequestBuilder) -> Self {
        let response = send(request).await;
        assert_eq!(response.status(), 200);
        Self::new(response.bytes_stream().map(Result::unwrap).boxed())
    }

    /// A stream with no socket, and so no buffer: the gateway goes on only as it is read.
    pub(crate) async fn direct(server: &Server, query: &str) -> Self {
        Self::through(server.gateway.router(), query).await
    }

    pub(crate) async fn through(router: axum::Router, query: &str) -> Self {
        Self::of_user(router, "editor", query).await
    }

    pub(crate) async fn of_user(router: axum::Router, user: &str, query: &str) -> Self {
        let request = axum::http::Request::get(format!("/api/sync/stream?workspaceId=w&{query}"))
            .header("authorization", format!("Bearer {}", token(user)));
        let response = router.oneshot(request.body(Body::empty()).unwrap());
        let response = response.await.unwrap();
        assert_eq!(response.status(), 200);
        Self::new(
            response
                .into_body()
                .into_data_stream()
                .map(Result::unwrap)
                .boxed(),
        )
    }

    fn new(chunks: BoxStream<'static, Bytes>) -> Self {
        let text = String::new();
        Self { chunks, text }
    }

    /// The lines up to the next empty one, or none at the end.
    pub(crate) async fn block(&mut self) -> Option<String> {
        loop {
            if let Some((block, rest)) = self.text.split_once("\n\n") {
                let block = block.to_owned();
                self.text = rest.into();
                return Some(block);
            }
            let chunk = soon(self.chunks.next()).await?;
            self.text.push_str(std::str::from_utf8(&chunk).unwrap());
        }
    }

    async fn data(&mut self, name: &str) -> String {
        loop {
            let block = self.block().await.expect("the stream ended");
            if !block.starts_with(':') {
                assert!(block.starts_with(&format!("event: {name}\n")), "{block}");
                return block.split_once("\ndata: ").unwrap().1.into();
            }
        }
    }

    pub(crate) async fn page(&mut self) -> Page {
        serde_json::from_str(&self.data("changes").await).unwrap()
    }

    /// The error that must come next, and be the end.
    pub(crate) async fn error(mut self) -> Value {
        let error = serde_json::from_str(&self.data("error").await).unwrap();
        assert_eq!(self.block().await, None);
        error
    }

    /// Lets the gateway work on this stream until it has nothing to do. It must send nothing.
    pub(crate) async fn settle(&mut self) {
        for _ in 0..3 {
            assert!(futures_util::poll!(self.chunks.next()).is_pending());
            tokio::task::yield_now().await;
        }
    }
}
