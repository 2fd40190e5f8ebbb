//! Starting tasks. tokio compiles all of a task's machinery twice for each type of future, so the
//! futures are boxed first, and share it.

use std::pin::Pin;

use tokio::task::JoinHandle;

pub fn spawn<T: Send + 'static>(task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(Box::pin(task) as Pin<Box<dyn Future<Output = T> + Send>>)
}

pub fn spawn_local<T: 'static>(task: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    tokio::task::spawn_local(Box::pin(task) as Pin<Box<dyn Future<Output = T>>>)
}
