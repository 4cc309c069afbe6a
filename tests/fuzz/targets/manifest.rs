//! A line that is accepted can be cut into chunks, and survives being written again.
#![no_main]

#[path = "../../../gateway/src/layout/manifest/mod.rs"]
mod manifest;
#[path = "../../../gateway/src/model/mod.rs"]
mod model;

use manifest::{Line, Reader};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // No mutation would get a checksum right, so a line that ends in a brace is given one.
    let mut text = Vec::new();
    for line in data.split(|byte| *byte == b'\n') {
        let content = line.strip_suffix(b"}");
        text.extend(content.unwrap_or(line));
        let crc = content.map(|content| crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, content));
        text.extend(crc.map_or("\n".into(), |crc| format!(",\"crc\":\"{crc:08x}\"}}\n")).bytes());
    }
    let Ok(reader) = Reader::new(&text[..]) else { return };
    let mut again = Vec::new();
    manifest::seal(&mut again, reader.header());
    let lines: Vec<Line> = reader.flatten().collect();
    for line in &lines {
        match line {
            Line::Object(placed) => {
                let range = placed.offset..placed.offset + placed.length;
                let mut chunks = placed.pieces.iter().flat_map(|piece| piece.chunks(range.clone())).take(100);
                assert!(chunks.all(|chunk| range.start <= chunk.offset && chunk.end() <= range.end));
                manifest::seal(&mut again, placed);
            }
            Line::Change(change) => manifest::seal(&mut again, change),
        }
    }
    assert_eq!(Reader::new(&again[..]).unwrap().flatten().count(), lines.len());
});
