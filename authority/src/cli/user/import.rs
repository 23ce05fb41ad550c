//! `countersign user import`.

use super::columns::{Field, parse_mapping};
use super::{
    Directory, account::Account, firebase::HashConfig, lines::ROW_BYTES, progress::Progress,
    source::Source,
};
use crate::cli::{output, remote::Link};
use anyhow::{Context, anyhow};
use countersign_accounts::normal_email;
use countersign_proto::v1::{self as pb, import_result::Outcome};
use countersign_shared::{clock::Clock, limits::REQUEST_BYTES};
use encoding_rs::Encoding;
use prost::Message;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::{fs::File, io, process::ExitCode};

const BATCH_ROWS: usize = 250;
/// Leaves room for one more row, and the framing.
const BATCH_BYTES: usize = REQUEST_BYTES - 2 * ROW_BYTES;
/// How often one note is printed. The rest are counted.
const MOST_REPEATS: u64 = 10;
/// Bad rows that `--json` lists. Standard error has them all.
const MOST_LISTED: usize = 1000;

/// Add accounts with their password hashes. Safe to run twice. Exits with 1 if a row is bad
#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// CSV or JSON, as a provider or a database exports it; - for standard input
    file: PathBuf,
    /// Report what would happen, and store nothing
    #[arg(long)]
    dry_run: bool,
    /// Also repair the accounts that exist. A password that has been used or changed stays
    #[arg(long)]
    update: bool,
    /// Read a column as a field, such as user_mail=email or is_frozen=disabled; may be repeated
    #[arg(long, value_name = "COLUMN=FIELD", value_parser = parse_mapping)]
    map: Vec<(String, Field)>,
    /// Leave a column out, whatever it looks like; may be repeated
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    ignore: Vec<String>,
    /// A file with the password hash parameters of a Firebase project
    #[arg(long, value_name = "FILE")]
    firebase_hash_config: Option<PathBuf>,
    /// The file's encoding, such as windows-1250 [default: UTF-8, UTF-16 or Windows-1252, as found]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("it is not a name like utf-8, windows-1250 or shift_jis")
}

/// The line on which each address and id first came, by digest so that long ones cost no more.
#[derive(Default)]
struct Seen(HashMap<[u8; 16], u64>);

impl Seen {
    fn admit(&mut self, line: u64, account: Account) -> Result<Account, String> {
        let Some(user) = &account.record.user else {
            return Ok(account);
        };
        let email = normal_email(&user.email).map_err(|refusal| refusal.detail.into_owned())?;
        let mut keys = Vec::new();
        for (field, value) in [("email", &email), ("id", &user.id)]
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
        {
            let digest = Sha256::new()
                .chain_update(field)
                .chain_update(value)
                .finalize();
            let key = std::array::from_fn(|at| digest[at]);
            if let Some(first) = self.0.get(&key) {
                let ban = if account.record.disabled {
                    ", and this row bars the user; disable that account"
                } else {
                    ""
                };
                return Err(format!("{field} is the same as on line {first}{ban}"));
            }
            keys.push((key, line));
        }
        self.0.extend(keys);
        Ok(account)
    }
}

struct Tally {
    progress: Progress,
    counts: Counts,
    problems: Vec<Value>,
    /// How often each has come up.
    notes: BTreeMap<String, u64>,
}

#[derive(Default, serde::Serialize)]
struct Counts {
    created: u64,
    /// These two are among those created.
    without_password: u64,
    disabled: u64,
    updated: u64,
    existing: u64,
    bad: u64,
}

type Row = (u64, Result<Account, String>);

impl Tally {
    fn rows(&self) -> u64 {
        let Counts {
            created,
            updated,
            existing,
            bad,
            ..
        } = self.counts;
        created + updated + existing + bad
    }

    fn refuse(&mut self, line: u64, problem: &str) {
        self.counts.bad += 1;
        self.progress.say(&format!("line {line}: {problem}"));
        if self.problems.len() < MOST_LISTED {
            self.problems
                .push(json!({"line": line, "problem": problem}));
        }
    }

    fn note(&mut self, line: u64, note: &str) {
        let count = self.notes.entry(note.into()).or_default();
        *count += 1;
        if *count <= MOST_REPEATS {
            self.progress.say(&format!("note: on line {line}, {note}"));
        }
    }

    fn count(
        &mut self,
        line: u64,
        account: Account,
        result: pb::ImportResult,
    ) -> anyhow::Result<()> {
        match result
            .outcome
            .with_context(|| format!("the authority's reply says nothing of line {line}"))?
        {
            Outcome::Problem(problem) => {
                self.refuse(line, &problem);
                return Ok(());
            }
            Outcome::Created(_) => {
                self.counts.created += 1;
                self.counts.without_password += u64::from(account.record.password_hash.is_empty());
                self.counts.disabled += u64::from(account.record.disabled);
            }
            Outcome::Existing(_) if result.updated => self.counts.updated += 1,
            Outcome::Existing(_) => self.counts.existing += 1,
        }
        for note in account
            .notes
            .into_iter()
            .chain(result.notes.iter().map(String::as_str))
        {
            self.note(line, note);
        }
        Ok(())
    }

    async fn send(
        &mut self,
        service: &mut Directory,
        batch: Vec<Row>,
        flags: &Flags,
    ) -> anyhow::Result<()> {
        let records = batch
            .iter()
            .filter_map(|(_, account)| Some(account.as_ref().ok()?.record.clone()))
            .collect();
        let request = pb::ImportUsersRequest {
            records,
            dry_run: flags.dry_run,
            update: flags.update,
        };
        let reply = service
            .import_users(request)
            .await
            .map_err(|status| match self.rows() {
                0 => status.into(),
                done => anyhow!(
                    "{}; stopped after {done} rows, and it is safe to run this again",
                    status.message()
                ),
            })?;
        let mut results = reply.into_inner().results.into_iter();
        for (line, account) in batch {
            match account {
                Ok(account) => self.count(line, account, results.next().unwrap_or_default())?,
                Err(problem) => self.refuse(line, &problem),
            }
        }
        self.progress.reach(self.rows());
        Ok(())
    }
}

/// The file is read twice, so a stream is first copied to one that has no name.
fn open(path: &Path) -> io::Result<File> {
    let mut stream: Box<dyn io::Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ if path.is_file() => return File::open(path),
        _ => Box::new(File::open(path)?),
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut stream, &mut copy).map(|_| copy)
}

pub async fn run(flags: Flags, mut service: Directory, link: &Link) -> anyhow::Result<ExitCode> {
    let unreadable = || format!("cannot read {}", flags.file.display());
    let ignored = flags
        .ignore
        .iter()
        .map(|column| (column.clone(), Field::Ignore));
    let source = Source {
        file: open(&flags.file).with_context(unreadable)?,
        encoding: flags.encoding,
        mappings: flags.map.iter().cloned().chain(ignored).collect(),
        firebase: flags
            .firebase_hash_config
            .as_deref()
            .map(HashConfig::read)
            .transpose()?,
    };
    let survey = source
        .survey(Clock::system().now())
        .with_context(unreadable)?;
    let progress = Progress::new(survey.total);
    let empty = (survey.total == 0).then_some("the file has no accounts");
    survey
        .notes
        .iter()
        .map(String::as_str)
        .chain(empty)
        .for_each(|note| progress.say(&format!("note: {note}")));

    let mut tally = Tally {
        progress,
        counts: Counts::default(),
        problems: Vec::new(),
        notes: BTreeMap::new(),
    };
    let mut accounts = source.accounts(&survey).with_context(unreadable)?;
    let mut seen = Seen::default();
    loop {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < BATCH_ROWS && bytes < BATCH_BYTES {
            let Some((line, account)) = accounts.next() else {
                break;
            };
            let account = account.and_then(|account| seen.admit(line, account));
            bytes += account
                .as_ref()
                .map_or(0, |account| account.record.encoded_len());
            batch.push((line, account));
        }
        if batch.is_empty() {
            break;
        }
        tally.send(&mut service, batch, &flags).await?;
    }

    let Tally {
        progress,
        counts,
        problems,
        notes,
    } = tally;
    for (note, count) in notes.iter().filter(|(_, count)| **count > MOST_REPEATS) {
        progress.say(&format!("note: on {count} lines in all, {note}"));
    }
    drop(progress);
    let mut shown = json!(counts);
    shown["dry_run"] = flags.dry_run.into();
    shown["skipped"] = survey.skipped.into();
    shown["unused_columns"] = json!(survey.unused_columns);
    if link.json {
        shown["problems"] = problems.into();
        shown["notes"] = json!(notes);
    }
    output::verdict(counts.bad == 0, output::record(link, &shown))
}
