//! `countersign user import`.

use super::rows::{ROW_BYTES, Row, Rows};
use super::{Directory, decode::Text};
use crate::accounts::normal_email;
use crate::cli::{output, remote::Link};
use anyhow::{Context, anyhow};
use countersign_proto::v1::{self as pb, import_result::Outcome};
use countersign_shared::{limits::REQUEST_BYTES, text::printable};
use encoding_rs::Encoding;
use prost::Message;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::io::{self, IsTerminal, Read, Write};
use std::{fs::File, path::PathBuf, process::ExitCode};

const BATCH_ROWS: usize = 250;
/// Leaves room for one more row, and the framing.
const BATCH_BYTES: usize = REQUEST_BYTES - 2 * ROW_BYTES;
/// Rows between lines of progress in a log.
const PROGRESS_ROWS: u64 = 1000;
/// Bad rows that `--json` lists. Standard error has them all.
const MOST_LISTED: usize = 1000;

/// Add accounts with their password hashes. Safe to run twice. Exits with 1 if a row is bad
#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// CSV with a header, JSON Lines or a JSON array; - for standard input
    file: PathBuf,
    /// Report what would happen, and store nothing
    #[arg(long)]
    dry_run: bool,
    /// The file's encoding, such as windows-1250 [default: UTF-8, UTF-16 or Windows-1252, as found]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("it is not a name like utf-8, windows-1250 or shift_jis")
}

/// The line on which each address and id first came, by digest so that long ones cost no more.
#[derive(Default)]
struct Seen(HashMap<[u8; 16], u64>);

impl Seen {
    fn admit(&mut self, line: u64, record: pb::UserRecord) -> Result<pb::UserRecord, String> {
        let Some(user) = &record.user else { return Ok(record) };
        let email = normal_email(&user.email).map_err(|refusal| refusal.detail.into_owned())?;
        let mut keys = Vec::new();
        for (field, value) in [("email", &email), ("id", &user.id)].into_iter().filter(|(_, value)| !value.is_empty()) {
            let digest = Sha256::new().chain_update(field).chain_update(value).finalize();
            let key = std::array::from_fn(|at| digest[at]);
            if let Some(first) = self.0.get(&key) {
                return Err(format!("{field} is the same as on line {first}"));
            }
            keys.push((key, line));
        }
        self.0.extend(keys);
        Ok(record)
    }
}

#[derive(Default)]
struct Tally {
    created: u64,
    without_password: u64,
    existing: u64,
    bad: u64,
    problems: Vec<Value>,
}

impl Tally {
    fn rows(&self) -> u64 {
        self.created + self.existing + self.bad
    }

    fn refuse(&mut self, line: u64, problem: &str) {
        self.bad += 1;
        say(&format!("line {line}: {problem}"));
        if self.problems.len() < MOST_LISTED {
            self.problems.push(json!({"line": line, "problem": problem}));
        }
    }

    async fn send(&mut self, service: &mut Directory, batch: Vec<Row>, dry_run: bool) -> anyhow::Result<()> {
        let records = batch.iter().filter_map(|row| row.account.clone().ok()).collect();
        let reply = service.import_users(pb::ImportUsersRequest { records, dry_run }).await;
        let reply = reply.map_err(|status| match self.rows() {
            0 => status.into(),
            done => anyhow!("{}; stopped after {done} rows, and it is safe to run this again", status.message()),
        })?;
        let mut outcomes = reply.into_inner().results.into_iter().map(|result| result.outcome);
        for Row { line, account } in batch {
            match account.map(|record| (record, outcomes.next().flatten())) {
                Ok((record, Some(Outcome::Created(_)))) => {
                    self.created += 1;
                    self.without_password += u64::from(record.password_hash.is_empty());
                }
                Ok((_, Some(Outcome::Existing(_)))) => self.existing += 1,
                Ok((_, Some(Outcome::Problem(problem)))) | Err(problem) => self.refuse(line, &problem),
                Ok((_, None)) => anyhow::bail!("the authority's reply says nothing of line {line}"),
            }
        }
        Ok(())
    }
}

/// A closed standard error does not stop an import.
fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub async fn run(flags: Flags, mut service: Directory, link: &Link) -> anyhow::Result<ExitCode> {
    let unreadable = || format!("cannot read {}", flags.file.display());
    let source: Box<dyn Read> = match flags.file.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(&flags.file).with_context(unreadable)?),
    };
    let mut rows = Rows::open(Text::new(source, flags.encoding)).with_context(unreadable)?;
    let (mut seen, mut tally) = (Seen::default(), Tally::default());
    loop {
        let (mut batch, mut bytes, before) = (Vec::new(), 0, tally.rows());
        while batch.len() < BATCH_ROWS && bytes < BATCH_BYTES {
            let Some(Row { line, account }) = rows.next() else { break };
            let account = account.and_then(|record| seen.admit(line, record));
            bytes += account.as_ref().map_or(0, Message::encoded_len);
            batch.push(Row { line, account });
        }
        rows.notes().iter().for_each(|note| say(&format!("note: {note}")));
        if batch.is_empty() {
            break;
        }
        tally.send(&mut service, batch, flags.dry_run).await?;
        if io::stderr().is_terminal() {
            // Whatever is printed next is longer, and covers it.
            let _ = write!(io::stderr(), "{} rows\r", tally.rows());
        } else if tally.rows() / PROGRESS_ROWS > before / PROGRESS_ROWS {
            say(&format!("{} rows", tally.rows()));
        }
    }
    if tally.rows() == 0 {
        say("note: the file has no accounts");
    }
    let mut shown = json!({
        "dry_run": flags.dry_run,
        "created": tally.created,
        "without_password": tally.without_password,
        "existing": tally.existing,
        "bad": tally.bad,
        "unused_columns": rows.unused_columns(),
    });
    if link.json {
        shown["problems"] = tally.problems.into();
    }
    output::verdict(tally.bad == 0, output::record(link, &shown))
}
