//! Compiles `proto/` with protox, so that the build needs no `protoc`, and lays out the binary.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut descriptors =
        protox::compile(["outrigger/v1/rules.proto", "outrigger/v1/state.proto"], ["proto"])?;
    tonic_prost_build::configure()
        .btree_map(".")
        .bytes(".outrigger.v1.RulesUpdate.rules")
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
    if takes_layout() {
        println!("cargo:rerun-if-changed=hot.ld");
        println!("cargo:rustc-link-arg-bins=-T{}/hot.ld", env::var("CARGO_MANIFEST_DIR")?);
    }
    Ok(())
}

/// `hot.ld` saves a quarter of a sidecar's memory. LLD and GNU ld can read it, but mold and gold
/// cannot, so it is left out for any linker that was chosen by hand.
fn takes_layout() -> bool {
    let is = |name, wanted| env::var(name).is_ok_and(|value| value == wanted);
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let is_chosen = env::var_os("RUSTC_LINKER").is_some()
        || flags.contains("link")
        || flags.contains("fuzzing");
    is("PROFILE", "release") && is("CARGO_CFG_TARGET_OS", "linux") && !is_chosen
}
