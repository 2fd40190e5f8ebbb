//! Fuzzes the reader that `PARSER` names. One binary serves them all, as each takes long to link.

#![no_main]

use std::sync::LazyLock;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("PARSER").unwrap_or_default();
    let found = outrigger::fuzz::PARSERS.iter().find(|(known, _)| *known == name);
    found.expect("PARSER must name a directory in fuzz/seeds").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));
