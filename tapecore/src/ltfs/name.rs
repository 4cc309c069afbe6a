//! Names, attribute keys and link targets, which share one encoding.

use std::borrow::Cow;

use unicode_normalization::{UnicodeNormalization, is_nfc};

const MAX_NAME_CHARS: usize = 255;

/// Whether a file or directory may be given this name.
pub fn is_legal_name(name: &str) -> bool {
    is_readable_name(name) && !matches!(name, "." | "..") && is_nfc(name)
}

/// Whether an index may hold this name. `.` and `..` pass, as in other implementations, and no path reaches them.
pub(super) fn is_readable_name(name: &str) -> bool {
    let fits = name.len() <= MAX_NAME_CHARS || name.chars().count() <= MAX_NAME_CHARS;
    fits && !name.contains('/') && is_representable(name)
}

pub(super) fn is_representable(text: &str) -> bool {
    !text.is_empty() && !text.contains(['\0', '\u{1f}', '\u{fffe}', '\u{ffff}'])
}

/// The text for an element that is marked `percentencoded`, if the name needs that.
pub(super) fn encode(name: &str) -> Option<String> {
    let is_reserved = |c: char| c == ':' || (c < ' ' && !matches!(c, '\t' | '\n' | '\r'));
    name.contains(is_reserved).then(|| {
        let mut encoded = String::new();
        for c in name.chars() {
            match is_reserved(c) || c == '%' {
                true => encoded.push_str(&format!("%{:02X}", c as u32)),
                false => encoded.push(c),
            }
        }
        encoded
    })
}

/// `None` if the result is empty, no UTF-8, or has a character that no index can hold.
pub(super) fn decode(text: &str, percent_encoded: bool) -> Option<Box<str>> {
    let text = if percent_encoded { Cow::Owned(percent_decode(text.as_bytes())?) } else { Cow::Borrowed(text) };
    let name: Box<str> = if text.is_ascii() { text.into() } else { text.nfc().collect::<String>().into() };
    is_representable(&name).then_some(name)
}

fn percent_decode(mut rest: &[u8]) -> Option<String> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    let mut bytes = Vec::with_capacity(rest.len());
    while let Some(first) = rest.first() {
        let escaped = match rest {
            [b'%', high, low, ..] => hex(high).zip(hex(low)).map(|(high, low)| (high * 16 + low) as u8),
            _ => None,
        };
        // These three cannot be part of a name, so their escapes stay text.
        let escaped = escaped.filter(|byte| !matches!(byte, 0 | 0x1f | b'/'));
        bytes.push(escaped.unwrap_or(*first));
        rest = &rest[if escaped.is_some() { 3 } else { 1 }..];
    }
    String::from_utf8(bytes).ok()
}
