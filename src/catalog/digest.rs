//! Digests for keys.

use std::{
    hash::{BuildHasher, Hash},
    sync::LazyLock,
};

/// Seeded for each process, so that nobody can arrange for two values to have one digest.
pub(super) fn digest(value: impl Hash) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    SEED.hash_one(value)
}
