//! The key that may do everything: from the environment, or else generated once and kept in `data_dir`.

use std::fmt;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::source::Environment;

const ACCESS_VARIABLE: &str = "TAPEWELL_ACCESS_KEY";
const SECRET_VARIABLE: &str = "TAPEWELL_SECRET_KEY";
const FILE_VERSION: u32 = 1;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RootKey {
    pub access_key: String,
    pub secret_key: String,
}

impl fmt::Debug for RootKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RootKey").field("access_key", &self.access_key).finish_non_exhaustive()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyOrigin {
    Environment,
    File,
    /// Just now, so this is the one time to show it.
    Generated,
}

#[derive(Debug, thiserror::Error)]
pub enum RootKeyError {
    #[error("{ACCESS_VARIABLE} and {SECRET_VARIABLE} must be set together, or neither")]
    HalfSet,
    #[error("{ACCESS_VARIABLE} must be printable ASCII without spaces, `/`, `,` or `:`, and {SECRET_VARIABLE} UTF-8")]
    BadCharacters,
    #[error("cannot use the root key in {}: {cause}", file.display())]
    File { file: PathBuf, cause: io::Error },
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    #[serde(flatten)]
    key: RootKey,
}

impl RootKey {
    pub fn file(data_dir: &Path) -> PathBuf {
        data_dir.join("root-key.json")
    }

    pub fn find(data_dir: &Path) -> Result<Option<(Self, KeyOrigin)>, RootKeyError> {
        Self::find_in(&Environment::of_process(), data_dir)
    }

    /// The caller holds the lock on `data_dir`.
    pub fn find_or_generate(data_dir: &Path) -> Result<(Self, KeyOrigin), RootKeyError> {
        Self::find(data_dir)?.map_or_else(|| Ok((Self::generate(data_dir)?, KeyOrigin::Generated)), Ok)
    }

    fn find_in(environment: &Environment, data_dir: &Path) -> Result<Option<(Self, KeyOrigin)>, RootKeyError> {
        match (environment.get(ACCESS_VARIABLE), environment.get(SECRET_VARIABLE)) {
            (Some(access), Some(secret)) => {
                // An environment file saved on Windows leaves a carriage return on each value.
                let (access, secret) = (access.to_str().map(str::trim), secret.to_str().map(str::trim));
                let is_plain = |key: &&str| key.chars().all(|c| c.is_ascii_graphic() && !"/,:".contains(c));
                match access.filter(is_plain).zip(secret).ok_or(RootKeyError::BadCharacters)? {
                    ("", _) | (_, "") => Err(RootKeyError::HalfSet),
                    (access, secret) => Ok(Some((
                        Self { access_key: access.into(), secret_key: secret.into() },
                        KeyOrigin::Environment,
                    ))),
                }
            }
            (None, None) => match read(&Self::file(data_dir)) {
                Ok(key) => Ok(Some((key, KeyOrigin::File))),
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(cause) => Err(RootKeyError::File { file: Self::file(data_dir), cause }),
            },
            _ => Err(RootKeyError::HalfSet),
        }
    }

    pub(crate) fn random() -> Self {
        Self {
            access_key: format!("TW{}", hex::encode_upper(rand::random::<[u8; 9]>())),
            secret_key: hex::encode(rand::random::<[u8; 20]>()),
        }
    }

    fn generate(data_dir: &Path) -> Result<Self, RootKeyError> {
        let key = Self::random();
        write(data_dir, &key).map_err(|cause| RootKeyError::File { file: Self::file(data_dir), cause })?;
        Ok(key)
    }
}

fn read(file: &Path) -> io::Result<RootKey> {
    // serde's own message could quote the secret.
    let damaged = || io::Error::other("the file is damaged; delete it, and the next start makes a new key");
    let KeyFile { version, key } = serde_json::from_slice(&fs::read(file)?).map_err(|_| damaged())?;
    if version != FILE_VERSION {
        return Err(io::Error::other(format!("its format {version} is from a newer Tapewell")));
    }
    if key.access_key.is_empty() || key.secret_key.is_empty() { Err(damaged()) } else { Ok(key) }
}

fn write(data_dir: &Path, key: &RootKey) -> io::Result<()> {
    let path = RootKey::file(data_dir);
    let unfinished = path.with_extension("new");
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&unfinished)?;
    serde_json::to_writer_pretty(&file, &KeyFile { version: FILE_VERSION, key: key.clone() })?;
    file.write_all(b"\n")?;
    file.sync_all()?;
    fs::rename(unfinished, path)?;
    File::open(data_dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::super::tests::environment;
    use super::*;

    #[test]
    fn a_generated_key_is_private_and_is_found_again() {
        let directory = tempfile::tempdir().unwrap();
        let find = || RootKey::find_in(&Environment::default(), directory.path()).unwrap();
        assert_eq!(find(), None);
        let key = RootKey::generate(directory.path()).unwrap();
        assert_eq!(fs::metadata(RootKey::file(directory.path())).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(!format!("{key:?}").contains(&key.secret_key));
        assert_eq!(find(), Some((key, KeyOrigin::File)));
    }

    #[test]
    fn the_environment_wins_but_must_give_both_halves() {
        let directory = tempfile::tempdir().unwrap();
        RootKey::generate(directory.path()).unwrap();
        let find = |variables: &[(&str, &str)]| RootKey::find_in(&environment(variables), directory.path());
        let (key, origin) = find(&[(ACCESS_VARIABLE, "me\r"), (SECRET_VARIABLE, "hush\r")]).unwrap().unwrap();
        assert_eq!((key.access_key.as_str(), key.secret_key.as_str(), origin), ("me", "hush", KeyOrigin::Environment));
        assert!(matches!(find(&[(ACCESS_VARIABLE, "me")]), Err(RootKeyError::HalfSet)));
        assert!(matches!(find(&[(ACCESS_VARIABLE, "me"), (SECRET_VARIABLE, " ")]), Err(RootKeyError::HalfSet)));
    }
}
