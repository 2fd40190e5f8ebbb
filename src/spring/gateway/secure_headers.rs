//! The response headers of the filter `SecureHeaders`.

use serde_json::Value;

use super::{definition::Definition, settings::Gateway};

const CONTENT_SECURITY: &str = "default-src 'self' https:; font-src 'self' https: data:; \
    img-src 'self' https: data:; object-src 'none'; script-src https:; \
    style-src 'self' https: 'unsafe-inline'";

/// Each header, its key under `filter.secure-headers`, and its value without that key.
const USUAL: [(&str, &str, &str); 8] = [
    ("x-xss-protection", "xss-protection-header", "1 ; mode=block"),
    ("strict-transport-security", "strict-transport-security", "max-age=631138519"),
    ("x-frame-options", "frame-options", "DENY"),
    ("x-content-type-options", "content-type-options", "nosniff"),
    ("referrer-policy", "referrer-policy", "no-referrer"),
    ("content-security-policy", "content-security-policy", CONTENT_SECURITY),
    ("x-download-options", "download-options", "noopen"),
    ("x-permitted-cross-domain-policies", "permitted-cross-domain-policies", "none"),
];

/// This one is sent only where `enable` lists it.
const PERMISSIONS: &str = "permissions-policy";
/// What it forbids, unless a key gives its value.
const FEATURES: &str = "accelerometer ambient-light-sensor autoplay battery camera \
    cross-origin-isolated display-capture document-domain encrypted-media \
    execution-while-not-rendered execution-while-out-of-viewport fullscreen geolocation gyroscope \
    keyboard-map magnetometer microphone midi navigation-override payment picture-in-picture \
    publickey-credentials-get screen-wake-lock sync-xhr usb web-share xr-spatial-tracking";

pub fn of(gateway: &Gateway<'_>, one: &Definition) -> Value {
    let shared = gateway.at("filter.secure-headers");
    shared.agrees("enabled", "true");
    // A filter with any of these arguments uses neither of the shared lists.
    let has_own = ["enable", "disable", PERMISSIONS].iter().any(|name| !one.named(name).is_empty());
    let lists = |key, header: &str| {
        let shared = shared.list(key).map(|found| found.value).unwrap_or_default();
        let names =
            if has_own { one.items(key) } else { shared.iter().map(String::as_str).collect() };
        names.iter().any(|name| name.eq_ignore_ascii_case(header))
    };
    let forbidden: Vec<_> = FEATURES.split(' ').map(|feature| format!("{feature}=()")).collect();
    let forbidden = forbidden.join(", ");
    let permissions =
        lists("enable", PERMISSIONS).then_some((PERMISSIONS, PERMISSIONS, &*forbidden));
    let headers = USUAL.into_iter().chain(permissions).map(|(header, key, usual)| {
        let own = one
            .named(PERMISSIONS)
            .first()
            .filter(|_| key == PERMISSIONS)
            .map(|own| (*own).to_owned());
        (header, own.or(shared.text(key).map(|found| found.value)).unwrap_or(usual.into()))
    });
    headers.filter(|(header, _)| !lists("disable", header)).collect()
}
