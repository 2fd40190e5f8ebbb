//! `/tap`: calls as lines of JSON, for as long as the listener stays.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{StatusCode, header::CONTENT_TYPE};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::problem;
use crate::{observe::TapFilter, task::spawn};

/// An empty line after this much silence finds a listener that is gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

type NextCall<'a> = std::pin::Pin<Box<dyn Future<Output = Option<Value>> + Send + 'a>>;

/// `open` gives the tap, unless there are too many, and `next` its next call.
pub fn respond<T: Send + 'static>(
    query: Option<&str>,
    open: impl FnOnce(TapFilter) -> Option<T>,
    next: fn(&mut T) -> NextCall<'_>,
) -> Response {
    let mut tap = match TapFilter::parse(query.unwrap_or_default()).map(open) {
        Ok(Some(tap)) => tap,
        Ok(None) => {
            return problem(
                StatusCode::SERVICE_UNAVAILABLE,
                json!({"title": "overloaded", "detail": "too many taps are open"}),
            );
        }
        Err(detail) => {
            return problem(
                StatusCode::BAD_REQUEST,
                json!({"title": "bad_request", "detail": detail}),
            );
        }
    };
    let (lines, body) = mpsc::channel::<Result<String, Infallible>>(1);
    spawn(async move {
        let mut line = "\n".to_owned();
        while lines.send(Ok(line)).await.is_ok() {
            line = tokio::select! {
                Some(call) = next(&mut tap) => format!("{call}\n"),
                () = tokio::time::sleep(KEEP_ALIVE) => "\n".into(),
                () = lines.closed() => return,
            };
        }
    });
    ([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(ReceiverStream::new(body)))
        .into_response()
}
