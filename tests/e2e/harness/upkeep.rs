//! Looking at an object's copies, and spoiling them.

use serde_json::Value;
use tapecore::emulator::Fault;

use super::{Site, wait_for};

/// A library of small cartridges. `rest` continues its table.
pub fn small_library(drives: usize, cartridges: usize, rest: &str) -> String {
    format!(
        "[[library]]\ndrives = {drives}\ncartridges = {cartridges}\ncapacity = \"64 MB\"\ntime_scale = 0.0\n{rest}\n"
    )
}

impl Site {
    /// Runs a command line whose words hold no spaces, and gives what it printed.
    pub async fn ok(&self, line: &str) -> String {
        self.cli(&line.split(' ').collect::<Vec<_>>()).await.success()
    }

    pub async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")).await).unwrap()
    }

    pub async fn refused(&self, line: &str) -> String {
        self.cli(&line.split(' ').collect::<Vec<_>>()).await.failure()
    }

    /// The first cartridge of each complete copy.
    pub async fn holders(&self, bucket: &str, key: &str) -> Vec<String> {
        let object = self.whereabouts(bucket, key).await;
        let complete = object["copies"].as_array().unwrap().iter().filter(|copy| copy["complete"] == true);
        complete.map(|copy| copy["segments"][0]["barcode"].as_str().unwrap().to_owned()).collect()
    }

    /// Waits until an object has `copies` complete copies, none of them on `barcode`.
    pub async fn await_copies_off(&self, bucket: &str, key: &str, copies: usize, barcode: &str) -> Vec<String> {
        let is_done = |holders: &Vec<String>| holders.len() == copies && !holders.iter().any(|it| it == barcode);
        wait_for("the copies", async || Some(self.holders(bucket, key).await).filter(is_done)).await
    }

    /// A fault that makes one block of a copy unreadable. Blocks have 512 KiB, and copies count from 1.
    pub async fn bad_block(&self, bucket: &str, key: &str, copy: usize, block: u64) -> Fault {
        let segment = &self.whereabouts(bucket, key).await["copies"][copy - 1]["segments"][0];
        let block = segment["block"].as_u64().unwrap() + block;
        Fault::unreadable(segment["barcode"].as_str().unwrap(), 1, block..=block)
    }

    /// Moves a cartridge's file out of the virtual library, as an operator takes it from the mail slot.
    pub fn take_away(&self, barcode: &str) {
        std::fs::rename(self.cartridge_file(barcode), self.path().join(barcode)).unwrap();
    }

    pub fn bring_back(&self, barcode: &str) {
        std::fs::rename(self.path().join(barcode), self.cartridge_file(barcode)).unwrap();
    }

    /// Every manifest line on a cartridge, which the virtual library stores as it is.
    pub fn records_on(&self, barcode: &str) -> Vec<Value> {
        let tape = std::fs::read(self.cartridge_file(barcode)).unwrap();
        let starts =
            tape.windows(9).enumerate().filter(|(_, window)| *window == b"{\"type\":\"").map(|(start, _)| start);
        starts
            .filter_map(|start| serde_json::from_slice(tape[start..].split(|byte| *byte == b'\n').next()?).ok())
            .collect()
    }
}
