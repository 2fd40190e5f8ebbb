use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;

use super::*;

const CALLERS: usize = 4;
/// Bounds a load whose test forgets it.
const MAX_CALLS: usize = 500_000;

/// GETs and POSTs on kept connections, until it is dropped.
pub struct Load {
    succeeded: Arc<AtomicUsize>,
    failures: Shared<Vec<String>>,
    _callers: JoinSet<()>,
}

impl Load {
    pub fn on(sidecar: &Process, path: &'static str) -> Self {
        Self::at(sidecar.proxy(), path)
    }

    pub fn at(proxy: SocketAddr, path: &'static str) -> Self {
        let (succeeded, failures) = (Arc::new(AtomicUsize::new(0)), Shared::<Vec<_>>::default());
        let mut callers = JoinSet::new();
        for _ in 0..CALLERS {
            let (succeeded, failures) = (Arc::clone(&succeeded), failures.clone());
            callers.spawn(async move {
                let io = TokioIo::new(TcpStream::connect(proxy).await.unwrap());
                let (mut sender, connection) = http1::handshake(io).await.unwrap();
                tokio::spawn(connection);
                for (method, body) in
                    [("GET", ""), ("POST", "body")].into_iter().cycle().take(MAX_CALLS)
                {
                    let request =
                        http::Request::builder().method(method).uri(path).body(full(body));
                    let exchange = async {
                        sender.ready().await?;
                        let response = sender.send_request(request.unwrap()).await?;
                        Ok::<_, hyper::Error>((
                            response.status(),
                            response.collect().await?.to_bytes(),
                        ))
                    };
                    match exchange.await {
                        Ok((status, _)) if status == 200 => drop(succeeded.fetch_add(1, SeqCst)),
                        other => {
                            return failures.with(|all| all.push(format!("{method}: {other:?}")));
                        }
                    }
                    sleep(ms(1)).await;
                }
            });
        }
        Self { succeeded, failures, _callers: callers }
    }

    /// Waits for so many more calls, and asserts that none has failed since the start.
    pub async fn carries_on(&self, calls: usize) {
        let wanted = self.succeeded.load(SeqCst) + calls;
        eventually!(self.succeeded.load(SeqCst) >= wanted || !self.failures.get().is_empty());
        assert_eq!(self.failures.get(), [""; 0]);
    }
}
