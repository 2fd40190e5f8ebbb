//! Trace context in a request's headers: W3C's, or B3 in one header or several.

use http::{HeaderMap, HeaderName, HeaderValue};

static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
static B3: HeaderName = HeaderName::from_static("b3");
static B3_TRACE: HeaderName = HeaderName::from_static("x-b3-traceid");
static B3_SPAN: HeaderName = HeaderName::from_static("x-b3-spanid");
static B3_PARENT: HeaderName = HeaderName::from_static("x-b3-parentspanid");
static B3_SAMPLED: HeaderName = HeaderName::from_static("x-b3-sampled");
static B3_FLAGS: HeaderName = HeaderName::from_static("x-b3-flags");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceContext {
    pub trace: u128,
    /// 0 if the caller named only its trace.
    pub span: u64,
    pub parent: Option<u64>,
}

fn field<'a>(headers: &'a HeaderMap, name: &HeaderName, position: usize) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()?.trim().split('-').nth(position)
}

fn id(text: Option<&str>) -> Option<u128> {
    let text = text.filter(|text| matches!(text.len(), 16 | 32))?;
    u128::from_str_radix(text, 16).ok().filter(|id| *id != 0)
}

/// Only the low 64 bits, which is all that some B3 tracers keep.
pub fn trace_id(headers: &HeaderMap) -> Option<u64> {
    TraceContext::of(headers).map(|context| context.trace as u64)
}

/// Puts a call that is in no trace into a new one. B3 can leave it to the next tracer whether that is
/// sampled, which W3C's header cannot.
pub fn ensure_trace(headers: &mut HeaderMap) {
    if TraceContext::of(headers).is_none() && !headers.contains_key(&B3) {
        let root = TraceContext::root();
        let value = format!("{}-{:016x}", root.trace_hex(), root.span).try_into();
        headers.extend(value.ok().map(|value: HeaderValue| (B3.clone(), value)));
    }
}

/// Whether the caller's tracer wants spans of this call; `None` if it has not decided.
pub fn is_sampled(headers: &HeaderMap) -> Option<bool> {
    let w3c = field(headers, &TRACEPARENT, 3).and_then(|flags| u8::from_str_radix(flags, 16).ok());
    let b3 = || {
        let places = [(&B3, 2), (&B3, 0), (&B3_FLAGS, 0), (&B3_SAMPLED, 0)];
        places.into_iter().find_map(|(name, position)| match field(headers, name, position)? {
            "1" | "d" | "true" => Some(true),
            "0" | "false" if *name != B3_FLAGS => Some(false),
            _ => None,
        })
    };
    w3c.map(|flags| flags & 1 == 1).or_else(b3)
}

impl TraceContext {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let styles = [
            ((&TRACEPARENT, 1), (&TRACEPARENT, 2)),
            ((&B3, 0), (&B3, 1)),
            ((&B3_TRACE, 0), (&B3_SPAN, 0)),
        ];
        styles.into_iter().find_map(|(trace, span)| {
            let trace = id(field(headers, trace.0, trace.1))?;
            let span = id(field(headers, span.0, span.1)).and_then(|span| span.try_into().ok());
            Some(Self { trace, span: span.unwrap_or(0), parent: None })
        })
    }

    pub fn root() -> Self {
        Self { trace: fastrand::u128(1..), span: fastrand::u64(1..), parent: None }
    }

    pub fn child(&self) -> Self {
        Self {
            trace: self.trace,
            span: fastrand::u64(1..),
            parent: Some(self.span).filter(|span| *span != 0),
        }
    }

    /// As B3 has it: 16 digits if it fits.
    pub fn trace_hex(&self) -> String {
        format!("{:01$x}", self.trace, if self.trace >> 64 == 0 { 16 } else { 32 })
    }

    /// Makes this sampled span the parent, in each style that the headers have; in W3C's and B3's
    /// single header if they have none.
    pub fn write(&self, headers: &mut HeaderMap) {
        let has = [&TRACEPARENT, &B3, &B3_TRACE].map(|name| headers.contains_key(name));
        let [w3c, single, several] = if has.contains(&true) { has } else { [true, true, false] };
        let (trace, span) = (self.trace_hex(), format!("{:016x}", self.span));
        for (name, value, is_wanted) in [
            (&TRACEPARENT, format!("00-{trace:0>32}-{span}-01"), w3c),
            (&B3, format!("{trace}-{span}-1"), single),
            (&B3_TRACE, trace, several),
            (&B3_SPAN, span, several),
            (&B3_PARENT, format!("{:016x}", self.parent.unwrap_or_default()), several),
            (&B3_SAMPLED, "1".into(), several),
        ] {
            if let (true, Ok(value)) = (is_wanted, value.try_into()) {
                headers.insert(name, value);
            }
        }
    }
}
