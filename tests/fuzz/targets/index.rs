//! An index that is accepted can be written again, and then reads back the same.
#![no_main]

use std::convert::Infallible;
use std::sync::LazyLock;

use tapecore::ltfs::{CartridgeDirectory, EntryId, Format, Index, Label, Volume};

static LABEL: LazyLock<Label> = LazyLock::new(|| {
    let path = std::env::temp_dir().join(format!("tapewell-fuzz-{}", std::process::id()));
    let volume = Volume::format(&mut CartridgeDirectory::create(&path).unwrap(), &Format::new(Default::default(), ""));
    std::fs::remove_dir_all(path).unwrap();
    volume.unwrap().label().clone()
});

fn written(index: &Index) -> Vec<u8> {
    let mut xml = Vec::new();
    let Ok(()) = index.write(&LABEL, |piece| Ok::<_, Infallible>(xml.extend(piece)));
    xml
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(index) = Index::read(data, &LABEL) else { return };
    for (id, _) in index.walk(EntryId::ROOT) {
        assert!(index.find(&index.path(id)).is_some() || index.children(index.parent(id)).contains(&id));
        index.entry(id).times.modified.timestamp();
    }
    let xml = written(&index);
    assert!(written(&Index::read(&xml[..], &LABEL).unwrap()) == xml);
});
