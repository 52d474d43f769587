use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use http::header::{CONTENT_TYPE, HeaderValue};
use synclane_core::{CallRequest, CallResponse, CallSender, Error, ErrorKind, Result};

use super::refusal;
use super::transport::{Transport, header_map};
use crate::wire;

/// The body of an answer is cut off here.
const BODY_BYTES: usize = 8 << 20;

/// Delivers queued calls to the application's own REST API. Clones share their
/// connections.
///
/// A call carries the user's token, so it stays under the base URL and follows
/// no redirect.
///
/// ```
/// use std::sync::Arc;
/// use synclane_core::Token;
/// use synclane_gateway::HttpCallSender;
///
/// let sender = HttpCallSender::builder("https://example.com/api/v1")
///     .with_token_source(Arc::new(Token::new("the user's token")))
///     .build()?;
/// # Ok::<_, synclane_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct HttpCallSender {
    transport: Arc<Transport>,
}

impl HttpCallSender {
    pub(super) fn from_transport(transport: Transport) -> Self {
        Self {
            transport: Arc::new(transport),
        }
    }
}

#[async_trait]
impl CallSender for HttpCallSender {
    async fn send(&self, mut call: CallRequest) -> Result<CallResponse> {
        call.check()?;
        let method = Method::from_bytes(call.method.as_bytes())
            .map_err(|cause| Error::new(ErrorKind::Invalid, "no HTTP method").with_source(cause))?;
        let mut request = self.transport.request(method, &call.path)?;
        let key = call.idempotency_key.to_string();
        call.headers.push(("idempotency-key".into(), key));
        request.headers.extend(header_map(&call.headers)?);
        if let Some(body) = &call.body {
            let json = HeaderValue::from_static(wire::JSON);
            request.headers.entry(CONTENT_TYPE).or_insert(json);
            request.body = Some(body.to_string().into());
        }
        request.only_as = call.user;

        let (response, _) = self.transport.send(&request).await?;
        let (status, retry_after) = (response.status(), refusal::retry_after(response.headers()));
        let mut body = match self
            .transport
            .read(response, BODY_BYTES, &request.counter)
            .await
        {
            Ok(body) => body,
            // The body of a success may hold an id that later calls need. For an error,
            // the status is enough.
            Err(error) if status.is_success() => return Err(error),
            Err(_) => Vec::new(),
        };
        body.truncate(BODY_BYTES);
        let mut response = CallResponse::new(status.as_u16(), String::from_utf8_lossy(&body));
        response.retry_after = retry_after;
        Ok(response)
    }

    async fn forget_credentials(&self) {
        self.transport.forget_credentials().await;
    }
}
