//! Holding the guard against hyper itself, for tests and fuzzing.

use std::{cell::RefCell, pin::pin};

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;

use super::{
    framing::{Switch, may_switch},
    guard::Guard,
    malformed::Malformed,
    request_head::HTTP2_PREFACE,
};
use crate::{
    drip::{Drip, read_all},
    net::{Peekable, head},
    proxy::io::poll_once,
};

/// The targets and bodies that hyper reads when `bytes` come `step` at a time, and the refusal that
/// ends them. It panics if hyper refuses a head itself.
fn read(bytes: &[u8], step: usize) -> (Vec<(String, Vec<u8>)>, Option<Malformed>) {
    let (switch, seen) = (Switch::default(), RefCell::new((Vec::new(), None)));
    let guard = Guard::new(Peekable::new(Drip(bytes, step)), switch.clone(), None);
    let service = service_fn(async |request: Request<Incoming>| {
        let (target, is_switch) = (request.uri().to_string(), may_switch(&request));
        if let Some(malformed) = Malformed::from_request(&request) {
            seen.borrow_mut().1.get_or_insert(malformed);
        } else {
            let body = request.into_body().collect().await?.to_bytes();
            seen.borrow_mut().0.push((target, body.into()));
        }
        if is_switch {
            switch.decide(false);
        }
        hyper::Result::Ok(Response::builder().status(404).body(String::new()).unwrap_or_default())
    });
    let mut builder = Builder::new();
    builder.half_close(true).max_buf_size(head::MAX_HEAD_BYTES).max_headers(head::MAX_HEADERS);
    let io = TokioIo::new(tokio::io::join(guard, tokio::io::sink()));
    let mut connection = pin!(builder.serve_connection(io, service));
    let mut polls = (0..bytes.len() * 2 + 8).map(|_| poll_once(&mut connection));
    match polls.find(|polled| polled.is_ready()) {
        Some(std::task::Poll::Ready(ended)) => {
            assert!(!ended.as_ref().is_err_and(hyper::Error::is_parse), "{ended:?}")
        }
        _ => panic!("the connection hangs"),
    }
    seen.take()
}

/// However the bytes are split, hyper must read the same requests, or the same HTTP/2 frames.
pub fn check_guard(bytes: &[u8]) {
    let frames = [HTTP2_PREFACE, bytes].concat();
    let [split, whole] = [3, usize::MAX].map(|step| {
        read_all(Guard::new(Peekable::new(Drip(&frames, step)), Switch::default(), None))
    });
    assert_eq!(split, whole);
    if !bytes.trim_ascii_start().starts_with(HTTP2_PREFACE) {
        let whole = read(bytes, usize::MAX).0;
        [1, 7].into_iter().for_each(|step| assert_eq!(read(bytes, step).0, whole));
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select};

    use super::*;
    use crate::testing::seeded;

    const TARGETS: [(&[u8], &str); 6] = [
        (b"/plain?a=%22", "/plain?a=%22"),
        (br#"/s?filter={"a":1}"#, "/s?filter={%22a%22:1}"),
        (br#"/"<`>?`<>"#, r#"/"%3C%60%3E?`%3C%3E"#),
        (b"/caf\xc3\xa9?caf\xe9", "/café?caf%E9"),
        (b"http://h/>", "http://h/%3E"),
        (b"*", "*"),
    ];
    const BODIES: [&str; 4] =
        ["", "x", "GET /<\"> HTTP/1.1\r\n\r\n", "0\r\n\r\n\r\nGET /> HTTP/1.1\n\n"];

    fn request(target: &[u8], body: &str, form: u8) -> Vec<u8> {
        let length = body.len();
        let rest = match form {
            0 => format!("Content-Length: {length}\r\n\r\n{body}"),
            1 => format!("Upgrade: h2c\ncontent-length: 0{length}\n\n{body}\r\n"),
            2 => format!("{}Content-Length: {length}\r\n\r\n{body}", "a: b\r\n".repeat(120)),
            _ if body.is_empty() => "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
            _ => format!(
                "Transfer-Encoding: Chunked\r\n\r\n{length:X} ;e=1\r\n{body}\r\n00\r\nT: 1\r\n\r\n"
            ),
        };
        [b"POST ", target, b" HTTP/1.1\r\n", rest.as_bytes()].concat()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn every_target_is_mended_and_no_body_is_touched(
            requests in vec((select(&TARGETS), select(&BODIES), 0..4_u8), 1..6),
            step in prop_oneof![1..40_usize, Just(usize::MAX)],
        ) {
            let sent = requests.iter().flat_map(|((target, _), body, form)| request(target, body, *form));
            let expected = requests.iter().map(|((_, target), body, _)| (target.to_string(), body.as_bytes().into()));
            prop_assert_eq!(read(&sent.collect::<Vec<_>>(), step), (expected.collect(), None));
        }

        #[test]
        fn hyper_takes_whatever_is_let_through_of_damaged_requests(
            (target, body, form) in (select(&TARGETS), select(&BODIES), select(&[0, 1, 3])),
            damage in vec((any::<usize>(), select(b" \t\r\n\0:,+-0#%[\xff")), 1..3),
        ) {
            let mut sent = request(target.0, body, form).repeat(2);
            for (at, byte) in damage {
                sent.insert(at % sent.len(), byte);
            }
            check_guard(&sent);
        }
    }
}
