//! What the module exports.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::abortable;
use js_sys::futures::spawn_local;
use js_sys::{Function, Promise};
use synclane_client::{Replica, binding};
use synclane_core::{Error, ErrorKind, Result};
use tokio::sync::watch;
use wasm_bindgen::prelude::*;

use crate::failure::Failure;
use crate::files::Files;
use crate::host::Host;
use crate::options::Options;
use crate::promises::{self, promise};
use crate::{calls, json, subscriptions};

/// How long nothing must be committed before the write-ahead log is emptied.
const QUIET: Duration = Duration::from_millis(250);

/// An open replica.
#[wasm_bindgen]
pub struct Engine(Rc<Shared>);

struct Shared {
    replica: Replica,
    host: Host,
    files: Cell<Option<Files>>,
    is_closed: watch::Sender<bool>,
}

/// Opens a replica. The promise resolves to an [`Engine`].
#[wasm_bindgen]
pub fn open(options: String, host: Host) -> Promise {
    promises::notify(&host);
    promise(Box::pin(async move {
        let opened = Shared::open(&options, host.clone()).await;
        let shared = opened.inspect_err(|_| promises::forget(&host))?;
        Ok(Engine(shared).into())
    }))
}

impl Shared {
    async fn open(options: &str, host: Host) -> Result<Rc<Self>, Failure> {
        let options: Options = json::parse(options)?;
        let directory = options.directory.clone();
        let builder = options.builder(&host)?;
        let files = match &directory {
            Some(directory) => Some(Files::take(directory).await?),
            None => None,
        };
        let shared = Rc::new(Self {
            replica: builder.open().await?,
            host,
            files: files.into(),
            is_closed: watch::Sender::new(false),
        });
        if directory.is_some() {
            // A tab ends without closing its replica, and the next one to open it must read
            // all of the write-ahead log before it can answer a query.
            let shared = Rc::clone(&shared);
            spawn_local(
                async move { binding::checkpoint_when_quiet(&shared.replica, QUIET).await },
            );
        }
        Ok(shared)
    }

    async fn unless_closed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_closed = self.is_closed.subscribe();
        let closed = || Err(Error::new(ErrorKind::Closed, "the replica is closed"));
        if *is_closed.borrow() {
            return closed();
        }
        tokio::select! {
            biased;
            result = work => result,
            _ = is_closed.changed() => closed(),
        }
    }
}

#[wasm_bindgen]
impl Engine {
    /// Runs a method. The promise resolves to its result as JSON text.
    pub fn call(&self, method: String, arguments: String, request: Option<String>) -> Promise {
        let shared = Rc::clone(&self.0);
        promise(Box::pin(async move {
            let Shared { replica, host, .. } = &*shared;
            let calling = calls::call(replica, host, &method, &arguments, request.as_deref());
            Ok(shared.unless_closed(calling).await?.into())
        }))
    }

    /// Calls `callback` with an error or a result, soon and whenever that has changed.
    /// Returns the function that ends the subscription.
    pub fn subscribe(&self, method: String, arguments: String, callback: Function) -> JsValue {
        let deliver = move |result: Result<String>| {
            let none = &JsValue::UNDEFINED;
            // What a callback throws is its own affair.
            let _ = match result {
                Ok(json) => callback.call2(none, none, &json.into()),
                Err(error) => callback.call1(none, &Failure::from(error).into()),
            };
        };
        let replica = self.0.replica.clone();
        let (task, handle) = abortable(subscriptions::follow(replica, method, arguments, deliver));
        if promises::panic().is_none() {
            spawn_local(async { _ = task.await });
        }
        Closure::<dyn Fn()>::new(move || handle.abort()).into_js_value()
    }

    /// Stops sync, rejects the calls that wait, and releases the files.
    pub fn close(&self) -> Promise {
        let shared = Rc::clone(&self.0);
        promise(Box::pin(async move {
            let closed = shared.replica.close().await;
            if !shared.is_closed.send_replace(true) {
                promises::forget(&shared.host);
            }
            drop(shared.files.take());
            Ok(closed.map(|()| JsValue::UNDEFINED)?)
        }))
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.replica.fmt(f)
    }
}
