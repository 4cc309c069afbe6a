//! Our commands beside those that the reference LTFS sends for the same work.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::*;
use crate::emulator::Device;
use crate::ltfs::{Access, Format, Volume};

type Commands = Vec<Vec<u8>>;

const READ_BUFFER: u8 = 0x3C;
const SEND_DIAGNOSTIC: u8 = 0x1D;

/// The commands that only one side sends in a phase. docs/drives.md gives the reason for each.
const ONLY_THEIRS: [(&str, &[u8]); 3] = [
    ("format", &[SEND_DIAGNOSTIC, READ_BUFFER]),
    ("mount", &[LOAD_UNLOAD, SEND_DIAGNOSTIC, READ_BUFFER]),
    ("unmount", &[TEST_UNIT_READY]),
];
const ONLY_OURS: [(&str, &[u8]); 3] = [
    ("format", &[READ, REPORT_DENSITY, ALLOW_OVERWRITE, SECURITY_IN]),
    ("mount", &[WRITE_ATTRIBUTE]),
    ("unmount", &[LOAD_UNLOAD, ALLOW_OVERWRITE]),
];

fn theirs(trace: &str, phase: &str) -> Commands {
    let rows = trace.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    rows.filter(|row| row[0] == phase).map(|row| hex::decode(row[2]).unwrap()).collect()
}

/// Format, mount, one file of 1,200,000 bytes, and unmount, each as the gateway does it from opening the drive on.
fn ours() -> [Commands; 4] {
    let mut bench = Bench::new();
    bench.mount("TW0002L9").unwrap();
    let (library, controls) = (&bench.library, bench.library.controls());
    let phase = || {
        let sent = controls.take_trace().into_iter().filter(|command| command.device != Device::Changer);
        controls.start_trace();
        sent.map(|command| command.cdb).collect()
    };
    let open = || {
        let mut drive = Drive::open_reserved(library.drive(0).unwrap(), 1).unwrap();
        drive.load().unwrap();
        drive.prevent_removal(true).unwrap();
        drive
    };
    let close = |mut drive: Drive| {
        drive.poll_statistics().unwrap();
        drive.unload().unwrap();
    };
    drop(bench.drive);
    controls.start_trace();
    let mut drive = open();
    let volume = Volume::format(&mut drive, &Format::new(uuid::Uuid::new_v4(), "TW0002L9")).unwrap();
    volume.unmount(&mut drive).unwrap();
    close(drive);
    let format = phase();

    drop(open());
    phase();
    let mut drive = open();
    let mut volume = Volume::mount(&mut drive, Access::Write).unwrap();
    let mount = phase();
    let mut appender = volume.appender(&mut drive).unwrap();
    appender.write(&vec![b'x'; 1_200_000]).unwrap();
    appender.end_run().unwrap();
    let write = phase();
    appender.sync().unwrap();
    volume.unmount(&mut drive).unwrap();
    close(drive);
    [format, mount, write, phase()]
}

/// What changes the tape, and where: `1:0` is a locate, `W` a record, `F` a filemark and `!` a flush.
fn changes(commands: &Commands) -> String {
    let (mut steps, mut located) = (Vec::new(), None);
    for cdb in commands {
        let step = match cdb[0] {
            LOCATE => {
                located =
                    Some(format!("{}:{}", cdb[3], if cdb[4] == 0xFF { "end".to_owned() } else { cdb[11].to_string() }));
                continue;
            }
            SET_CAPACITY => "capacity".to_owned(),
            FORMAT_MEDIUM => format!("format({})", cdb[2]),
            WRITE => "W".to_owned(),
            WRITE_FILEMARKS => "F".repeat(cdb[4].into()) + if cdb[1] == 0 { "!" } else { "" },
            _ => continue,
        };
        steps.extend(located.take());
        steps.push(step);
    }
    steps.join(" ")
}

#[test]
fn our_sequences_differ_from_the_reference_only_as_documented() {
    let [format, mount, write, unmount] = ours();
    assert_eq!(changes(&format), "0:0 capacity format(1) 1:0 W F W F F W F! 0:0 W F W F F W F!");
    assert_eq!(changes(&mount), "");
    assert_eq!(changes(&unmount), "F W F! 0:4 F W F!");

    let Some(fixtures) = std::env::var_os("TAPEWELL_FIXTURES").map(PathBuf::from) else {
        return println!("comparison skipped: TAPEWELL_FIXTURES is not set");
    };
    let trace = std::fs::read_to_string(fixtures.join("scsi/replies/ltfs-cdb-trace.tsv")).unwrap();
    // The same objects in the same places; the reference flushes once, between the partitions' indexes.
    let unflushed = |commands| changes(commands).replace(" !", "").replace('!', "");
    assert_eq!(unflushed(&format), unflushed(&theirs(&trace, "format")));
    for (phase, ours) in [("mount", &mount), ("write-file", &write), ("unmount", &unmount)] {
        assert_eq!(changes(ours), changes(&theirs(&trace, phase)), "{phase}");
    }
    for (index, ours) in [format, mount, unmount].iter().enumerate() {
        let opcodes = |commands: &Commands| commands.iter().map(|cdb| cdb[0]).collect::<BTreeSet<_>>();
        let (phase, only_theirs) = ONLY_THEIRS[index];
        let (ours, theirs) = (opcodes(ours), opcodes(&theirs(&trace, phase)));
        assert_eq!(Vec::from_iter(&theirs - &ours), only_theirs, "{phase}");
        assert_eq!(Vec::from_iter(&ours - &theirs), ONLY_OURS[index].1, "{phase}");
    }
}
