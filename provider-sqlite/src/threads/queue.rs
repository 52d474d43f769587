use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Work that waits for a thread, first in, first out.
pub(super) struct Queue<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    items: VecDeque<T>,
    closed: bool,
}

impl<T> State<T> {
    fn is_idle(&mut self) -> bool {
        self.items.is_empty() && !self.closed
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            state: Mutex::new(State {
                items: VecDeque::new(),
                closed: false,
            }),
            changed: Condvar::new(),
        }
    }
}

impl<T> Queue<T> {
    /// Adds `item`, or drops it if the queue is closed.
    pub(super) fn push(&self, item: T) {
        let mut state = self.state.lock();
        if !state.closed {
            state.items.push_back(item);
            self.changed.notify_one();
        }
    }

    /// Waits for an item. None once the queue is closed and empty.
    pub(super) fn pop(&self) -> Option<T> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, State::is_idle);
        state.items.pop_front()
    }

    /// Waits up to `timeout` for items, and takes them until their weight reaches
    /// `budget`. None once the queue is closed and empty.
    pub(super) fn pop_many(
        &self,
        timeout: Duration,
        budget: usize,
        weight: impl Fn(&T) -> usize,
    ) -> Option<Vec<T>> {
        let mut state = self.state.lock();
        self.changed
            .wait_while_for(&mut state, State::is_idle, timeout);
        let (mut taken, mut total) = (Vec::new(), 0);
        while total < budget
            && let Some(item) = state.items.pop_front()
        {
            total += weight(&item);
            taken.push(item);
        }
        (!state.closed || !taken.is_empty()).then_some(taken)
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().items.len()
    }

    /// Takes no more items. Those that wait are still handed out.
    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }
}
