//! The file of keys with which drives encrypt. An export is the same format, so either can stand in for the other.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tapecore::drive::{Key, KeyId};

use crate::model::Time;

const FILE_VERSION: u32 = 1;
const LONGEST_FILE: u64 = 16 << 20;
/// Tells our keys from those of a library or another program.
pub const KEY_ID_PREFIX: &str = "TW";

#[derive(Debug, thiserror::Error)]
#[error("cannot use the tape keys in {}: {cause}", file.display())]
pub struct TapeKeyError {
    file: PathBuf,
    cause: io::Error,
}

#[derive(Debug, Clone, PartialEq)]
pub struct DatedKey {
    pub key: Key,
    pub created: Time,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct TapeKeys {
    /// The one that new cartridges get.
    current: Option<KeyId>,
    keys: Vec<DatedKey>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    current: Option<String>,
    keys: Vec<StoredKey>,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    id: String,
    aes_256: String,
    created: jiff::Timestamp,
}

/// An id is a digest of its key, so one that was copied wrongly from paper is noticed before it is needed.
fn id_of(secret: &[u8; 32]) -> Option<KeyId> {
    let digest = Sha256::new().chain_update("tapewell tape key id").chain_update(secret).finalize();
    KeyId::parse(format!("{KEY_ID_PREFIX}{}", hex::encode_upper(&digest[..5])).as_bytes())
}

impl TapeKeys {
    /// A file that does not exist holds no keys.
    pub fn load(file: &Path) -> Result<Self, TapeKeyError> {
        match Self::load_existing(file) {
            Err(error) if error.cause.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            result => result,
        }
    }

    pub fn load_existing(file: &Path) -> Result<Self, TapeKeyError> {
        let read = File::open(file).and_then(|opened| io::read_to_string(io::Read::take(opened, LONGEST_FILE)));
        read.and_then(|text| Self::parse(&text)).map_err(|cause| TapeKeyError { file: file.to_owned(), cause })
    }

    fn parse(text: &str) -> io::Result<Self> {
        // serde's own message could quote a key.
        let stored: Stored = serde_json::from_str(text)
            .map_err(|error| io::Error::other(format!("it is damaged at line {}, or no key file", error.line())))?;
        if stored.version != FILE_VERSION {
            return Err(io::Error::other(format!("its format {} is from a newer Tapewell", stored.version)));
        }
        let mut keys = Vec::new();
        for (number, StoredKey { id, aes_256, created }) in (1..).zip(stored.keys) {
            let mut secret = [0; 32];
            let decoded = hex::decode_to_slice(aes_256, &mut secret).ok().and_then(|()| id_of(&secret));
            let id = decoded.filter(|found| found.to_string() == id);
            let id = id.ok_or_else(|| io::Error::other(format!("key number {number} does not match its id")))?;
            keys.push(DatedKey { key: Key { id, secret }, created: Time(created.as_millisecond()) });
        }
        let find = |name: String| keys.iter().map(|dated| dated.key.id).find(|id| id.to_string() == name);
        let current =
            stored.current.map(|name| find(name).ok_or_else(|| io::Error::other("its current key is missing")));
        Ok(Self { current: current.transpose()?, keys })
    }

    pub fn current(&self) -> Option<KeyId> {
        self.current
    }

    pub fn all(&self) -> &[DatedKey] {
        &self.keys
    }

    pub fn for_drive(&self) -> Vec<Key> {
        self.keys.iter().map(|dated| dated.key.clone()).collect()
    }

    /// Makes a key, which new cartridges get from now on.
    pub fn rotate(&mut self) -> KeyId {
        let secret = rand::random();
        let id = id_of(&secret).expect("an id has twelve letters and digits");
        self.keys.push(DatedKey { key: Key { id, secret }, created: Time::now() });
        *self.current.insert(id)
    }

    /// Adds the keys that are new, and says how many. The current key changes only if there was none.
    pub fn merge(&mut self, other: Self) -> usize {
        let before = self.keys.len();
        for dated in other.keys {
            if self.keys.iter().all(|known| known.key != dated.key) {
                self.keys.push(dated);
            }
        }
        self.current = self.current.or(other.current);
        self.keys.len() - before
    }

    /// Holds the secrets.
    pub fn to_text(&self) -> String {
        let stored = |DatedKey { key, created }: &DatedKey| StoredKey {
            id: key.id.to_string(),
            aes_256: hex::encode(key.secret),
            created: created.timestamp(),
        };
        let (current, keys) = (self.current.map(|id| id.to_string()), self.keys.iter().map(stored).collect());
        serde_json::to_string_pretty(&Stored { version: FILE_VERSION, current, keys }).expect("it has only text") + "\n"
    }

    /// Writes a new file for its owner alone, and never replaces one.
    pub fn export(&self, file: &Path) -> Result<(), TapeKeyError> {
        let write = || {
            let mut created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
            created.write_all(self.to_text().as_bytes())?;
            created.sync_all()
        };
        write().map_err(|cause| TapeKeyError { file: file.to_owned(), cause })
    }

    /// Changes the file durably, and alone, so that two commands at once cannot drop each other's key.
    pub fn change<T>(file: &Path, edit: impl FnOnce(&mut Self) -> T) -> Result<T, TapeKeyError> {
        let failed = |cause| TapeKeyError { file: file.to_owned(), cause };
        // Replacing a link would leave the file that it points to, and that is backed up, without the new key.
        let file = &file.canonicalize().unwrap_or_else(|_| file.to_owned());
        let parent = file.parent().unwrap_or(Path::new("/"));
        let directory = File::open(parent).map_err(failed)?;
        directory.lock().map_err(failed)?;
        let mut keys = Self::load(file)?;
        let result = edit(&mut keys);

        let draft = parent.join(format!(".tape-keys-{}", uuid::Uuid::new_v4()));
        let replace = || {
            // Run by root, it must stay readable to the server's own user.
            let owner = fs::metadata(file).or_else(|_| directory.metadata())?;
            let _ = std::os::unix::fs::chown(&draft, Some(std::os::unix::fs::MetadataExt::uid(&owner)), None);
            fs::rename(&draft, file)?;
            directory.sync_all()
        };
        let saved = keys.export(&draft).map_err(|error| error.cause).and_then(|()| replace());
        let _ = fs::remove_file(&draft);
        saved.map(|()| result).map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn rotation_keeps_old_keys_and_the_file_is_private() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("keys.json");
        let ids = std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(|| TapeKeys::change(&file, TapeKeys::rotate).unwrap()))
                .map(|t| t.join().unwrap())
        });
        let keys = TapeKeys::load(&file).unwrap();
        assert!(ids.iter().all(|id| keys.for_drive().iter().any(|key| key.id == *id)));
        assert_eq!(keys.current(), Some(keys.all()[3].key.id));
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(keys.export(&file).is_err());
    }

    #[test]
    fn a_mistyped_key_is_refused_without_being_quoted() {
        let mut keys = TapeKeys::default();
        keys.rotate();
        let (text, secret) = (keys.to_text(), hex::encode(keys.all()[0].key.secret));
        assert_eq!(TapeKeys::parse(&text).unwrap(), keys);
        let mistyped = format!("{}{}", &secret[..63], if secret.ends_with('0') { '1' } else { '0' });
        let misplaced = text.replace("\"version\": 1", &format!("\"version\": \"{secret}\""));
        for damaged in [text.replace(&secret, &mistyped), text.replace(&secret, &secret[1..]), misplaced] {
            assert!(!TapeKeys::parse(&damaged).unwrap_err().to_string().contains(&secret[1..20]));
        }
        assert!(!format!("{keys:?}").contains("secret"));
    }
}
