use std::time::Duration;

use async_trait::async_trait;

use crate::{Error, ErrorKind, OpId, Payload, Result, UserId};

/// Delivers the outbox's queued calls to the application's own REST API.
#[async_trait]
pub trait CallSender: Send + Sync {
    /// Makes one attempt. Any HTTP answer is `Ok`, whatever its status; no answer
    /// is [`ErrorKind::Unavailable`].
    async fn send(&self, request: CallRequest) -> Result<CallResponse>;

    /// Drops any cached token, so that the next call asks the token source again.
    /// Devices call it when the user has signed in or out. By default it does nothing.
    async fn forget_credentials(&self) {}
}

/// One attempt at a queued call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallRequest {
    /// The HTTP method, in capitals.
    pub method: String,
    /// The path and query, relative to the sender's base URL.
    pub path: String,
    /// Names and values of headers.
    pub headers: Vec<(String, String)>,
    /// The JSON body.
    pub body: Option<Payload>,
    /// The value of the `Idempotency-Key` header, the same for every attempt.
    pub idempotency_key: OpId,
    /// Whose call it is. A sender signed in as someone else refuses it as
    /// [`ErrorKind::WrongUser`].
    pub user: Option<UserId>,
}

impl CallRequest {
    /// A call with no headers and no body.
    pub fn new(method: impl Into<String>, path: impl Into<String>, idempotency_key: OpId) -> Self {
        Self {
            method: method.into(),
            path: path.into(),
            headers: Vec::new(),
            body: None,
            idempotency_key,
            user: None,
        }
    }

    /// Checks that the method and headers are well formed, and that the path
    /// stays under the base URL: the call carries the user's credentials.
    pub fn check(&self) -> Result<()> {
        let invalid = |message: String| Err(Error::new(ErrorKind::Invalid, message));
        if !is_token(&self.method) {
            return invalid(format!("{:?} is no HTTP method", self.method));
        }
        if let Some(fault) = path_fault(&self.path) {
            return invalid(format!("the path {:?} {fault}", self.path));
        }
        for (name, value) in &self.headers {
            if !is_token(name) {
                return invalid(format!("{name:?} is no header name"));
            }
            if value.chars().any(|c| c.is_ascii_control() && c != '\t') {
                return invalid(format!("the header {name} contains a control character"));
            }
            let reserved = [
                "host",
                "content-length",
                "transfer-encoding",
                "idempotency-key",
            ];
            if reserved
                .iter()
                .any(|header| name.eq_ignore_ascii_case(header))
            {
                return invalid(format!("the header {name} is set by the sender"));
            }
        }
        Ok(())
    }
}

fn is_token(text: &str) -> bool {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&c);
    !text.is_empty() && text.bytes().all(allowed)
}

fn path_fault(path_and_query: &str) -> Option<&'static str> {
    let path = path_and_query.split(['?', '#']).next().unwrap_or_default();
    let has_scheme = path
        .split('/')
        .next()
        .is_some_and(|first| first.contains(':'));
    let climbs = |segment: &str| segment.to_ascii_lowercase().replace("%2e", ".") == "..";
    if has_scheme || path.starts_with("//") {
        Some("is absolute; give one relative to the API's base URL")
    } else if path_and_query.contains(|c: char| c.is_control() || c == '\\' || c == ' ') {
        Some("contains a space, a backslash or a control character; percent-encode it")
    } else if path.split('/').any(climbs) {
        Some("climbs out of the API's base URL")
    } else {
        None
    }
}

/// The answer to a queued call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallResponse {
    /// The HTTP status.
    pub status: u16,
    /// The body, as text.
    pub body: String,
    /// The `Retry-After` header.
    pub retry_after: Option<Duration>,
}

impl CallResponse {
    /// An answer without `Retry-After`.
    pub fn new(status: u16, body: impl Into<String>) -> Self {
        Self {
            status,
            body: body.into(),
            retry_after: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_paths_under_the_base_url_pass() {
        let check = |path| CallRequest::new("POST", path, OpId::random()).check();
        for path in [
            "expenses",
            "/expenses/7:submit",
            "a?next=http://b/../c",
            "v1..2/x",
        ] {
            assert!(check(path).is_ok(), "{path}");
        }
        for path in [
            "http://a/b",
            "https:a",
            "//a/b",
            "/\\a",
            "a/../..",
            "%2E%2e/a",
            "a\r\nb",
        ] {
            assert_eq!(
                check(path).unwrap_err().kind(),
                ErrorKind::Invalid,
                "{path}"
            );
        }
    }
}
