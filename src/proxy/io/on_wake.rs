//! Polling a future only when it has asked to be, however often the task around it runs.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{AcqRel, Acquire},
        },
    },
    task::{Context, Poll, Wake, Waker},
};

use parking_lot::Mutex;

/// The future's own waker. It passes each wake on to the task that waits for the future, if any.
pub struct OnWake {
    signal: Arc<Signal>,
    waker: Waker,
}

struct Signal {
    is_woken: AtomicBool,
    task: Mutex<Option<Waker>>,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, AcqRel)
            && let Some(task) = self.task.lock().take()
        {
            task.wake();
        }
    }
}

impl Default for OnWake {
    fn default() -> Self {
        let signal = Arc::new(Signal { is_woken: true.into(), task: None.into() });
        Self { waker: Arc::clone(&signal).into(), signal }
    }
}

impl OnWake {
    /// Polls it if it has been woken. No task hears of its next wake without [`Self::register`].
    pub fn poll<F: Future + ?Sized>(&self, future: Pin<&mut F>) -> Poll<F::Output> {
        match self.signal.is_woken.load(Acquire) && self.signal.is_woken.swap(false, AcqRel) {
            true => future.poll(&mut Context::from_waker(&self.waker)),
            false => Poll::Pending,
        }
    }

    /// Has the task of `cx` woken once the future is due another poll, which may be now.
    pub fn register(&self, cx: &Context<'_>) {
        let mut task = self.signal.task.lock();
        if self.signal.is_woken.load(Acquire) {
            cx.waker().wake_by_ref();
        } else if !task.as_ref().is_some_and(|task| task.will_wake(cx.waker())) {
            *task = Some(cx.waker().clone());
        }
    }
}

pub async fn when_woken<F: Future>(future: F) -> F::Output {
    let (mut future, on_wake) = (pin!(future), OnWake::default());
    poll_fn(|cx| {
        let polled = on_wake.poll(future.as_mut());
        on_wake.register(cx);
        polled
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, sync::atomic::AtomicU32};

    use super::*;

    #[derive(Default)]
    struct Task(AtomicU32);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, AcqRel);
        }
    }

    #[test]
    fn a_future_is_polled_once_for_each_wake_and_only_a_waiting_task_hears_of_it() {
        let (wakers, on_wake) = (RefCell::new(Vec::new()), OnWake::default());
        let mut future = pin!(poll_fn(|cx| {
            wakers.borrow_mut().push(cx.waker().clone());
            Poll::<()>::Pending
        }));
        let mut polls = || {
            let _ = on_wake.poll(future.as_mut());
            wakers.borrow().len()
        };
        let (task, wake) = (Arc::new(Task::default()), || wakers.borrow()[0].wake_by_ref());
        let register = || on_wake.register(&Context::from_waker(&Arc::clone(&task).into()));

        assert_eq!((polls(), polls()), (1, 1));
        register();
        wake();
        assert_eq!((task.0.load(Acquire), polls(), polls()), (1, 2, 2));
        wake();
        assert_eq!(task.0.load(Acquire), 1);
        register();
        assert_eq!((task.0.load(Acquire), polls()), (2, 3));
    }
}
