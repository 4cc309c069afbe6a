//! S3's XML, through serde. Text is kept exactly in both directions, white space and control characters included.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use quick_xml::Reader;
use quick_xml::events::Event;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Code, Response, S3Error, S3Result};

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const NAMESPACE: &str = " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"";

/// Room for deleting 1,000 keys of 1,024 bytes with every byte escaped.
pub const MAX_BYTES: usize = 8 << 20;
const MAX_DEPTH: usize = 16;
/// Room for completing 10,000 parts with every field set.
const MAX_ELEMENTS: usize = 150_000;

/// A 200 response with `value` as the element `root`. A field that is `None` needs `skip_serializing_if`.
pub fn response(root: &str, value: &impl Serialize) -> S3Result<Response> {
    Ok(document(&element(root, value)?))
}

/// `value` as the element `root` in S3's namespace, without an XML declaration.
pub fn element(root: &str, value: &impl Serialize) -> S3Result<String> {
    let mut text = plain_element(root, value)?;
    text.insert_str("<".len() + root.len(), NAMESPACE);
    Ok(text)
}

/// Like [`element`], in no namespace.
pub fn plain_element(root: &str, value: &impl Serialize) -> S3Result<String> {
    let text = quick_xml::se::to_string_with_root(root, value).map_err(S3Error::internal)?;
    Ok(if text.contains(needs_reference) { escape_controls(&text) } else { text })
}

pub(super) fn document(element: &str) -> Response {
    let mut response = Response::new([DECLARATION, element].concat().into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

pub(super) fn escape(text: &str) -> String {
    escape_controls(&text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"))
}

fn needs_reference(character: char) -> bool {
    matches!(character, '\0'..='\u{8}' | '\u{b}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}')
}

/// XML 1.0 has no form for most control characters. Like AWS, we write them as references all the same.
fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_reference(character) {
            escaped.push_str(&format!("&#x{:X};", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Reads a document whose root element is `root`.
pub fn parse<T: DeserializeOwned>(root: &str, bytes: &[u8]) -> S3Result<T> {
    let text = str::from_utf8(bytes).map_err(|_| malformed("it is not UTF-8"))?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    quick_xml::de::from_str(&screen(root, text)?).map_err(malformed)
}

fn malformed(cause: impl ToString) -> S3Error {
    let cause: String = cause.to_string().chars().take(200).collect();
    Code::MalformedXML.because(format!("The XML is not valid: {cause}."))
}

/// Refuses what serde would let through. Returns the document with the carriage returns in its text escaped, since a
/// parser turns a bare one into a line feed, and that names a different key.
fn screen<'a>(root: &str, text: &'a str) -> S3Result<Cow<'a, str>> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut elements) = (0, 0);
    let (mut rewritten, mut copied) = (String::new(), 0);
    loop {
        let start = reader.buffer_position() as usize;
        match reader.read_event().map_err(malformed)? {
            Event::Start(tag) => {
                if depth == 0 && (elements > 0 || tag.local_name().as_ref() != root) {
                    return Err(malformed(format!("it must be one {root} element")));
                }
                (depth, elements) = (depth + 1, elements + 1);
                if depth > MAX_DEPTH || elements > MAX_ELEMENTS {
                    return Err(malformed(format!("it is over {MAX_DEPTH} deep or has over {MAX_ELEMENTS} elements")));
                }
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Text(content) if depth == 0 && content.trim_ascii().is_empty() => {}
            Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) if depth == 0 => {
                return Err(malformed("it has text outside the root element"));
            }
            Event::Text(content) if content.contains('\r') => {
                rewritten.push_str(text.get(copied..start).unwrap_or_default());
                rewritten.push_str(&content.replace('\r', "&#xD;"));
                copied = start + content.len();
            }
            Event::DocType(_) => return Err(malformed("a DOCTYPE is not allowed")),
            Event::Eof if depth > 0 || elements == 0 => return Err(malformed("it ends too soon")),
            Event::Eof if copied == 0 => return Ok(text.into()),
            Event::Eof => return Ok((rewritten + text.get(copied..).unwrap_or_default()).into()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Keys {
        key: Vec<String>,
    }

    fn keys(document: &str) -> S3Result<Vec<String>> {
        parse::<Keys>("Keys", document.as_bytes()).map(|keys| keys.key)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_text_round_trips(key in prop::collection::vec("[\\x01-\\x20<>&\"'\\]a\u{85}\u{2028}é]{0,8}", 1..4)) {
            let written = element("Keys", &Keys { key: key.clone() }).unwrap();
            prop_assert!(!written.contains(needs_reference));
            prop_assert_eq!(keys(&written).unwrap(), key);
        }
    }

    #[test]
    fn white_space_counts_only_inside_values() {
        let document =
            "\u{feff}<?xml version=\"1.0\"?>\r\n<Keys>\r\n <Key> </Key>\r\n <Key>a\r&lt;\r\n</Key>\r\n</Keys>\r\n";
        assert_eq!(keys(document).unwrap(), [" ", "a\r<\r\n"]);
    }

    #[test]
    fn unsound_documents_are_refused() {
        let deep = format!("<Keys><Key>k</Key>{}{}</Keys>", "<a>".repeat(MAX_DEPTH), "</a>".repeat(MAX_DEPTH));
        let wide = format!("<Keys>{}</Keys>", "<Key/>".repeat(MAX_ELEMENTS));
        for document in [
            "",
            "<Keys><Key>k</Key>",
            "<Keys><Key>k</Keys>",
            "<Other><Key>k</Key></Other>",
            "<Keys><Key>k</Key></Keys><Keys/>",
            "<Keys><Key>k</Key></Keys>junk",
            "<Keys><Key>&e;</Key></Keys>",
            "<!DOCTYPE Keys [<!ENTITY e \"k\">]><Keys><Key>k</Key></Keys>",
            &deep,
            &wide,
        ] {
            assert_eq!(keys(document).unwrap_err().code, Code::MalformedXML, "{document:.80}");
        }
    }
}
