//! The operator's list of passwords that may not be chosen, in the forms in which such lists are
//! passed around.

use anyhow::ensure;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use countersign_shared::text;
use std::{collections::HashSet, path::Path};
use unicode_normalization::UnicodeNormalization;

/// Some millions of passwords.
const LIST_BYTES: u64 = 64 << 20;
const SEPARATORS: [char; 4] = [',', ';', '\t', ':'];

/// Each as [`fold`] leaves it.
#[derive(Default)]
pub struct DenyList(HashSet<Box<str>>);

fn fold(password: &str) -> Box<str> {
    password
        .trim()
        .nfkc()
        .collect::<String>()
        .to_lowercase()
        .into()
}

fn unquoted(text: &str) -> Option<String> {
    Some(
        text.trim()
            .strip_prefix('"')?
            .strip_suffix('"')?
            .replace("\"\"", "\""),
    )
}

/// The password of a line that has a count after it or, as `uniq -c` writes, before it.
fn uncounted(line: &str) -> Option<&str> {
    let is_count = |text: &str| text.trim().parse::<u64>().is_ok();
    let before = line
        .rsplit_once(SEPARATORS)
        .filter(|(_, count)| is_count(count))
        .map(|(password, _)| password);
    before.or_else(|| {
        Some(
            line.trim()
                .split_once([' ', '\t', ','])
                .filter(|(count, _)| is_count(count))?
                .1,
        )
    })
}

/// The cells of a table's `password` column.
fn column(text: &str) -> Option<Vec<String>> {
    let header = text.lines().next()?;
    let separator = SEPARATORS
        .into_iter()
        .find(|separator| header.contains(*separator))?;
    let is_named =
        |name: &str| ["password", "passwords", "pass"].contains(&fold(name).trim_matches('"'));
    let at = header.split(separator).position(is_named)?;
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator as u8).flexible(true);
    Some(
        builder
            .from_reader(text.as_bytes())
            .records()
            .filter_map(|row| Some(row.ok()?.get(at)?.into()))
            .collect(),
    )
}

fn is_failed_download(text: &str) -> bool {
    let start = text
        .trim_start()
        .chars()
        .take(64)
        .collect::<String>()
        .to_lowercase();
    [
        "<!doctype html",
        "<html",
        "404: not found",
        "version https://git-lfs",
    ]
    .iter()
    .any(|mark| start.starts_with(mark))
}

impl DenyList {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = text::read_up_to(path, LIST_BYTES)?;
        ensure!(
            !is_failed_download(&text),
            "the deny list {} is an error page or a pointer; fetch it again",
            path.display()
        );
        let list = Self::parse(&text);
        ensure!(
            !list.0.is_empty(),
            "the deny list {} has no passwords, so it would deny nothing",
            path.display()
        );
        tracing::info!(file = ?path, entries = list.0.len(), "read the deny list");
        Ok(list)
    }

    /// Any line might be a password as it stands, so every reading of it is denied.
    fn parse(text: &str) -> Self {
        let mut all = HashSet::new();
        match serde_json::from_str::<Vec<String>>(text) {
            Ok(listed) => all.extend(listed.iter().map(|password| fold(password))),
            Err(_) => {
                let cells = column(text);
                if cells
                    .as_ref()
                    .is_some_and(|cells| cells.iter().all(|cell| cell.trim().is_empty()))
                {
                    return Self::default();
                }
                for line in text.lines().skip(usize::from(cells.is_some())) {
                    for reading in [line].into_iter().chain(uncounted(line)) {
                        all.insert(fold(reading));
                        all.extend(unquoted(reading).as_deref().map(fold));
                    }
                }
                all.extend(cells.iter().flatten().map(|cell| fold(cell)));
            }
        }
        all.remove("");
        Self(all)
    }

    /// A list may also hold SHA-1 sums, as that of Have I Been Pwned does.
    pub fn has(&self, password: &str) -> bool {
        let sum = hex::encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, password.as_bytes()));
        self.0.contains(&fold(password)) || self.0.contains(&*sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_of_a_list_denies_its_password() {
        for text in [
            "Plum,Orbit\n",
            "\"plum,orbit\"\n",
            "\"plum,orbit\",12\n",
            "plum,orbit\t12\n",
            "     12 plum,orbit\n",
            "rank;Password;note\n1;plum,orbit;seen\n",
            "[\n  \"plum,orbit\"\n]",
            "B635C5E3C0B188C6C141729DA7CFACD4676E25BD:3\n",
        ] {
            let list = DenyList::parse(text);
            assert!(list.has("plum,orbit") && !list.has("plum"), "{text}");
        }
        for text in [
            "",
            " \n\n",
            "password,count\n",
            "password,count\n,5\n",
            "[]",
        ] {
            assert!(DenyList::parse(text).0.is_empty(), "{text}");
        }
    }

    #[test]
    fn a_failed_download_is_not_taken_for_a_list() {
        assert!(is_failed_download("404: Not Found") && is_failed_download("\n<!DOCTYPE html>"));
        assert!(!is_failed_download("password\n<html>"));
    }
}
