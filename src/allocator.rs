//! Memory for the whole process.

#![expect(unsafe_code, reason = "an allocator has no safe form")]

use std::{
    alloc::{GlobalAlloc, Layout},
    time::Duration,
};

use libmimalloc_sys as mi;

const INTERVAL: Duration = Duration::from_secs(5);
/// Every block has it, as with any `malloc`.
const PLAIN_ALIGNMENT: usize = align_of::<usize>();

#[global_allocator]
static ALLOCATOR: Mimalloc = Mimalloc;

/// A request makes many small allocations on one thread, which is what mimalloc is built for. The
/// `mimalloc` crate asks for an alignment each time, which takes a slow path for blocks over 1 KiB.
struct Mimalloc;

// SAFETY: each call gives null or a block of that size and alignment, and any thread may free it.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match layout.align() {
            ..=PLAIN_ALIGNMENT => unsafe { mi::mi_malloc(layout.size()).cast() },
            alignment => unsafe { mi::mi_malloc_aligned(layout.size(), alignment).cast() },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }
}

/// Returns what this thread has freed to the system. mimalloc does so only later, as it allocates,
/// and meanwhile takes new memory for blocks of other sizes.
pub fn give_back() {
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe { mi::mi_collect(true) }
}

/// Without it, an idle sidecar kept all of the 124 MiB that 9,000 closed connections had used.
pub async fn keep_giving_back() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        give_back();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_of_any_size_has_its_alignment_and_keeps_it_as_it_grows() {
        for alignment in (0..13).map(|bits| 1 << bits) {
            for size in (1..100).chain([1000, 1025, 8192, 64_000, 1 << 20]) {
                let layout = Layout::from_size_align(size, alignment).unwrap();
                let grown = Layout::from_size_align(size * 3, alignment).unwrap();
                // SAFETY: each block is used within its size, and freed once with its layout.
                unsafe {
                    let blocks = [(); 3].map(|()| ALLOCATOR.alloc(layout));
                    for block in blocks {
                        assert!(!block.is_null() && block.addr().is_multiple_of(alignment));
                        block.add(size - 1).write(7);
                        let block = ALLOCATOR.realloc(block, layout, grown.size());
                        assert!(
                            block.addr().is_multiple_of(alignment) && *block.add(size - 1) == 7
                        );
                        ALLOCATOR.dealloc(block, grown);
                    }
                }
            }
        }
    }
}
