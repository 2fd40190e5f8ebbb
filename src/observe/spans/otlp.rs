//! Spans in OpenTelemetry's protocol.

use opentelemetry_proto::tonic::{
    collector::trace::v1::{ExportTraceServiceRequest, trace_service_client::TraceServiceClient},
    common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value},
    resource::v1::Resource,
    trace::v1::{self as wire, span::SpanKind, status::StatusCode},
};
use serde_json::{Value, json};
use tonic::metadata::MetadataMap;

use super::{Exporter, Kind, PATIENCE, Span};
use crate::{model::cause_of, net};

pub fn request(service: &str, spans: Vec<Span>) -> ExportTraceServiceRequest {
    let scope = InstrumentationScope {
        name: "outrigger".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    };
    let spans = spans.into_iter().map(encode).collect();
    let all = wire::ResourceSpans {
        resource: Some(Resource {
            attributes: attributes(&json!({"service.name": service})),
            ..Default::default()
        }),
        scope_spans: vec![wire::ScopeSpans { scope: Some(scope), spans, ..Default::default() }],
        ..Default::default()
    };
    ExportTraceServiceRequest { resource_spans: vec![all] }
}

pub async fn send_by_grpc(exporter: &Exporter, spans: Vec<Span>) -> Result<(), String> {
    let (dial, mut headers) = (&exporter.url.dial, exporter.headers.clone());
    headers.extend(
        exporter.url.authorization.clone().map(|login| (http::header::AUTHORIZATION, login)),
    );
    let request = tonic::Request::from_parts(
        MetadataMap::from_headers(headers),
        Default::default(),
        request(&(exporter.service)(), spans),
    );
    let exchange = async {
        let channel = net::grpc_channel(dial, &dial.address, PATIENCE)
            .await
            .map_err(|error| cause_of(&error))?;
        let sent = TraceServiceClient::new(channel).export(request).await;
        sent.map(drop).map_err(|status| format!("{:?}: {}", status.code(), status.message()))
    };
    tokio::time::timeout(PATIENCE * 2, exchange).await.map_err(|_| "it does not answer")?
}

fn encode(span: Span) -> wire::Span {
    let kind = match span.kind {
        Kind::Internal => SpanKind::Internal,
        Kind::Client => SpanKind::Client,
        Kind::Server => SpanKind::Server,
    };
    wire::Span {
        trace_id: span.context.trace.to_be_bytes().into(),
        span_id: span.context.span.to_be_bytes().into(),
        parent_span_id: span.context.parent.into_iter().flat_map(u64::to_be_bytes).collect(),
        name: span.name,
        kind: kind.into(),
        start_time_unix_nano: span.start.as_nanos() as u64,
        end_time_unix_nano: (span.start + span.duration).as_nanos() as u64,
        attributes: attributes(&span.attributes),
        status: span.error.map(|message| wire::Status { message, code: StatusCode::Error.into() }),
        ..Default::default()
    }
}

fn attributes(object: &Value) -> Vec<KeyValue> {
    let pair = |(key, value): (&String, &Value)| {
        let text = || Some(any_value::Value::StringValue(value.as_str()?.into()));
        let value = value.as_i64().map(any_value::Value::IntValue).or_else(text)?;
        Some(KeyValue {
            key: key.clone(),
            value: Some(AnyValue { value: Some(value) }),
            ..Default::default()
        })
    };
    object.as_object().into_iter().flatten().filter_map(pair).collect()
}
