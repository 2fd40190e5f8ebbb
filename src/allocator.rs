//! Memory for the whole process.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(5);

/// A request makes many small allocations on one thread, which is what mimalloc is built for.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Returns what this thread has freed to the system. mimalloc does so only later, as it allocates,
/// and meanwhile takes new memory for blocks of other sizes.
#[expect(unsafe_code, reason = "the crate has no safe form of this call")]
pub fn give_back() {
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Without it, an idle sidecar kept all of the 124 MiB that 9,000 closed connections had used.
pub async fn keep_giving_back() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        give_back();
    }
}
