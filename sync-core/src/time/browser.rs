//! Clocks and timers on JavaScript's globals, which pages, workers and Node.js all have.

use std::time::Duration;

use send_wrapper::SendWrapper;
use tokio::sync::oneshot;
use wasm_bindgen::prelude::*;

/// `setTimeout` fires at once for a wait that does not fit 31 bits of milliseconds.
const LONGEST_TIMER: Duration = Duration::from_millis(i32::MAX as u64);

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = Date, js_name = now)]
    fn date_now() -> f64;

    #[wasm_bindgen(js_namespace = performance, js_name = now)]
    fn performance_now() -> f64;

    #[wasm_bindgen(js_name = setTimeout)]
    fn set_timeout(callback: &Closure<dyn FnMut()>, millis: f64) -> JsValue;

    #[wasm_bindgen(js_name = clearTimeout)]
    fn clear_timeout(id: &JsValue);
}

pub(crate) fn since_unix_epoch() -> Duration {
    from_millis(date_now())
}

fn from_millis(millis: f64) -> Duration {
    Duration::try_from_secs_f64(millis / 1000.0).unwrap_or_default()
}

/// A reading of a clock that never goes back.
#[derive(Clone, Copy, Debug)]
pub struct Instant(Duration);

impl Instant {
    /// The reading now.
    pub fn now() -> Self {
        Self(from_millis(performance_now()))
    }

    /// The time since this reading.
    pub fn elapsed(&self) -> Duration {
        Self::now().0.saturating_sub(self.0)
    }
}

/// Waits until `span` has passed since this call.
pub fn sleep(span: Duration) -> impl Future<Output = ()> + Send {
    let began = Instant::now();
    // JavaScript's values cannot leave their thread, but the module has only one.
    SendWrapper::new(async move {
        while let Some(left) = span.checked_sub(began.elapsed()) {
            let (ring, rung) = oneshot::channel();
            let _timer = Timer::start(left.min(LONGEST_TIMER), ring);
            let _ = rung.await;
        }
    })
}

/// The error of [`timeout`].
#[derive(Debug)]
pub struct Elapsed;

/// Waits for `work`, but no longer than `limit`.
pub fn timeout<F: Future>(
    limit: Duration,
    work: F,
) -> impl Future<Output = Result<F::Output, Elapsed>> {
    let deadline = sleep(limit);
    async {
        tokio::select! {
            biased;
            output = work => Ok(output),
            () = deadline => Err(Elapsed),
        }
    }
}

/// A running `setTimeout`. Dropping it cancels the timer.
struct Timer {
    id: JsValue,
    _callback: Closure<dyn FnMut()>,
}

impl Timer {
    fn start(span: Duration, ring: oneshot::Sender<()>) -> Self {
        let callback = Closure::once(move || {
            let _ = ring.send(());
        });
        Self {
            id: set_timeout(&callback, (span.as_secs_f64() * 1000.0).ceil()),
            _callback: callback,
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        clear_timeout(&self.id);
    }
}
