//! The parts of the benchmark that run on modelled time. `tests/bench/run` calls it and explains the figures.

use std::path::PathBuf;

use tapewell::modelling;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let figures = match (arguments.next().as_deref(), arguments.next().map(PathBuf::from)) {
        (Some("site"), Some(directory)) => modelling::site(&directory)?,
        (Some("fill"), Some(cartridge)) => modelling::fill(&cartridge)?,
        (Some("mount"), Some(cartridge)) => modelling::mount(&cartridge)?,
        _ => return Err("usage: model site DIRECTORY | fill CARTRIDGE | mount CARTRIDGE".into()),
    };
    println!("{figures}");
    Ok(())
}
