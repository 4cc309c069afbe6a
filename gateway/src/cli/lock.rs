use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::Failure;

/// The right to change `data_dir`. The kernel releases it however the process ends.
pub struct DataLock {
    _file: File,
}

impl DataLock {
    /// Makes the directory if need be, for its owner alone.
    pub fn take(data_dir: &Path) -> Result<Self, Failure> {
        make_data_dir(data_dir)?;
        let (path, unusable) = (data_dir.join("lock"), unusable(data_dir));
        let mut file = File::options().create(true).append(true).open(&path).map_err(&unusable)?;
        match file.try_lock() {
            Ok(()) => {
                // Only a hint for the message below, which a full disk must not turn into a failure to start.
                let _ = file.set_len(0).and_then(|()| write!(file, "{}", std::process::id()));
                Ok(Self { _file: file })
            }
            Err(TryLockError::WouldBlock) => {
                let holder = fs::read_to_string(&path).ok().and_then(|text| text.parse::<u32>().ok());
                Err(Failure::new(format_args!(
                    "another Tapewell{} is already using {}; stop it first, or choose another data_dir",
                    holder.map(|id| format!(" (process {id})")).unwrap_or_default(),
                    data_dir.display()
                )))
            }
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }
}

fn unusable(data_dir: &Path) -> impl Fn(std::io::Error) -> Failure {
    move |error| Failure::new(format_args!("cannot use {} as data_dir: {error}", data_dir.display()))
}

pub(super) fn make_data_dir(data_dir: &Path) -> Result<(), Failure> {
    let new_directories = data_dir.ancestors().take_while(|directory| !directory.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(data_dir).map_err(unusable(data_dir))?;
    let mut parents = data_dir.ancestors().skip(1).take(new_directories);
    parents.try_for_each(|parent| File::open(parent)?.sync_all()).map_err(unusable(data_dir))
}
