//! Telling what a cartridge holds from its first blocks.

use uuid::Uuid;

use super::label::Start;
use super::memory::Coherency;
use super::{Label, LtfsError, records};
use crate::drive::Tape;

/// The label construct and one index construct of one record.
const FRESH_BLOCKS: u64 = 7;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Contents {
    /// No partition holds any block.
    Blank,
    /// A format that was cut short, and so holds no file. It is the caller's own if it chose this UUID.
    Unfinished {
        uuid: Uuid,
    },
    Ltfs(Label),
    /// Anything else, with a description.
    Foreign(String),
}

/// Reads no index. On a sound volume it reads four blocks.
pub fn probe(tape: &mut dyn Tape) -> Result<Contents, LtfsError> {
    let partitions = tape.partition_count()?;
    let first = match Label::read(tape, 0)? {
        Start::Whole(label) => return Ok(Contents::Ltfs(label)),
        Start::Other(cause) => return Ok(Contents::Foreign(cause)),
        other => other,
    };
    let others = (1..partitions).map(|partition| Label::read(tape, partition)).collect::<Result<Vec<_>, _>>()?;
    if others.iter().chain([&first]).all(|start| matches!(start, Start::Blank)) {
        return Ok(Contents::Blank);
    }
    // A format announces its UUID in cartridge memory, then writes partition 1, then partition 0.
    let unfinished = match &others[..] {
        [Start::Whole(label)] if records::go_to_end(tape, 1)?.0.block > FRESH_BLOCKS => {
            return Ok(Contents::Ltfs(label.clone()));
        }
        [Start::Whole(label) | Start::Cut(Some(label))] => Some(label.uuid),
        [Start::Cut(None) | Start::Unmarked] => {
            Coherency::read(tape, 1)?.filter(|mark| mark.generation == 0).map(|mark| mark.uuid)
        }
        _ => None,
    };
    Ok(match unfinished {
        Some(uuid) => Contents::Unfinished { uuid },
        None => Contents::Foreign("it is neither blank nor labelled".into()),
    })
}
