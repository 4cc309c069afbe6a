//! A table or JSON array that may have millions of rows, and so is printed as it comes.

use serde::Serialize;

use super::{Context, Failure, output};

const ROWS_AT_ONCE: usize = 1000;

pub struct Listing<const N: usize> {
    json: bool,
    header: [&'static str; N],
    rows: Vec<[String; N]>,
    /// Held back until it is known whether a comma follows it.
    last_item: Option<String>,
    started: bool,
}

impl Context {
    pub fn listing<const N: usize>(&self, header: [&'static str; N]) -> Listing<N> {
        Listing { json: self.json, header, rows: Vec::new(), last_item: None, started: false }
    }
}

impl<const N: usize> Listing<N> {
    /// Takes each item with its row.
    pub fn add(&mut self, items: impl Iterator<Item = (impl Serialize, [String; N])>) -> Result<(), Failure> {
        for (item, row) in items {
            if self.json {
                let previous = self.last_item.replace(serde_json::to_string(&item)?);
                output::json_text(&previous.map_or("[".to_owned(), |previous| format!("  {previous},")));
            } else {
                self.rows.push(row);
            }
        }
        if self.rows.len() >= ROWS_AT_ONCE {
            self.print_rows();
        }
        Ok(())
    }

    pub fn finish(mut self) {
        if self.json {
            output::json_text(&self.last_item.map_or("[]".to_owned(), |last| format!("  {last}\n]")));
        } else if !self.started || !self.rows.is_empty() {
            self.print_rows();
        }
    }

    fn print_rows(&mut self) {
        let rows = self.rows.drain(..);
        if self.started {
            output::columns(rows)
        } else {
            output::table(self.header, rows)
        }
        self.started = true;
    }
}
