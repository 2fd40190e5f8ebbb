use super::*;

/// A pod of `orders`, with one container or a list of them.
pub fn pod(containers: Value, annotations: Value, spec: Value) -> Value {
    let mut pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "p", "labels": {"app": "orders"}, "annotations": annotations},
        "spec": spec,
    });
    pod["spec"]["containers"] =
        if containers.is_array() { containers } else { json!([containers]) };
    pod
}

/// The exit code, output and errors of `outrigger inject`.
pub async fn inject(containers: Value, annotations: Value, spec: Value) -> (i32, String, String) {
    inject_text(&pod(containers, annotations, spec).to_string()).await
}

pub async fn inject_text(text: &str) -> (i32, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    finished(outrigger(&format!("inject -f {}", file.path().display()))).await
}

/// With single spaces and no quotes, so that a test can match across lines.
pub fn flat(yaml: &str) -> String {
    yaml.replace('"', "").split_whitespace().collect::<Vec<_>>().join(" ")
}
