//! Verifying on the operator's command.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{UpkeepError, known};
use crate::catalog::verifications::{self, Verification};
use crate::catalog::versions::Entry;
use crate::catalog::{CatalogError, damage, listing, tape_extents, versions};
use crate::model::{Id, Progress};
use crate::objects::Store;

const PAGE: usize = 500;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum VerifyScope {
    All,
    Cartridges(Vec<String>),
    /// Every copy of every version under it.
    Prefix {
        bucket: String,
        prefix: String,
    },
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    pub cartridges: Vec<CartridgeVerified>,
    /// Cartridges that hold some of the data, and were passed over for being in no library.
    pub absent: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CartridgeVerified {
    pub barcode: String,
    /// Each segment of an object counts.
    pub objects: u64,
    pub bytes: u64,
    pub bad_objects: u64,
    /// The first few of those.
    pub faults: Vec<VerifyFault>,
    /// What is wrong with the cartridge as a whole.
    pub problem: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VerifyFault {
    pub bucket: String,
    pub key: String,
    pub cause: String,
    /// Whether no good copy is left to write it again from.
    pub damaged: bool,
}

impl Verified {
    pub fn is_sound(&self) -> bool {
        self.cartridges.iter().all(|cartridge| cartridge.bad_objects == 0 && cartridge.problem.is_none())
    }
}

impl Store {
    /// Fails if [`Self::verify`] would refuse.
    pub async fn check_verify(&self, scope: &VerifyScope) -> Result<(), UpkeepError> {
        match scope {
            VerifyScope::All => {}
            VerifyScope::Prefix { bucket, .. } => drop(self.bucket(bucket).await?),
            VerifyScope::Cartridges(barcodes) => {
                let survey = self.mover.survey().await?;
                for barcode in barcodes {
                    let cartridge = known(&survey, barcode)?;
                    let is_empty = !cartridge.holds_our_data() && !cartridge.holds_objects;
                    let empty = is_empty.then(|| format!("is {}, and holds nothing to verify", cartridge.state));
                    if let Some(cause) = empty.or_else(|| survey.obstacle_to_reading(barcode)) {
                        return Err(UpkeepError::Refused(format!("cartridge {barcode} {cause}")));
                    }
                }
            }
        }
        Ok(())
    }

    /// Reads data back from tape and checks it. Bad copies are written again afterwards, and the reading goes on even if
    /// this is dropped, and after a restart. `progress` counts the bytes read.
    pub async fn verify(&self, scope: &VerifyScope, progress: &Progress) -> Result<Verified, UpkeepError> {
        self.check_verify(scope).await?;
        let (mut within, mut holders) = (None, BTreeMap::new());
        if let VerifyScope::Prefix { bucket, prefix } = scope {
            let bucket = self.bucket(bucket).await?.id;
            (within, holders) = (Some((bucket, prefix.clone())), self.holders_of(bucket, prefix).await?);
        }
        let (survey, mut barcodes, mut absent, mut total) = (self.mover.survey().await?, Vec::new(), Vec::new(), 0);
        for cartridge in &survey.cartridges {
            let whole = Some(cartridge.live_bytes).filter(|_| cartridge.holds_objects || cartridge.holds_our_data());
            let bytes = match scope {
                VerifyScope::All => whole,
                VerifyScope::Cartridges(named) => whole.filter(|_| named.contains(&cartridge.barcode)),
                VerifyScope::Prefix { .. } => holders.get(&cartridge.barcode).copied(),
            };
            if let Some(bytes) = bytes.filter(|_| cartridge.present) {
                barcodes.push(cartridge.barcode.clone());
                total += bytes;
            } else if bytes.is_some() {
                absent.push(cartridge.barcode.clone());
            }
        }

        let begin = self.catalog.write(move |tx| async move {
            let (request, within) = (tx.next_id(), within.as_ref().map(|(bucket, prefix)| (*bucket, prefix.as_str())));
            for barcode in &barcodes {
                verifications::add(&tx, Some(request), barcode, within).await?;
            }
            Ok::<_, CatalogError>(request)
        });
        let request = begin.await?;
        self.mover.wake_upkeep();
        loop {
            let all = verifications::of_request(self.catalog.read(), request).await?;
            progress.set(all.iter().map(|it| it.tally.bytes).sum::<u64>().min(total), total);
            if all.iter().all(|verification| verification.ended_at.is_some()) {
                let mut cartridges = Vec::new();
                for verification in all {
                    cartridges.push(self.report_verification(verification).await?);
                }
                return Ok(Verified { cartridges, absent });
            }
            self.mover.next_upkeep_step().await?;
        }
    }

    /// The cartridges that hold anything under a prefix, with how many bytes.
    async fn holders_of(&self, bucket: Id, prefix: &str) -> Result<BTreeMap<String, u64>, CatalogError> {
        let (db, mut holders) = (self.catalog.read(), BTreeMap::new());
        let mut page = listing::walk(db, bucket, prefix, None, PAGE).await?;
        while !page.is_empty() {
            let blobs: Vec<Id> = page.iter().filter_map(Entry::object).map(|object| object.blob).collect();
            for (barcode, bytes) in tape_extents::bytes_by_cartridge(db, &blobs).await? {
                *holders.entry(barcode).or_default() += bytes;
            }
            page = listing::walk(db, bucket, prefix, page.last(), PAGE).await?;
        }
        Ok(holders)
    }

    async fn report_verification(&self, verification: Verification) -> Result<CartridgeVerified, CatalogError> {
        let (db, Verification { barcode, tally, .. }) = (self.catalog.read(), verification);
        let mut faults = Vec::new();
        for (blob, cause) in tally.faults {
            if let Some(version) = versions::by_blobs(db, &[blob]).await?.pop() {
                let damaged = damage::is_lost(db, blob).await?;
                faults.push(VerifyFault { bucket: version.bucket, key: version.key, cause, damaged });
            }
        }
        let (objects, bytes, bad_objects, problem) = (tally.extents, tally.bytes, tally.bad_objects, tally.problem);
        Ok(CartridgeVerified { barcode, objects, bytes, bad_objects, faults, problem })
    }
}
