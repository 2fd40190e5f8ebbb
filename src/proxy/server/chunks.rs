//! Finding the end of a chunked body. hyper checks its form, and ends the connection if that is wrong.

#[derive(Clone, Copy, Debug)]
pub enum Chunks {
    Size(u64),
    /// The rest of the size's line.
    Extension(u64),
    /// With the line end that follows it.
    Data(u64),
    Trailers {
        is_line_empty: bool,
    },
}

impl Chunks {
    pub const START: Self = Self::Size(0);

    /// How many of `bytes` are the body's, if it ends within them.
    pub fn end_in(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let mut step = 1;
            *self = match (*self, byte) {
                (Self::Size(0) | Self::Extension(0), b'\n') => {
                    Self::Trailers { is_line_empty: true }
                }
                (Self::Size(size) | Self::Extension(size), b'\n') => {
                    Self::Data(size.saturating_add(2))
                }
                (Self::Size(size), _) if let Some(digit) = char::from(byte).to_digit(16) => {
                    Self::Size(size.saturating_mul(16).saturating_add(digit.into()))
                }
                (Self::Size(size) | Self::Extension(size), _) => Self::Extension(size),
                (Self::Data(left), _) => {
                    step = left.min((bytes.len() - at) as u64);
                    if step == left { Self::START } else { Self::Data(left - step) }
                }
                (Self::Trailers { is_line_empty: true }, b'\n') => return Some(at + 1),
                (trailers, b'\r') => trailers,
                (_, byte) => Self::Trailers { is_line_empty: byte == b'\n' },
            };
            at += step as usize;
        }
        None
    }
}
