//! The path that an object gets on a volume.
//!
//! A key that is a legal path, and whose place is free, is its own path. Any other object gets a file name that ends in
//! `@@` and the version's id, and each directory on the way that cannot be used gets `@@` appended. No unescaped name
//! holds `@@`, so the three kinds of name cannot collide. Escaped names are not meant to be decoded: the manifest and
//! the file's attributes hold the key.

use std::collections::HashMap;
use std::fmt::Write;

use tapecore::ltfs::is_legal_name;
use unicode_normalization::is_nfc;

use crate::model::{Id, Version};

const MARK: &str = "@@";
/// What local file systems allow, so that every file can be copied off the volume.
const MAX_NAME_BYTES: usize = 255;
/// Leaves room for the longest suffix.
const MAX_STEM_BYTES: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Taken {
    No,
    ByFile,
    ByDirectory,
    /// The names in earlier packs cannot be looked up.
    Perhaps,
}

pub(super) struct Naming<'a> {
    pub bucket: &'a str,
    pub key: &'a str,
    pub version: Id,
    /// Set if the file holds only a part of the object.
    pub segment: Option<u32>,
}

impl Naming<'_> {
    /// A free path from the site's directory. `taken` tells what is at such a path.
    pub fn path(&self, mut taken: impl FnMut(&str) -> Taken) -> String {
        let (directories, leaf) = self.key.rsplit_once('/').map_or((None, self.key), |(head, leaf)| (Some(head), leaf));
        let (mut path, mut is_escaped) = (String::new(), false);
        for name in [self.bucket].into_iter().chain(directories.into_iter().flat_map(|head| head.split('/'))) {
            // No bucket may take the place of the site's own directory.
            let is_reserved = path.is_empty() && name.starts_with('.');
            if is_plain(name) && !is_reserved && taken(&format!("{path}{name}")) != Taken::ByFile {
                path.push_str(name);
            } else {
                path.extend([&stem(name), MARK]);
                is_escaped = true;
            }
            path.push('/');
        }
        let natural = format!("{path}{leaf}");
        if !is_escaped && self.segment.is_none() && is_plain(leaf) && taken(&natural) == Taken::No {
            return natural;
        }
        let base = format!("{path}{}{MARK}{}", stem(leaf), self.version);
        let segment = self.segment.map(|number| format!(".seg{number:06}")).unwrap_or_default();
        let (mut escaped, mut attempt) = (format!("{base}{segment}"), 1);
        while matches!(taken(&escaped), Taken::ByFile | Taken::ByDirectory) {
            attempt += 1;
            escaped = format!("{base}-{attempt}{segment}");
        }
        escaped
    }
}

/// Paths for objects that are copied off a volume, by the same rules, in a directory that starts empty.
#[derive(Default)]
pub struct LocalNames(HashMap<String, Taken>);

impl LocalNames {
    /// Only the latest version of a key may have the key's own path.
    pub fn claim(&mut self, version: &Version, segment: Option<u32>, is_latest: bool) -> String {
        let Version { bucket, key, id, .. } = version;
        let own = format!("{bucket}/{key}");
        let taken = |path: &str| {
            if !is_latest && path == own { Taken::Perhaps } else { self.0.get(path).copied().unwrap_or(Taken::No) }
        };
        let path = Naming { bucket, key, version: *id, segment }.path(taken);
        self.0.extend(claims(&path).map(|(claimed, kind)| (claimed.to_owned(), kind)));
        path
    }
}

fn is_plain(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES && !name.contains(MARK) && !name.contains(is_forbidden) && is_legal_name(name)
}

fn is_forbidden(c: char) -> bool {
    matches!(c, ..' ' | '\u{7f}' | '/' | '\u{fffe}' | '\u{ffff}')
}

/// As much of a name as can be shown.
fn stem(name: &str) -> String {
    let encode = |keeps_unicode: bool| {
        let mut stem = String::new();
        for c in name.chars() {
            if is_forbidden(c) || !(keeps_unicode || c.is_ascii()) {
                for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                    let _ = write!(stem, "%{byte:02X}");
                }
            } else {
                stem.push(c);
            }
        }
        stem.truncate(stem.floor_char_boundary(MAX_STEM_BYTES));
        stem
    };
    Some(encode(true)).filter(|stem| is_nfc(stem)).unwrap_or_else(|| encode(false))
}

/// The directories above a path, and then the path itself.
pub(super) fn claims(path: &str) -> impl Iterator<Item = (&str, Taken)> {
    path.match_indices('/').map(|(end, _)| (&path[..end], Taken::ByDirectory)).chain([(path, Taken::ByFile)])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Default)]
    struct Tree(HashMap<String, Taken>);

    impl Tree {
        fn place(&mut self, key: &str, version: i64, segment: Option<u32>) -> String {
            let naming = Naming { bucket: "b", key, version: Id(version), segment };
            let path = naming.path(|path| self.0.get(path).copied().unwrap_or(Taken::No));
            for (claimed, kind) in claims(&path) {
                let before = self.0.insert(claimed.to_owned(), kind);
                assert!(
                    before.is_none_or(|before| before == Taken::ByDirectory && kind == before),
                    "{path:?} collides"
                );
            }
            path
        }
    }

    #[test]
    fn escapes_are_the_documented_ones() {
        let mut tree = Tree::default();
        let long = "x".repeat(256);
        let cases = [
            ("photos/a: 100%.jpg", None, "b/photos/a: 100%.jpg"),
            ("photos/a: 100%.jpg", None, "b/photos/a: 100%.jpg@@7"),
            ("photos/a: 100%.jpg", None, "b/photos/a: 100%.jpg@@7-2"),
            ("photos", None, "b/photos@@7"),
            ("a", None, "b/a"),
            ("a/b", None, "b/a@@/b@@7"),
            ("photos/", None, "b/photos/@@7"),
            ("x//y", None, "b/x/@@/y@@7"),
            ("../etc", None, "b/..@@/etc@@7"),
            ("cafe\u{301}", None, "b/cafe%CC%81@@7"),
            ("tab\t", None, "b/tab%09@@7"),
            ("me@@7", None, "b/me@@7@@7"),
            (&long, None, &format!("b/{}@@7", &long[..200])),
            ("big", Some(1), "b/big@@7.seg000001"),
        ];
        for (key, segment, expected) in cases {
            assert_eq!(tree.place(key, 7, segment), expected);
        }
    }

    fn keys() -> impl Strategy<Value = String> {
        let awkward =
            ["a", "b", "/", "/", ".", "@", "@@", "1", "-2", "%", ":", "\0", "\u{1f}", "é", "\u{301}", "\u{ffff}"];
        let part = prop_oneof![
            12 => prop::sample::select(awkward.to_vec()).prop_map(String::from),
            1 => any::<char>().prop_map(String::from),
            1 => Just("€".repeat(70)),
        ];
        prop::collection::vec(part, 1..6).prop_map(|parts| parts.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_keys_get_legal_paths_that_never_collide(
            objects in prop::collection::vec((keys(), 1..3i64, prop::option::weighted(0.2, 0..2u32)), 1..40),
        ) {
            let mut tree = Tree::default();
            for (key, version, segment) in objects {
                let path = tree.place(&key, version, segment);
                prop_assert!(path.split('/').all(|name| is_legal_name(name) && name.len() <= 255), "{path:?}");
                prop_assert_eq!(path.matches('/').count(), 1 + key.matches('/').count());
                prop_assert!(path.contains(MARK) || path == format!("b/{key}"), "{path:?} is not marked as escaped");
            }
        }
    }
}
