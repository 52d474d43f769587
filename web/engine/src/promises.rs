//! Runs calls, and rejects those that wait when the module panics.
//!
//! A panic does not unwind in WebAssembly. It stops the code where it is, so no future that
//! was under way would ever settle its promise.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;

use futures_util::future::LocalBoxFuture;
use js_sys::futures::spawn_local;
use js_sys::{Function, Promise};
use wasm_bindgen::JsValue;

use crate::failure::Failure;
use crate::host::Host;

thread_local! {
    static LAST_CALL: Cell<u64> = const { Cell::new(0) };
    /// The function that rejects each call that waits.
    static WAITING: RefCell<BTreeMap<u64, Function>> = RefCell::default();
    static HOSTS: RefCell<Vec<Host>> = RefCell::default();
    static PANIC: OnceCell<Failure> = const { OnceCell::new() };
}

/// A promise for the outcome of `call`. Calls start in the order in which they come here.
pub(crate) fn promise(call: LocalBoxFuture<'static, Result<JsValue, Failure>>) -> Promise {
    if let Some(failure) = panic() {
        return Promise::reject(&failure.into());
    }
    let mut call = Some(call);
    Promise::new(&mut |resolve, reject| {
        let (Some(call), id) = (call.take(), LAST_CALL.get() + 1) else {
            return;
        };
        LAST_CALL.set(id);
        WAITING.with_borrow_mut(|waiting| waiting.insert(id, reject.clone()));
        spawn_local(async move {
            let outcome = call.await;
            WAITING.with_borrow_mut(|waiting| waiting.remove(&id));
            let _ = match outcome {
                Ok(value) => resolve.call1(&JsValue::UNDEFINED, &value),
                Err(failure) => reject.call1(&JsValue::UNDEFINED, &failure.into()),
            };
        });
    })
}

/// The error that every call gets, once the module has panicked.
pub(crate) fn panic() -> Option<Failure> {
    PANIC.with(|panic| panic.get().cloned())
}

/// Tells `host` of a panic, until it is [forgotten](forget).
pub(crate) fn notify(host: &Host) {
    HOSTS.with_borrow_mut(|hosts| hosts.push(host.clone()));
    std::panic::set_hook(Box::new(|panic| {
        let message = format!("Synclane's engine has failed, which is a bug. It {panic}");
        let failure = Failure::new("panic", message.clone());
        PANIC.with(|first| _ = first.set(failure.clone()));
        for reject in WAITING.take().into_values() {
            let _ = reject.call1(&JsValue::UNDEFINED, &failure.clone().into());
        }
        for host in HOSTS.take() {
            let _ = host.panicked(&message);
        }
    }));
}

pub(crate) fn forget(host: &Host) {
    HOSTS.with_borrow_mut(|hosts| {
        let place = hosts.iter().position(|other| other == host);
        place.map(|place| hosts.swap_remove(place))
    });
}
