use super::*;

/// `<scheme> hello` gets a challenge, and `<scheme> <user>` then logs that connection in. It answers
/// before it reads a body.
pub async fn login_app(name: &'static str) -> App {
    App::raw(move |mut stream| async move {
        let (mut is_challenged, mut user) = (false, None);
        loop {
            let head = read_head(&mut stream).await;
            let value = |name| head.lines().find_map(|line| line.strip_prefix(name));
            match value("authorization: ").and_then(|value| value.trim().split_once(' ')) {
                _ if head.is_empty() => return,
                Some(("Bearer", _)) | None => {}
                Some((_, "hello")) => (is_challenged, user) = (true, None),
                Some((_, given)) => user = is_challenged.then(|| given.to_owned()),
            }
            if head.contains("/slow") {
                sleep(ms(200)).await;
            }
            let status =
                if head.contains("/broken") { 500 } else { user.as_ref().map_or(401, |_| 200) };
            let body = format!("{} at {name}", user.as_deref().unwrap_or("nobody"));
            let response =
                format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            stream.write_all(response.as_bytes()).await.unwrap();
            if head.contains("/last") {
                // As an idle timeout does: later, and without `Connection: close`.
                return sleep(ms(100)).await;
            }
            let length = value("content-length: ").map_or(0, |length| length.parse().unwrap());
            let _ = stream.read_exact(&mut vec![0; length]).await;
        }
    })
    .await
}

pub async fn ask(stream: &mut TcpStream, path: &str, credentials: &str) -> String {
    let header = if credentials.is_empty() {
        String::new()
    } else {
        format!("authorization: {credentials}\r\n")
    };
    stream.write_all(format!("GET {path} HTTP/1.1\r\n{header}\r\n").as_bytes()).await.unwrap();
    read_response(stream).await.1
}

/// The connection, and who it is where.
pub async fn log_in(
    sidecar: &Process,
    path: &str,
    scheme: &str,
    user: &str,
) -> (TcpStream, String) {
    let mut stream = raw(sidecar.proxy(), "").await;
    assert!(ask(&mut stream, path, &format!("{scheme} hello")).await.starts_with("nobody"));
    let who = ask(&mut stream, path, &format!("{scheme} {user}")).await;
    assert!(who.starts_with(user), "{who}");
    (stream, who)
}
