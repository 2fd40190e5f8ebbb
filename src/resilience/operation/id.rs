//! Telling an id in a path by its look.

const LONGEST_NAME: usize = 64;
const SHORTEST_TOKEN: usize = 16;

/// It says no when in doubt: the table still finds out an id that looks like a name, while two
/// names that are taken for ids would be judged as one.
pub fn looks_like_id(segment: &str) -> bool {
    let (mut letters, mut digits, mut changes) = (0, 0, 0);
    // Whether the byte before was a digit, if it was a digit or a letter.
    let mut before = None;
    let mut bytes = segment.bytes();
    while let Some(byte) = bytes.next() {
        let is_digit = match byte {
            b'a'..=b'z' | b'A'..=b'Z' => Some(false),
            b'0'..=b'9' => Some(true),
            b'@' | b'=' => return true,
            b'%' if [bytes.next(), bytes.next()] == [Some(b'4'), Some(b'0')] => return true,
            // A letter of another script, or part of one.
            b'%' | 0x80.. => {
                letters += 1;
                None
            }
            _ => None,
        };
        letters += usize::from(is_digit == Some(false));
        digits += usize::from(is_digit == Some(true));
        changes += usize::from(before.is_some() && is_digit.is_some() && before != is_digit);
        before = is_digit;
    }
    (digits > 0 && letters == 0)
        || (changes >= 3 && segment.len() >= 6 && !has_version(segment))
        || digits >= 8
        || letters + digits > LONGEST_NAME
}

/// As `v1beta1` and `shop.v2alpha1.Cart` have.
fn has_version(segment: &str) -> bool {
    segment
        .split('.')
        .any(|part| part.starts_with('v') && (part.contains("alpha") || part.contains("beta")))
}

/// Whether a name could be a credential, and so must not be shown. It says yes when in doubt.
pub fn may_be_token(name: &str) -> bool {
    name.split('.').any(|part| {
        let capitals = part.bytes().filter(u8::is_ascii_uppercase).count();
        let is_escaped = part.contains('%');
        part.len() >= SHORTEST_TOKEN
            && !is_escaped
            && (part.bytes().any(|byte| byte.is_ascii_digit()) || capitals * 4 > part.len())
    })
}
