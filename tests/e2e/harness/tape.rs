//! Looking at, and interfering with, a site's library and cache.

use std::fs;
use std::path::{Path, PathBuf};

use aws_sdk_s3::types::{GlacierJobParameters, RestoreRequest, Tier};
use serde_json::Value;
use tapecore::emulator::{Fault, save_faults};

use super::{RawRequest, Site, wait_until};

pub const MIB: usize = 1 << 20;
pub const FIRST_CARTRIDGE: &str = "TW0001L9";

impl Site {
    pub fn cartridge_file(&self, barcode: &str) -> PathBuf {
        self.data_dir().join(format!("library/{barcode}.tape"))
    }

    /// Replaces the faults that the virtual library obeys.
    pub fn inject(&self, faults: &[Fault]) {
        save_faults(&self.data_dir().join("library"), faults).unwrap();
    }

    pub async fn status(&self) -> Value {
        self.cli(&["status", "--json"]).await.json()
    }

    /// All that `status` asks the operator to see to.
    pub async fn attention(&self) -> String {
        self.status().await["attention"].to_string()
    }

    pub async fn cartridge(&self, barcode: &str) -> Value {
        let all = self.cli(&["cartridge", "list", "--json"]).await.json();
        all.as_array().unwrap().iter().find(|cartridge| cartridge["barcode"] == barcode).unwrap().clone()
    }

    pub async fn whereabouts(&self, bucket: &str, key: &str) -> Value {
        self.cli(&["object", &format!("s3://{bucket}/{key}"), "--json"]).await.json()
    }

    pub async fn tape_bytes_read(&self) -> usize {
        self.metric("tapewell_drive_read_bytes_total").await as usize
    }

    /// Every data and stub file in the cache.
    pub fn cache_files(&self) -> Vec<PathBuf> {
        let entries =
            |directory: &Path| fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
        entries(&self.data_dir().join("cache"))
            .filter(|shard| !shard.ends_with("nodes") && !shard.ends_with("set-aside"))
            .flat_map(|shard| entries(&shard).collect::<Vec<_>>())
            .collect()
    }

    pub fn cache_bytes_on_disk(&self) -> usize {
        self.cache_files().iter().filter_map(|file| fs::metadata(file).ok()).map(|file| file.len() as usize).sum()
    }

    pub async fn put_as(&self, class: &str, bucket: &str, key: &str, body: &[u8]) {
        let put = self.raw("PUT", &format!("/{bucket}/{key}")).header("x-amz-storage-class", class);
        assert_eq!(put.body(body).send().await.error(), (200, ""));
    }

    /// A GET of `length` bytes from `start`.
    pub fn raw_range(&self, target: &str, start: usize, length: usize) -> RawRequest {
        self.raw("GET", target).header("range", &format!("bytes={start}-{}", start + length - 1))
    }

    pub async fn restore(&self, bucket: &str, key: &str, tier: Tier) {
        let job = GlacierJobParameters::builder().tier(tier).build().unwrap();
        let request = RestoreRequest::builder().days(1).glacier_job_parameters(job).build();
        self.s3().restore_object().bucket(bucket).key(key).restore_request(request).send().await.unwrap();
    }

    pub async fn is_restored(&self, bucket: &str, key: &str) -> bool {
        let head = self.s3().head_object().bucket(bucket).key(key).send().await.unwrap();
        head.restore().is_some_and(|state| state.contains("\"false\""))
    }

    pub async fn wait_for_metric(&self, name: &str, holds: impl Fn(f64) -> bool) {
        wait_until(name, async || holds(self.metric(name).await)).await;
    }
}
