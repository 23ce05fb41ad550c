//! Files of one token a line.

use anyhow::{Context, ensure};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

pub fn read(path: &Path) -> anyhow::Result<Vec<String>> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!text.is_empty(), "{} holds no token", path.display());
    Ok(text.lines().map(String::from).collect())
}

pub fn write(path: &Path, tokens: impl IntoIterator<Item = String>) -> anyhow::Result<()> {
    let mut file = BufWriter::new(
        File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
    );
    for token in tokens {
        writeln!(file, "{token}")?;
    }
    Ok(file.flush()?)
}
