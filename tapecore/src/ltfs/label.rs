//! The label construct that starts each partition: VOL1, filemark, XML label, filemark.

use uuid::Uuid;

use super::xml::{self, XmlError, required};
use super::{LtfsError, Time, records};
use crate::drive::{DriveError, Position, Record, Tape};

pub(super) const MIN_BLOCK_BYTES: u64 = 4096;
pub(super) const MAX_BLOCK_BYTES: usize = 16 << 20;
const VOL1_BYTES: usize = 80;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Label {
    /// The six characters of the volume serial, without the media type that ends a barcode. May be empty.
    pub barcode: String,
    pub uuid: Uuid,
    pub block_bytes: u32,
    pub version: String,
    pub creator: String,
    pub formatted: Time,
    pub compression: bool,
    /// The physical number of the index partition, 0 or 1.
    pub index_partition: u8,
    /// The letters by which indexes name physical partitions 0 and 1.
    pub(super) letters: [char; 2],
}

/// What the start of one partition holds.
pub(super) enum Start {
    Blank,
    /// Nothing readable, and no end-of-data mark either.
    Unmarked,
    /// The beginning of a label construct and nothing after it.
    Cut(Option<Label>),
    Whole(Label),
    Other(String),
}

impl Label {
    pub fn data_partition(&self) -> u8 {
        1 - self.index_partition
    }

    pub fn letter(&self, partition: u8) -> char {
        self.letters[usize::from(partition != 0)]
    }

    pub(super) fn partition(&self, letter: char) -> Option<u8> {
        self.letters.iter().position(|known| *known == letter).map(|number| number as u8)
    }

    /// The part of a barcode that a label can hold; empty if it has none.
    pub fn serial_of(barcode: &str) -> &str {
        let is_legal = |serial: &&str| serial.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
        barcode.get(..6).filter(is_legal).unwrap_or_default()
    }

    pub(super) fn agrees_with(&self, other: &Self) -> bool {
        *self == Self { creator: self.creator.clone(), ..other.clone() }
    }

    /// Writes the construct at the current position.
    pub(super) fn write(&self, tape: &mut dyn Tape, partition: u8) -> Result<(), DriveError> {
        tape.write(format!("VOL1{:6}L{:13}LTFS{:51}4", self.barcode, "", "").as_bytes())?;
        tape.write_filemark()?;
        let mut xml = xml::Writer::document("ltfslabel", &self.version);
        xml.text("creator", &self.creator);
        xml.time("formattime", self.formatted);
        xml.value("volumeuuid", self.uuid);
        xml.raw("<location>");
        xml.value("partition", self.letter(partition));
        xml.raw("</location><partitions>");
        xml.value("index", self.letter(self.index_partition));
        xml.value("data", self.letter(self.data_partition()));
        xml.raw("</partitions>");
        xml.value("blocksize", self.block_bytes);
        xml.value("compression", self.compression);
        xml.raw("\n</ltfslabel>\n");
        tape.write(&xml.bytes)?;
        tape.write_filemark().map(drop)
    }

    pub(super) fn read(tape: &mut dyn Tape, partition: u8) -> Result<Start, LtfsError> {
        records::go_to(tape, Position { partition, block: 0 })?;
        let mut buffer = vec![0; 16 << 10];
        let (mut barcode, mut label) = (String::new(), None);
        for block in 0..super::CONTENT_START {
            match (block, tape.read(&mut buffer)) {
                (0, Ok(Record::EndOfData)) => return Ok(Start::Blank),
                (0, Err(DriveError::MissingEndOfData)) => return Ok(Start::Unmarked),
                (_, Ok(Record::EndOfData) | Err(DriveError::MissingEndOfData)) => return Ok(Start::Cut(label)),
                (0, Ok(Record::Data(VOL1_BYTES))) if buffer.starts_with(b"VOL1") && buffer[24..28] == *b"LTFS" => {
                    barcode = xml::excerpt(String::from_utf8_lossy(&buffer[4..10]).trim());
                }
                (1 | 3, Ok(Record::Filemark)) => {}
                (2, Ok(Record::Data(length))) => match Self::parse(&buffer[..length], &barcode, partition) {
                    Ok(parsed) => label = Some(parsed),
                    Err(error) => return Ok(Start::Other(format!("its label is invalid: {error}"))),
                },
                (_, Ok(_) | Err(DriveError::RecordTooLong { .. })) => break,
                (_, Err(error)) => return Err(error.into()),
            }
            if let (3, Some(label)) = (block, &label) {
                return Ok(Start::Whole(label.clone()));
            }
        }
        Ok(Start::Other("it starts with data of another format".into()))
    }

    fn parse(record: &[u8], barcode: &str, partition: u8) -> Result<Self, XmlError> {
        let mut xml = xml::Reader::new(record);
        if !xml.child()? || xml.name() != "ltfslabel" {
            return Err(XmlError("the root element is not <ltfslabel>".into()));
        }
        let version = xml.version()?;
        let (mut creator, mut formatted, mut uuid, mut block_bytes, mut compression) = (None, None, None, None, None);
        let (mut own, mut index, mut data) = (None, None, None);
        while xml.child()? {
            match xml.name() {
                "creator" => xml.once(&mut creator, |xml| xml.text().map(xml::excerpt))?,
                "formattime" => xml.once(&mut formatted, xml::Reader::time)?,
                "volumeuuid" => xml.once(&mut uuid, xml::Reader::uuid)?,
                "blocksize" => xml.once(&mut block_bytes, xml::Reader::number)?,
                "compression" => xml.once(&mut compression, xml::Reader::boolean)?,
                "location" | "partitions" => {
                    while xml.child()? {
                        match xml.name() {
                            "partition" => xml.once(&mut own, xml::Reader::letter)?,
                            "index" => xml.once(&mut index, xml::Reader::letter)?,
                            "data" => xml.once(&mut data, xml::Reader::letter)?,
                            _ => xml.skip()?,
                        }
                    }
                }
                _ => xml.skip()?,
            }
        }
        let (own, index, data) = (required(own, "partition")?, required(index, "index")?, required(data, "data")?);
        if index == data || (own != index && own != data) || partition > 1 {
            return Err(XmlError("its partition letters contradict each other".into()));
        }
        let block_bytes = required(block_bytes, "blocksize")?;
        if !(MIN_BLOCK_BYTES..=MAX_BLOCK_BYTES as u64).contains(&block_bytes) {
            return Err(XmlError(format!("{block_bytes} is no valid <blocksize>")));
        }
        let index_partition = if own == index { partition } else { 1 - partition };
        Ok(Self {
            barcode: barcode.to_owned(),
            uuid: required(uuid, "volumeuuid")?,
            block_bytes: block_bytes as u32,
            version,
            creator: required(creator, "creator")?,
            formatted: required(formatted, "formattime")?,
            compression: required(compression, "compression")?,
            index_partition,
            letters: if index_partition == 0 { [index, data] } else { [data, index] },
        })
    }
}
