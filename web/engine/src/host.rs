//! The callbacks that JavaScript gives when it opens a replica.

use wasm_bindgen::prelude::*;

#[wasm_bindgen]
extern "C" {
    /// The worker or the Node.js process that hosts a replica.
    #[derive(Clone, Debug, PartialEq)]
    pub type Host;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn token(this: &Host, request: JsValue) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn panicked(this: &Host, message: &str) -> Result<(), JsValue>;
}
