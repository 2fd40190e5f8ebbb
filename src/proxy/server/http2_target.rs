//! Escaping a target in HTTP/2, where h2 would reset its stream.
//!
//! Only a `:path` that stays out of HPACK's table can change its length, or the two ends' tables
//! would differ. curl, which uses nghttp2, sends it so.

use std::ops::Range;

use httlib_huffman::{DecoderSpeed, decode};

use super::request_head::escape_target;

const FRAME_HEADER: usize = 9;
/// The least that HTTP/2 allows, and what hyper asks for.
const MAX_PAYLOAD: usize = 16 << 10;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

pub enum Frame {
    Unfinished,
    /// With its length, which may be more than has come.
    Sound(usize),
    /// With the length that it had.
    Mended(usize, Vec<u8>),
}

/// The frame that `bytes` begin with. Whatever is wrong with it otherwise is left for h2 to find.
pub fn frame(bytes: &[u8]) -> Frame {
    let Some(&[high, middle, low, kind, ..]) = bytes.first_chunk::<FRAME_HEADER>() else {
        return Frame::Unfinished;
    };
    let payload = u32::from_be_bytes([0, high, middle, low]) as usize;
    let length = FRAME_HEADER + payload;
    match bytes.get(..length) {
        _ if kind != HEADERS || payload > MAX_PAYLOAD => Frame::Sound(length),
        Some(whole) => mend(whole).map_or(Frame::Sound(length), |own| Frame::Mended(length, own)),
        None => Frame::Unfinished,
    }
}

fn mend(frame: &[u8]) -> Option<Vec<u8>> {
    let has = |flag: u8| usize::from(frame[4] & flag != 0);
    let padding = usize::from(*frame.get(FRAME_HEADER)?) * has(PADDED);
    let block = frame.get(..frame.len().checked_sub(padding)?)?;
    let (start, value) = find_path(block, FRAME_HEADER + has(PADDED) + 5 * has(PRIORITY))?;
    let (sent, mut decoded) = (&block[value.clone()], Vec::new());
    let target = match block[start] & 0x80 {
        0 => sent,
        _ if !has_long_code(sent) => return None,
        _ => decode(sent, &mut decoded, DecoderSpeed::FourBits).map(|()| &decoded).ok()?,
    };
    let escaped = Some(escape_target(target)).filter(|escaped| escaped != target)?;

    let mut mended = frame[..start].to_vec();
    push_length(&mut mended, escaped.len());
    mended.extend(escaped.iter().chain(&frame[value.end..]));
    // Padding belongs at the end of the first frame, so a padded one cannot be split.
    (has(PADDED) == 0 || mended.len() <= FRAME_HEADER + MAX_PAYLOAD).then(|| split(&mended))
}

/// Gives a HEADERS frame its new length, and moves what is too much into CONTINUATION frames.
fn split(frame: &[u8]) -> Vec<u8> {
    let (mut frames, mut parts) =
        (Vec::new(), frame[FRAME_HEADER..].chunks(MAX_PAYLOAD).peekable());
    while let Some(part) = parts.next() {
        let (kind, flags) = if frames.is_empty() {
            (HEADERS, frame[4])
        } else {
            (CONTINUATION, frame[4] & END_HEADERS)
        };
        frames.extend(&(part.len() as u32).to_be_bytes()[1..]);
        frames.extend([kind, if parts.peek().is_some() { flags & !END_HEADERS } else { flags }]);
        frames.extend(frame[5..FRAME_HEADER].iter().chain(part));
    }
    frames
}

/// The Huffman code of each byte that needs an escape has seven ones and then a zero. Padding has no zero.
fn has_long_code(coded: &[u8]) -> bool {
    coded
        .array_windows()
        .map(|pair| u16::from_be_bytes(*pair))
        .any(|bits| (0..=8).any(|shift| bits >> shift & 0xff == 0xfe))
}

/// Where the value of an unindexed `:path` begins, and its bytes without their length (RFC 7541, section 6).
fn find_path(block: &[u8], mut at: usize) -> Option<(usize, Range<usize>)> {
    loop {
        let prefix = 7 - block.get(at)?.leading_zeros().min(3);
        let index = integer(block, &mut at, prefix)?;
        // The others are a field from the table, and a change of the table's size.
        if matches!(prefix, 4 | 6) {
            if index == 0 {
                string(block, &mut at)?;
            }
            let (start, value) = (at, string(block, &mut at)?);
            if prefix == 4 && matches!(index, 4 | 5) {
                return Some((start, value));
            }
        }
    }
}

fn string(block: &[u8], at: &mut usize) -> Option<Range<usize>> {
    let length = integer(block, at, 7)?;
    *at += length;
    (*at <= block.len()).then_some(*at - length..*at)
}

fn integer(block: &[u8], at: &mut usize, prefix: u32) -> Option<usize> {
    let mut next = || block.get(*at).map(|byte| usize::from(*byte)).inspect(|_| *at += 1);
    let full = (1 << prefix) - 1;
    let mut value = next()? & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = next()?;
        value += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn push_length(bytes: &mut Vec<u8>, length: usize) {
    bytes.push(length.min(0x7f) as u8);
    let mut rest = length.checked_sub(0x7f);
    while let Some(own) = rest {
        rest = Some(own >> 7).filter(|more| *more > 0);
        bytes.push(own as u8 & 0x7f | u8::from(rest.is_some()) << 7);
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::testing::seeded;

    fn headers(flags: u8, form: u8, target: &[u8], is_coded: bool) -> Vec<u8> {
        let mut value = Vec::new();
        match is_coded {
            true => httlib_huffman::encode(target, &mut value).unwrap(),
            false => value.extend(target),
        }
        let mut payload = [
            &[2][..usize::from(flags & PADDED != 0)],
            &[0x44; 5][..5 * usize::from(flags & PRIORITY != 0)],
        ]
        .concat();
        payload.extend(b"\x3f\xe1\x1f\x82\x41\x01<\x00\x01a\x01>".iter().chain([&form]));
        let start = payload.len();
        push_length(&mut payload, value.len());
        payload[start] |= u8::from(is_coded) << 7;
        payload.extend(value.iter().chain(b"\x86\0\0"));
        [&(payload.len() as u32).to_be_bytes()[1..], &[HEADERS, flags, 0, 0, 0, 1], &payload]
            .concat()
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn only_an_unindexed_path_that_needs_it_changes(
            (before, odd, after) in ("/[a-z?]{0,300}", any::<u8>(), "[a-z]{0,3}"),
            flags in proptest::sample::select(&[0, PADDED, PRIORITY, PADDED | PRIORITY]),
            form in proptest::sample::select(&[0x04, 0x05, 0x14, 0x44]),
            is_coded: bool,
        ) {
            let target = [before.as_bytes(), &[odd], after.as_bytes()].concat();
            let (sent, escaped) = (headers(flags, form, &target, is_coded), escape_target(&target));
            let needs_it = form != 0x44 && escaped != target;
            prop_assert!(matches!(frame(&sent[..sent.len() - 1]), Frame::Unfinished));
            match frame(&sent) {
                Frame::Mended(length, mended) if needs_it => {
                    prop_assert_eq!((length, mended), (sent.len(), headers(flags, form, &escaped, false)))
                }
                other => prop_assert!(!needs_it && matches!(other, Frame::Sound(length) if length == sent.len())),
            }
        }

        #[test]
        fn any_block_gives_a_frame_of_the_length_that_it_says(flags: u8, is_coded: bool, rest in vec(any::<u8>(), 0..40)) {
            let path = [0x04, rest.len() as u8 | u8::from(is_coded) << 7];
            for payload in [rest.clone(), [&path[..], &rest].concat()] {
                let sent = [&[0, 0, payload.len() as u8, HEADERS, flags, 0, 0, 0, 1], &payload[..]].concat();
                if let Frame::Mended(_, mended) = frame(&sent) {
                    prop_assert!(matches!(frame(&mended), Frame::Sound(length) if length == mended.len()));
                }
            }
        }
    }
}
