//! Holding all of a cartridge against the catalogue, which is the only way to get leave to erase it.

use std::collections::{BTreeMap, HashSet};

use tapecore::ltfs::{EntryId, Finding, Index, Volume};
use uuid::Uuid;

use super::facts::{Judged, Scene, subject, version_in};
use super::verdict::Verdict;
use crate::catalog::policies::Policies;
use crate::catalog::repacks::{self, Repack};
use crate::catalog::{Catalog, CatalogError, changes};
use crate::layout::Site;
use crate::layout::manifest::{Line, Placed};
use crate::model::{Change, Hold, HoldCause, RepackPhase, Version};

/// Proof that nothing is lost with a volume.
#[derive(Debug)]
pub(crate) struct LeaveToErase {
    volume: Uuid,
}

impl LeaveToErase {
    pub(crate) fn volume(&self) -> Uuid {
        self.volume
    }
}

#[derive(Debug)]
pub(crate) enum Conclusion {
    Erase(LeaveToErase),
    /// Records that are now queued must reach tape first.
    Wait,
    Hold(Vec<Hold>),
}

/// Is shown every line of a volume's manifests.
pub(crate) struct Comparison<'a> {
    catalog: &'a Catalog,
    volume: &'a Volume,
    scene: Scene,
    /// Until then, its live objects are needed as a matter of course.
    is_emptied: bool,
    /// The files that the lines account for.
    explained: HashSet<EntryId>,
    holds: BTreeMap<HoldCause, Hold>,
    has_carried: bool,
    has_queued_deletions: bool,
}

impl<'a> Comparison<'a> {
    pub(crate) async fn begin(
        catalog: &'a Catalog,
        policies: &Policies,
        repack: &Repack,
        volume: &'a Volume,
    ) -> Result<Self, CatalogError> {
        let scene = Scene::of(catalog.read(), policies, repack).await?;
        let (explained, holds, has_carried, has_queued_deletions) = Default::default();
        let is_emptied = repack.phase == RepackPhase::Released;
        Ok(Self { catalog, volume, scene, is_emptied, explained, holds, has_carried, has_queued_deletions })
    }

    /// Judges a page of lines, and queues the records that must outlive the cartridge.
    pub(crate) async fn add(&mut self, lines: Vec<Line>) -> Result<(), CatalogError> {
        let mut judged = self.scene.judge(self.catalog.read(), &lines).await?;
        // A deletion between two of those reads looks the same, and no write comes between the reads of another.
        let is_expected = |cause: HoldCause| cause == HoldCause::Needed && !self.is_emptied;
        if judged.iter().any(|it| matches!(it.verdict, Verdict::Hold(cause) if !is_expected(cause))) {
            let (scene, lines) = (self.scene.clone(), lines.clone());
            judged = self.catalog.write(async move |tx| scene.judge(&tx, &lines).await).await?;
        }
        let mut to_carry = Vec::new();
        for (line, Judged { verdict, .. }) in lines.into_iter().zip(judged) {
            if let Line::Object(placed) = &line {
                self.explained.extend(file_of(placed, Site(self.catalog.site()), self.volume.index()));
            }
            match verdict {
                Verdict::Spare => {}
                Verdict::Carry => to_carry.push(line),
                Verdict::DeletionQueued => self.has_queued_deletions = true,
                Verdict::Hold(HoldCause::Unknown) if self.scene.has_unindexed => {
                    self.hold(HoldCause::Unindexed, || name_of(&line))
                }
                Verdict::Hold(cause) => self.hold(cause, || name_of(&line)),
            }
        }
        self.has_carried |= !to_carry.is_empty();
        carry_in(self.catalog, self.scene.clone(), to_carry).await
    }

    pub(crate) async fn conclude(mut self) -> Result<Conclusion, CatalogError> {
        let (index, site) = (self.volume.index(), Site(self.catalog.site()));
        self.explained.extend(site.manifests(index).iter().filter_map(|manifest| index.find(&manifest.path)));
        for (id, _) in index.walk(EntryId::ROOT) {
            if !index.entry(id).is_directory() && !self.explained.contains(&id) {
                self.hold(HoldCause::ForeignFile, || index.path(id));
            }
        }
        for finding in self.volume.findings().iter().filter(|it| matches!(it, Finding::IncrementalIndex { .. })) {
            self.hold(HoldCause::ForeignFile, || finding.to_string());
        }
        Ok(if !self.holds.is_empty() {
            Conclusion::Hold(self.holds.into_values().collect())
        } else if self.has_carried || self.has_queued_deletions && !self.is_out_of_tape().await? {
            Conclusion::Wait
        } else {
            Conclusion::Erase(LeaveToErase { volume: self.volume.label().uuid })
        })
    }

    /// A deletion that is only acknowledged counts if it lacks nothing but room, which only an erasure can make.
    async fn is_out_of_tape(&self) -> Result<bool, CatalogError> {
        let db = self.catalog.read();
        let lanes = changes::lanes_with_deletions(db, self.scene.cartridge.lane()).await?;
        for lane in &lanes {
            if !changes::lack_only_tape(db, lane).await? {
                return Ok(false);
            }
        }
        Ok(!lanes.is_empty())
    }

    fn hold(&mut self, cause: HoldCause, example: impl FnOnce() -> String) {
        self.holds.entry(cause).or_insert_with(|| Hold { cause, count: 0, example: example() }).count += 1;
    }
}

/// Queues those of a cartridge's records that still matter, where they are not known from the cartridge itself.
pub(crate) async fn carry(
    catalog: &Catalog,
    policies: &Policies,
    repack: &Repack,
    changes: Vec<Change>,
) -> Result<(), CatalogError> {
    let scene = Scene::of(catalog.read(), policies, repack).await?;
    carry_in(catalog, scene, changes.into_iter().map(Line::Change).collect()).await
}

/// The lines are judged again in the write, so that no record is queued after its own deletion.
async fn carry_in(catalog: &Catalog, scene: Scene, lines: Vec<Line>) -> Result<(), CatalogError> {
    if lines.is_empty() {
        return Ok(());
    }
    let carry = catalog.write(move |tx| async move {
        let judged = scene.judge(&tx, &lines).await?;
        let needed = lines.into_iter().zip(judged).filter(|(_, judged)| judged.verdict == Verdict::Carry);
        let records = needed.map(|(line, Judged { lane, bucket, .. })| match line {
            Line::Object(placed) => (Change::Version(Box::new(placed.version)), bucket, lane),
            Line::Change(change) => (change, bucket, lane),
        });
        repacks::carry(&tx, &scene.cartridge.barcode, records.collect()).await
    });
    carry.await
}

/// The file or pack that a line names, unless another program has changed it.
fn file_of(placed: &Placed, site: Site, index: &Index) -> Option<EntryId> {
    if let Some(pack) = placed.pack {
        return index.find(&site.pack_path(pack.number));
    }
    let id = index.find(&site.path(&placed.path))?;
    let file = index.entry(id).file()?;
    let is_as_written = file.length == placed.length
        && file.extents.len() <= 1
        && file.extents.iter().all(|extent| {
            (extent.start.position.partition, extent.start.position.block, extent.start.byte_offset) == placed.at
        });
    is_as_written.then_some(id)
}

fn name_of(line: &Line) -> String {
    let subject = subject(line);
    version_in(line).map_or_else(|| format!("s3://{}/{}", subject.bucket, subject.key), Version::url)
}
