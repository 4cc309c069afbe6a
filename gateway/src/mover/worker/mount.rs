//! Getting a cartridge into the drive, making sure of what it is, and putting it back.

use tapecore::drive::Tape;
use tapecore::ltfs::{self, Access, Contents, Format, Index, Label, LtfsError, Volume};
use uuid::Uuid;

use super::identity::expect_all_indexes;
use super::{JobError, Worker};
use crate::catalog::cartridges::{self, Cartridge, Usage};
use crate::catalog::mounted_volumes;
use crate::catalog::tape_queue::Lane;
use crate::layout::Site;
use crate::model::CartridgeState;
use crate::mover::hardware::suits;
use crate::mover::hardware::used_bytes;
use crate::mover::report::Activity;
use crate::witness;

/// The cartridge in the drive.
pub(super) struct Loaded {
    pub(super) barcode: String,
    /// What its first blocks say. Absent until it is ready, and again after a failure.
    contents: Option<Contents>,
    /// Present between batches.
    volume: Option<Volume>,
    /// Whether a write may have left it inconsistent.
    needs_recovery: bool,
}

impl Loaded {
    /// A cartridge that was already in the drive, and so may have been cut off in mid-write.
    pub(super) fn found(barcode: String) -> Self {
        Self { barcode, contents: None, volume: None, needs_recovery: true }
    }

    /// After a failure, nothing that was known about the tape holds.
    pub(super) fn forget(&mut self) {
        (self.contents, self.volume) = (None, None);
    }

    /// Makes sure that nothing more is written, not even at unloading.
    pub(super) fn abandon_volume(&mut self) {
        (self.volume, self.needs_recovery) = (None, false);
    }
}

impl Worker {
    pub(super) fn is_mounted(&self, barcode: &str) -> bool {
        self.loaded.as_ref().is_some_and(|loaded| loaded.barcode == barcode && loaded.contents.is_some())
    }

    /// Mounts for reading by position, which needs no index.
    pub(super) fn mount_to_read(&mut self, barcode: &str) -> Result<Label, JobError> {
        let cartridge = self.cartridge(barcode)?;
        match self.load(barcode) {
            Ok(contents) => self.expect_volume(&cartridge, contents),
            Err(error) => Err(self.fault_of_cartridge(barcode, error)?),
        }
    }

    /// Mounts for writing, formatting a blank cartridge and recovering a crashed one. `None` if it takes no more.
    ///
    /// The caller hands the volume back with [`Self::keep_volume`] if it is still sound.
    pub(super) fn mount_to_write(&mut self, barcode: &str, lane: &Lane) -> Result<Option<Volume>, JobError> {
        match self.mount_or_format(barcode, lane) {
            // The next plan chooses another.
            Err(JobError::Ahead) => Ok(None),
            mounted => mounted,
        }
    }

    fn mount_or_format(&mut self, barcode: &str, lane: &Lane) -> Result<Option<Volume>, JobError> {
        let cartridge = self.cartridge(barcode)?;
        let ours = cartridge.pool.as_ref() == Some(&lane.pool) && cartridge.copy == Some(lane.copy);
        match cartridge.state {
            CartridgeState::Blank => {}
            CartridgeState::Formatting | CartridgeState::Open if ours => {}
            _ => return Ok(None),
        }
        let contents = self.load(barcode)?;
        if self.loaded.as_ref().is_some_and(|loaded| loaded.volume.is_none()) && !self.takes_writes(barcode)? {
            return Ok(None);
        }
        if let Some(loaded) = &mut self.loaded {
            loaded.needs_recovery = true;
            if let Some(volume) = loaded.volume.take() {
                return match self.batch_ahead(&cartridge, volume.index()) {
                    Some(newest) => Err(self.leave_alone(barcode, newest)),
                    None => Ok(Some(volume)),
                };
            }
        }
        let mounted = barcode.to_owned();
        self.write(async move |tx| mounted_volumes::add(&tx, &mounted).await)?;
        if cartridge.state == CartridgeState::Open {
            self.expect_volume(&cartridge, contents)?;
            self.bay.record_for(lane, false)?;
            return self.recover(&cartridge).map(Some);
        }
        self.format(&cartridge, contents, lane).map(Some)
    }

    /// A cartridge that does not is passed over for as long as it stays in the library, and keeps its state.
    fn takes_writes(&mut self, barcode: &str) -> Result<bool, JobError> {
        let Some(obstacle) = self.bay.obstacle_to_writing()? else { return Ok(true) };
        tracing::warn!(barcode, "the cartridge is not written: {obstacle}");
        if let Some(loaded) = &mut self.loaded {
            loaded.abandon_volume();
        }
        let mut board = self.context.board.lock();
        board
            .libraries
            .entry(self.bay.library.clone())
            .or_default()
            .stock
            .unwritable
            .insert(barcode.to_owned(), obstacle);
        Ok(false)
    }

    /// Lends the drive to the inspections that wait for a cartridge, whatever it turns out to hold.
    pub(super) fn inspect(&mut self, barcode: &str) -> Result<(), JobError> {
        let loaded = self.load(barcode).map(drop);
        if loaded.as_ref().is_err_and(|error| !matches!(error.blame(), super::Blame::Cartridge(_))) {
            return loaded;
        }
        self.show(Activity::Reading);
        let waiting = self.context.board.lock().inspections.clone();
        for inspection in waiting.iter().filter(|inspection| inspection.barcode == barcode) {
            inspection.run(loaded.as_ref().map(|()| &mut self.bay.drive as _).map_err(ToString::to_string));
        }
        loaded
    }

    pub(super) fn keep_volume(&mut self, volume: Volume) {
        if let Some(loaded) = &mut self.loaded {
            loaded.volume = Some(volume);
        }
    }

    pub(super) fn usage(&mut self, volume: &Volume) -> Result<Usage, JobError> {
        let capacity = self.bay.drive.capacity(volume.label().data_partition())?;
        Ok(Usage {
            generation: volume.index().header().generation,
            capacity_bytes: capacity.total_bytes,
            used_bytes: used_bytes(capacity),
        })
    }

    /// Leaves the volume consistent if it can, and returns the cartridge to its slot.
    pub(super) fn unload(&mut self) -> Result<(), JobError> {
        let Some(barcode) = self.loaded.as_ref().map(|loaded| loaded.barcode.clone()) else { return Ok(()) };
        self.show(Activity::Unloading);
        if let Err(error) = self.unmount(&barcode) {
            // The data partition's index is synced, so nothing is lost by this.
            self.note_failure(&barcode, &error);
        }
        // The drive forgets its figures for this cartridge once it is out.
        if let Err(error) = self.read_logs() {
            tracing::debug!(%error, "the drive's logs could not be read before unloading");
        }
        self.gauges.note_unloaded();
        self.context.board.lock().handed_over.remove(&barcode);
        let returned = self.bay.put_back();
        let holds = if returned.is_ok() { None } else { self.bay.holds().unwrap_or(Some(barcode)) };
        self.note_loaded(holds);
        returned?;
        self.failed_unloads = 0;
        Ok(())
    }

    fn unmount(&mut self, barcode: &str) -> Result<(), JobError> {
        let Some(loaded) = self.loaded.as_mut().filter(|loaded| loaded.needs_recovery) else { return Ok(()) };
        let volume = match loaded.volume.take() {
            Some(volume) => volume,
            None => {
                let known = self.runtime.block_on(cartridges::get(self.context.catalog.read(), barcode))?;
                let Some(cartridge) = known.filter(|known| known.state == CartridgeState::Open) else { return Ok(()) };
                let contents = self.load(barcode)?;
                self.expect_volume(&cartridge, contents)?;
                self.recover(&cartridge)?
            }
        };
        self.unmount_volume(volume, barcode)
    }

    pub(super) fn unmount_volume(&mut self, volume: Volume, barcode: &str) -> Result<(), JobError> {
        volume.unmount(&mut self.bay.drive)?;
        let barcode = barcode.to_owned();
        Ok(self.write(async move |tx| mounted_volumes::remove(&tx, &barcode).await)?)
    }

    pub(super) fn load(&mut self, barcode: &str) -> Result<Contents, JobError> {
        if self.loaded.as_ref().is_none_or(|loaded| loaded.barcode != barcode) {
            match self.unload() {
                Err(error) if error.blames_cartridge() => {
                    self.note_failed_unload(&error);
                    return Err(JobError::Obstructed(error.to_string()));
                }
                unloaded => unloaded?,
            }
            self.show(Activity::Loading);
            let stranded = self.context.board.lock().is_stranded(barcode);
            let fetched = match self.bay.is_fed_by_hand() {
                true => self.receive(&self.cartridge(barcode)?),
                false => self.bay.fetch(barcode).map_err(JobError::from),
            };
            let holds = if fetched.is_ok() { Some(barcode.to_owned()) } else { self.bay.holds().unwrap_or(None) };
            self.note_loaded(holds);
            fetched?;
            self.loaded.iter_mut().for_each(|loaded| loaded.needs_recovery |= stranded);
            self.metrics.mounts.inc();
            tracing::info!(barcode, "loading");
        }
        if let Some(contents) = self.loaded.as_ref().and_then(|loaded| loaded.contents.clone()) {
            return Ok(contents);
        }
        self.runtime.block_on(self.context.confirm_claims())?;
        self.bay.make_ready()?;
        self.show(Activity::Mounting);
        let contents = ltfs::probe(&mut self.bay.drive)?;
        if let Some(loaded) = &mut self.loaded {
            loaded.contents = Some(contents.clone());
        }
        Ok(contents)
    }

    pub(super) fn note_loaded(&mut self, barcode: Option<String>) {
        let found = |barcode: String| Loaded { needs_recovery: self.is_to_recover(&barcode), ..Loaded::found(barcode) };
        self.loaded = barcode.clone().map(found);
        self.post(|drive| drive.loaded = barcode);
    }

    /// Whether an earlier unmount failed, and this drive can make up for it.
    fn is_to_recover(&self, barcode: &str) -> bool {
        let mounted = self.runtime.block_on(mounted_volumes::open(self.context.catalog.read())).unwrap_or_default();
        let board = self.context.board.lock();
        let drive = &board.drives[self.id];
        mounted.iter().any(|(its, _)| its == barcode)
            && drive.out_of_service.is_none()
            && suits(drive.care.generation, barcode, true)
            && board.can_write(barcode)
    }

    fn recover(&mut self, cartridge: &Cartridge) -> Result<Volume, JobError> {
        let (site, mut ahead) = (Site(self.context.catalog.site()), None);
        let check = |index: &Index| {
            ahead = witness::batch_ahead(cartridge, site, index);
            if ahead.is_some() { Err(JobError::Ahead) } else { Ok(()) }
        };
        let mounted = Volume::mount_checked(&mut self.bay.drive, Access::Write, check);
        if let Some(newest) = ahead {
            return Err(self.leave_alone(&cartridge.barcode, newest));
        }
        let volume = mounted.inspect_err(|_| self.loaded.iter_mut().for_each(Loaded::forget))?;
        for finding in volume.findings() {
            tracing::warn!(barcode = cartridge.barcode, "found at mounting: {finding}");
        }
        for repair in volume.repairs() {
            tracing::warn!(barcode = cartridge.barcode, "repaired: {repair}");
        }
        expect_all_indexes(cartridge, &volume)?;
        let barcode = cartridge.barcode.clone();
        self.write(async move |tx| cartridges::mark_witnessed(&tx, &barcode).await)?;
        Ok(volume)
    }

    fn format(&mut self, cartridge: &Cartridge, contents: Contents, lane: &Lane) -> Result<Volume, JobError> {
        let begun = cartridge.volume.filter(|_| cartridge.state == CartridgeState::Formatting);
        let uuid = begun.unwrap_or_else(Uuid::new_v4);
        let overwrite = match contents {
            Contents::Blank => false,
            Contents::Unfinished { uuid: found } if found == uuid => false,
            // Ours, and empty: nothing is written to a volume until the catalogue has it as open.
            Contents::Ltfs(label) if label.uuid == uuid => match Volume::mount(&mut self.bay.drive, Access::Read) {
                Ok(volume) if volume.index().header().generation > 1 => {
                    return Err(match self.batch_ahead(cartridge, volume.index()) {
                        Some(newest) => self.leave_alone(&cartridge.barcode, newest),
                        None => JobError::Unexpected("it holds data that the catalogue does not know of".to_owned()),
                    });
                }
                Ok(_) | Err(LtfsError::NoIndex | LtfsError::NotLtfs(_)) => true,
                Err(error) => return Err(error.into()),
            },
            other => {
                self.expect_no_stranger(cartridge, &other)?;
                return Err(JobError::Foreign(describe(&other)));
            }
        };

        self.bay.record_for(lane, true)?;
        let (barcode, lane) = (cartridge.barcode.clone(), lane.clone());
        self.write(move |tx| async move { cartridges::begin_format(&tx, &barcode, uuid, &lane).await })?;
        self.show(Activity::Formatting);
        tracing::info!(
            barcode = cartridge.barcode,
            key_id = self.bay.key().map(|id| id.to_string()),
            "formatting a blank cartridge"
        );
        let mut format = Format::new(uuid, &cartridge.barcode);
        format.overwrite = overwrite;
        let volume = Volume::format(&mut self.bay.drive, &format)?;
        if let Some(loaded) = &mut self.loaded {
            loaded.contents = Some(Contents::Ltfs(volume.label().clone()));
        }
        let (barcode, usage) = (cartridge.barcode.clone(), self.usage(&volume)?);
        self.write(move |tx| async move {
            cartridges::record_usage(&tx, &barcode, usage).await?;
            cartridges::set_state(&tx, &barcode, CartridgeState::Open, None).await
        })?;
        Ok(volume)
    }

    pub(super) fn cartridge(&self, barcode: &str) -> Result<Cartridge, JobError> {
        let known = self.runtime.block_on(cartridges::get(self.context.catalog.read(), barcode))?;
        known.ok_or_else(|| JobError::Unexpected("the catalogue does not know it".to_owned()))
    }
}

pub(super) fn describe(contents: &Contents) -> String {
    match contents {
        Contents::Blank => "nothing".to_owned(),
        Contents::Unfinished { uuid } => format!("an unfinished format of volume {uuid}"),
        Contents::Ltfs(label) => format!("the LTFS volume {} labelled {:?}", label.uuid, label.barcode),
        Contents::Foreign(what) => format!("other data: {what}"),
    }
}
