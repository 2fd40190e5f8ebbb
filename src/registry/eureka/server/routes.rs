//! The embedded registry's answers to Eureka's REST operations.

use std::time::Instant;

use axum::{
    Router,
    extract::State,
    response::{IntoResponse, Response},
};
use http::StatusCode;

use super::{
    EmbeddedRegistry,
    operation::{self, Change, Operation},
    store::Refusal,
};

impl EmbeddedRegistry {
    pub fn routes(&self) -> Router {
        operation::routes(handle, self.clone())
    }
}

async fn handle(State(registry): State<EmbeddedRegistry>, operation: Operation) -> Response {
    let (mut store, now) = (registry.0.store.lock(), Instant::now());
    match operation {
        Operation::List(wanted) => registry.0.listings.lock().answer(wanted, &store, now),
        Operation::Find(query, format) => query.answer(&store, format, str::eq),
        Operation::Identify => registry.id().into_response(),
        Operation::Register(record) => {
            store.register(*record, now).map(|()| StatusCode::NO_CONTENT).into_response()
        }
        Operation::Change(key, _) if store.get(&key).is_none() => Refusal::NotFound.into_response(),
        Operation::Change(_, Err(rejection)) => rejection.into_response(),
        Operation::Change(key, Ok(change)) => match change {
            Change::Renew(dirty) => store.renew(&key, dirty, now),
            Change::Cancel => store.cancel(&key, now),
            Change::MergeMetadata(pairs) => store.merge_metadata(&key, pairs, now),
            Change::SetOverride(status) => store.set_override(&key, status, now),
            Change::ClearOverride(status) => store.clear_override(&key, status, now),
        }
        .into_response(),
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound => StatusCode::NOT_FOUND.into_response(),
            Self::TooLarge(cause) => (StatusCode::PAYLOAD_TOO_LARGE, cause).into_response(),
        }
    }
}
