//! Parsers for what devices send. Each is bounded by both the stated length and the bytes received.

mod attributes;
mod device;
mod elements;
mod encryption;
mod fields;
mod log;
mod mode;
mod position;

pub(crate) use attributes::{RawAttribute, attribute_list, parse_attribute_ids, parse_attributes};
pub use device::{DeviceKind, Identity};
pub(crate) use device::{
    identify, parse_block_limit, parse_densities, parse_reservation_holder, parse_serial, parse_timeouts,
};
#[cfg(test)]
pub(crate) use device::{parse_designator, parse_vital_page};
pub use elements::{Element, ElementAddress};
pub(crate) use elements::{ElementKind, ElementLayout, ElementRange, parse_elements};
pub(crate) use encryption::{EncryptionStatus, NextBlock, parse_aes_gcm_index, parse_key_label};
pub use fields::ParseError;
pub(crate) use fields::{Fields, text};
pub(crate) use log::{LogPage, parse_supported_pages};
pub(crate) use mode::ModePage;
pub(crate) use position::{HeadReport, Segment, parse_segments, parse_wrap_ends, segment_list};
