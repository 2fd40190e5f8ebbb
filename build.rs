//! Compiles `proto/` with protox, so that the build needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

/// Large sections that few services have. Inline, they would take most of the memory of large rules.
const BOXED: [&str; 21] = [
    "Service.hash",
    "Service.health_check",
    "Service.retry",
    "Service.circuit_breaker",
    "Service.outlier",
    "Service.limits",
    "Service.rate_limit",
    "Service.fallback",
    "Service.tls",
    "Service.rewrite",
    "Service.request_headers",
    "Service.response_headers",
    "Service.cors",
    "Service.gzip",
    "Service.mirror",
    "Service.fault",
    "Service.mtls",
    "Route.match",
    "Route.split_by",
    "Route.policy",
    "Share.policy",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut descriptors =
        protox::compile(["outrigger/v1/rules.proto", "outrigger/v1/state.proto"], ["proto"])?;
    let config =
        tonic_prost_build::configure().btree_map(".").bytes(".outrigger.v1.RulesUpdate.rules");
    BOXED
        .iter()
        .fold(config, |config, field| config.boxed(format!(".outrigger.v1.{field}")))
        .compile_fds(descriptors.clone())?;

    let (out, mut commented) = (PathBuf::from(env::var("OUT_DIR")?), descriptors.clone());
    for info in commented.file.iter_mut().filter_map(|file| file.source_code_info.as_mut()) {
        info.location.retain(|location| location.leading_comments.is_some());
    }
    fs::write(out.join("commented.bin"), commented.encode_to_vec())?;

    // The rules reader walks these at run time, and has no use for their comments.
    for file in &mut descriptors.file {
        file.source_code_info = None;
    }
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    Ok(())
}
