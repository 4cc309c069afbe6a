//! The XML of labels and indexes: a pull reader that bounds what a hostile document can cost, and a writer.

use std::io::{self, BufRead, Read};

use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesRef, Event};
use uuid::Uuid;

use super::{Time, name};

/// The most that one tag, one value or one unknown element may take.
const MAX_VALUE_BYTES: usize = 8 << 20;
const MAX_DOCUMENT_BYTES: u64 = 16 << 30;
const MAX_UNKNOWN_DEPTH: usize = 256;

/// Why a label or an index cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct XmlError(pub(super) String);

impl From<quick_xml::Error> for XmlError {
    fn from(error: quick_xml::Error) -> Self {
        Self(format!("bad XML: {}", excerpt(&error.to_string())))
    }
}

/// The start of some text from a tape, safe to show.
pub(super) fn excerpt(text: &str) -> String {
    text.chars()
        .take(120)
        .flat_map(|c| c.is_control().then(|| c.escape_default().collect()).unwrap_or(vec![c]))
        .collect()
}

/// Stops the parser from gathering one endless token.
struct Rationed<R> {
    source: R,
    taken: usize,
}

impl<R: BufRead> Read for Rationed<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

impl<R: BufRead> BufRead for Rationed<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.taken > MAX_VALUE_BYTES {
            return Err(io::Error::other("a tag or value is longer than 8 MiB"));
        }
        self.source.fill_buf()
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.taken += count;
        self.source.consume(count);
    }
}

pub(super) struct Reader<R> {
    events: quick_xml::Reader<Rationed<R>>,
    buffer: Vec<u8>,
    /// The inside of the last start tag, and the length of the name in it.
    tag: String,
    name_bytes: usize,
    text: String,
}

impl<R: BufRead> Reader<R> {
    pub fn new(source: R) -> Self {
        let mut events = quick_xml::Reader::from_reader(Rationed { source, taken: 0 });
        events.config_mut().expand_empty_elements = true;
        Self { events, buffer: Vec::new(), tag: String::new(), name_bytes: 0, text: String::new() }
    }

    /// Enters the next child of the current element. False when that element, or the document, has ended.
    pub fn child(&mut self) -> Result<bool, XmlError> {
        self.advance()?.ok_or_else(ends_early)
    }

    /// Checks that nothing follows the root element.
    pub fn finish(&mut self) -> Result<(), XmlError> {
        self.advance()?.map_or(Ok(()), |_| Err(XmlError("there is more after the root element".into())))
    }

    fn advance(&mut self) -> Result<Option<bool>, XmlError> {
        if self.events.buffer_position() > MAX_DOCUMENT_BYTES {
            return Err(XmlError("it is longer than 16 GiB".into()));
        }
        self.events.get_mut().taken = 0;
        loop {
            self.buffer.clear();
            match self.events.read_event_into(&mut self.buffer)? {
                Event::Start(start) => {
                    self.tag.clear();
                    self.tag.push_str(&start);
                    self.name_bytes = start.name().0.len();
                    return Ok(Some(true));
                }
                Event::End(_) => return Ok(Some(false)),
                Event::Eof => return Ok(None),
                Event::Text(text) if text.bytes().all(|byte| byte.is_ascii_whitespace()) => {}
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
                Event::DocType(_) => return Err(XmlError("it has a DOCTYPE, which LTFS does not allow".into())),
                _ => return Err(XmlError("there is text where an element should be".into())),
            }
        }
    }

    pub fn name(&self) -> &str {
        &self.tag[..self.name_bytes]
    }

    pub fn attribute(&self, key: &str) -> Option<String> {
        if self.tag.len() == self.name_bytes {
            return None;
        }
        let mut attributes = Attributes::new(&self.tag, self.name_bytes);
        let found = attributes.with_checks(false).map_while(Result::ok).find(|found| found.key.0 == key);
        found.map(|found| found.value.into_owned())
    }

    /// The `version` of a root element, if this reader knows it.
    pub fn version(&self) -> Result<String, XmlError> {
        let version = self.attribute("version").unwrap_or_default();
        let numbers: Option<Vec<u16>> = version.split('.').map(|number| number.parse().ok()).collect();
        match numbers.as_deref() {
            Some([1, 0] | [1 | 2, _, _]) => Ok(version),
            _ => Err(XmlError(format!("LTFS version \"{}\" is not supported", excerpt(&version)))),
        }
    }

    /// Reads the current element's value and leaves the element.
    pub fn text(&mut self) -> Result<&str, XmlError> {
        self.text.clear();
        self.events.get_mut().taken = 0;
        loop {
            self.buffer.clear();
            match self.events.read_event_into(&mut self.buffer)? {
                Event::Text(text) => self.text.push_str(&text.xml10_content()),
                Event::CData(text) => self.text.push_str(&text.xml10_content()),
                Event::GeneralRef(reference) => self.text.push(resolve(&reference)?),
                Event::Comment(_) => {}
                Event::End(_) => return Ok(&self.text),
                Event::Eof => return Err(ends_early()),
                _ => return Err(XmlError(format!("<{}> holds more than text", excerpt(self.name())))),
            }
        }
    }

    pub fn value<T>(&mut self, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, XmlError> {
        parse(self.text()?)
            .ok_or_else(|| XmlError(format!("\"{}\" is no valid <{}>", excerpt(&self.text), excerpt(self.name()))))
    }

    /// At most 2^63 - 1, so that the sum of two cannot overflow.
    pub fn number(&mut self) -> Result<u64, XmlError> {
        self.value(|text| u64::try_from(text.parse::<i64>().ok()?).ok())
    }

    pub fn boolean(&mut self) -> Result<bool, XmlError> {
        self.value(|text| match text {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn time(&mut self) -> Result<Time, XmlError> {
        self.value(Time::parse)
    }

    pub fn uuid(&mut self) -> Result<Uuid, XmlError> {
        self.value(|text| text.parse().ok())
    }

    pub fn letter(&mut self) -> Result<char, XmlError> {
        self.value(|text| text.parse().ok().filter(char::is_ascii_lowercase))
    }

    /// A name, key or link target. Empty only if `may_be_empty`.
    pub fn decoded_name(&mut self, may_be_empty: bool) -> Result<Box<str>, XmlError> {
        let encoded = self.attribute("percentencoded").is_some_and(|value| value == "true");
        self.value(|text| if text.is_empty() && may_be_empty { Some("".into()) } else { name::decode(text, encoded) })
    }

    /// Leaves the current element, and returns all of it as XML.
    pub fn verbatim(&mut self) -> Result<String, XmlError> {
        let mut xml = format!("<{}>", self.tag);
        let mut depth = 1;
        self.events.get_mut().taken = 0;
        while depth > 0 {
            self.buffer.clear();
            match self.events.read_event_into(&mut self.buffer)? {
                Event::Start(_) if depth == MAX_UNKNOWN_DEPTH => {
                    return Err(XmlError("an unknown element is nested too deeply".into()));
                }
                Event::Start(start) => {
                    depth += 1;
                    xml.extend(["<", &start, ">"]);
                }
                Event::End(end) => {
                    depth -= 1;
                    xml.extend(["</", &end, ">"]);
                }
                Event::Text(text) => xml.push_str(&text),
                Event::CData(text) => xml.extend(["<![CDATA[", &text, "]]>"]),
                Event::GeneralRef(reference) => {
                    resolve(&reference)?;
                    xml.extend(["&", &reference, ";"]);
                }
                Event::Eof => return Err(ends_early()),
                _ => {}
            }
        }
        Ok(xml)
    }

    /// Stores the value of the element just read, which may be given only once.
    pub fn once<T>(
        &mut self,
        slot: &mut Option<T>,
        read: impl FnOnce(&mut Self) -> Result<T, XmlError>,
    ) -> Result<(), XmlError> {
        if slot.is_some() {
            return Err(XmlError(format!("<{}> is given twice", excerpt(self.name()))));
        }
        *slot = Some(read(self)?);
        Ok(())
    }

    pub fn skip(&mut self) -> Result<(), XmlError> {
        self.verbatim().map(drop)
    }
}

pub(super) fn required<T>(slot: Option<T>, element: &str) -> Result<T, XmlError> {
    slot.ok_or_else(|| XmlError(format!("<{element}> is missing")))
}

fn ends_early() -> XmlError {
    XmlError("the XML ends early".into())
}

fn resolve(reference: &BytesRef<'_>) -> Result<char, XmlError> {
    match &**reference {
        "amp" => Ok('&'),
        "lt" => Ok('<'),
        "gt" => Ok('>'),
        "quot" => Ok('"'),
        "apos" => Ok('\''),
        other => reference.resolve_char_ref()?.ok_or_else(|| XmlError(format!("unknown entity &{};", excerpt(other)))),
    }
}

/// Whether XML 1.0 can hold this text.
pub(super) fn is_text(text: &str) -> bool {
    !text.contains(|c| matches!(c, '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}'))
}

/// Gathers XML. Its owner drains `bytes` as it goes.
#[derive(Default)]
pub(super) struct Writer {
    pub bytes: Vec<u8>,
}

impl Writer {
    pub fn document(root: &str, version: &str) -> Self {
        let start = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<{root} version=\"{version}\">\n");
        Self { bytes: start.into_bytes() }
    }

    pub fn raw(&mut self, xml: &str) {
        self.bytes.extend_from_slice(xml.as_bytes());
    }

    fn element(&mut self, tag: &str, attribute: &str, content: impl FnOnce(&mut Vec<u8>)) {
        for part in ["<", tag, attribute, ">"] {
            self.raw(part);
        }
        content(&mut self.bytes);
        for part in ["</", tag, ">"] {
            self.raw(part);
        }
    }

    pub fn text_with(&mut self, tag: &str, attribute: &str, text: &str) {
        self.element(tag, attribute, |bytes| {
            for byte in text.bytes() {
                match byte {
                    b'&' => bytes.extend_from_slice(b"&amp;"),
                    b'<' => bytes.extend_from_slice(b"&lt;"),
                    b'>' => bytes.extend_from_slice(b"&gt;"),
                    b'\r' => bytes.extend_from_slice(b"&#13;"),
                    _ => bytes.push(byte),
                }
            }
        });
    }

    pub fn text(&mut self, tag: &str, text: &str) {
        self.text_with(tag, "", text);
    }

    pub fn name(&mut self, tag: &str, name: &str) {
        match name::encode(name) {
            Some(encoded) => self.text_with(tag, " percentencoded=\"true\"", &encoded),
            None => self.text(tag, name),
        }
    }

    /// For numbers and the like, which need no escapes.
    pub fn value(&mut self, tag: &str, value: impl std::fmt::Display) {
        self.element(tag, "", |bytes| bytes.extend_from_slice(value.to_string().as_bytes()));
    }

    pub fn time(&mut self, tag: &str, time: Time) {
        self.element(tag, "", |bytes| bytes.extend_from_slice(&time.written()));
    }
}
