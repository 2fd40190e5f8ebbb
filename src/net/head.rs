//! The bounds of an HTTP/1 head, be it a request's or a response's.

pub const MAX_HEAD_BYTES: usize = 128 << 10;
/// hyper reserves space for this many each time that it reads a head.
pub const MAX_HEADERS: usize = 2000;

/// The length of the head that `bytes` begin with, if it is whole. It does not end before `from`.
pub fn end(bytes: &[u8], from: usize) -> Option<usize> {
    (from + 1..=bytes.len())
        .find(|end| matches!(bytes[..*end], [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n']))
}
