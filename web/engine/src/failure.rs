//! Errors as JavaScript sees them.

use js_sys::Reflect;
use synclane_client::binding::StaleRead;
use synclane_core::Error;
use wasm_bindgen::JsValue;

/// An error whose kind is one of `ErrorKind`'s, or one that only the module has.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    kind: String,
    message: String,
    is_retryable: bool,
}

impl Failure {
    pub(crate) fn new(kind: &str, message: String) -> Self {
        Self {
            kind: kind.into(),
            message,
            is_retryable: matches!(kind, "busy" | "stale"),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = format!("{error:#}");
        if error.downcast_source::<StaleRead>().is_some() {
            return Self::new("stale", message);
        }
        let kind = serde_json::to_string(&error.kind()).unwrap_or_default();
        Self {
            is_retryable: error.is_retryable(),
            ..Self::new(kind.trim_matches('"'), message)
        }
    }
}

impl From<Failure> for JsValue {
    fn from(failure: Failure) -> Self {
        let error = js_sys::Error::new(&failure.message);
        // Setting a field of a new object cannot fail.
        let _ = Reflect::set(&error, &"kind".into(), &failure.kind.into());
        let _ = Reflect::set(&error, &"retryable".into(), &failure.is_retryable.into());
        error.into()
    }
}

/// A text field of whatever JavaScript has thrown.
pub(crate) fn field(thrown: &JsValue, name: &str) -> Option<String> {
    Reflect::get(thrown, &name.into()).ok()?.as_string()
}
