//! `countersign user export`.

use super::{Directory, cell, date, progress::Progress};
use crate::cli::{output, remote::Link};
use anyhow::{Context, ensure};
use countersign_proto::v1 as pb;
use serde_json::{Value, json};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Every export starts with this many of them.
pub const FIRST_COLUMNS: usize = 8;
pub const COLUMNS: [&str; 10] = [
    "id",
    "email",
    "name",
    "image",
    "email_verified",
    "disabled",
    "created_at",
    "password_hash",
    "totp_secret",
    // So that an import does not take its user for one who has no factor.
    "has_only_passkeys",
];

/// Write every account, with its password hash and TOTP secrets, in a form that `import` reads
#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// A new file, made with mode 0600; - for standard output
    file: PathBuf,
    /// [default: jsonl for a file named .jsonl, .ndjson or .json, and otherwise csv]
    #[arg(long)]
    format: Option<Format>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    Csv,
    Jsonl,
}

pub enum Writer<W: Write> {
    Csv(Box<csv::Writer<W>>),
    Jsonl(BufWriter<W>),
}

impl<W: Write> Writer<W> {
    pub fn new(format: Format, mut out: W) -> io::Result<Self> {
        if let Format::Jsonl = format {
            return Ok(Self::Jsonl(BufWriter::new(out)));
        }
        // Without the byte-order mark Excel assumes a legacy code page.
        write!(out, "\u{feff}{}\r\n", COLUMNS.join(","))?;
        // All are quoted, so that a spreadsheet that also splits at `;` or tab starts no new cell
        // inside one.
        let mut builder = csv::WriterBuilder::new();
        builder
            .terminator(csv::Terminator::CRLF)
            .quote_style(csv::QuoteStyle::Always);
        Ok(Self::Csv(Box::new(builder.from_writer(out))))
    }

    pub fn write(&mut self, record: pb::UserRecord) -> io::Result<()> {
        let user = record.user.unwrap_or_default();
        let account = json!({
            "id": user.id,
            "email": user.email,
            "name": user.name,
            "image": user.image,
            "email_verified": user.email_verified,
            "disabled": record.disabled,
            "created_at": date::write(user.created_at.unwrap_or_default().into()),
            "password_hash": record.password_hash,
            "totp_secret": record.totp_secrets.join(" "),
            "has_only_passkeys": record.totp_secrets.is_empty() && !record.factors.is_empty(),
        });
        let text = |column| match &account[column] {
            Value::String(text) => cell::write(text, column == "id"),
            other => other.to_string(),
        };
        match self {
            Self::Csv(out) => Ok(out.write_record(COLUMNS.map(text))?),
            Self::Jsonl(out) => writeln!(out, "{account}"),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::Csv(mut out) => out.flush(),
            Self::Jsonl(mut out) => out.flush(),
        }
    }
}

pub async fn run(
    Flags { file, format }: Flags,
    mut service: Directory,
    link: &Link,
) -> anyhow::Result<ExitCode> {
    let is_json = ["jsonl", "ndjson", "json"].iter().any(|end| {
        file.extension()
            .is_some_and(|own| own.eq_ignore_ascii_case(end))
    });
    let format = format.unwrap_or(if is_json || (link.json && file == Path::new("-")) {
        Format::Jsonl
    } else {
        Format::Csv
    });
    let is_watched = io::stderr().is_terminal();
    if file == Path::new("-") {
        // A bar would be drawn among the rows.
        let is_watched = is_watched && !io::stdout().is_terminal();
        return copy(&mut service, format, io::stdout(), is_watched)
            .await
            .map(|_| ExitCode::SUCCESS);
    }
    ensure!(!file.exists(), "{} exists; name a new file", file.display());
    let unwritable = || format!("cannot write {}", file.display());
    // It has mode 0600, and gets its name only when it is whole.
    let folder = file
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let draft = tempfile::NamedTempFile::new_in(folder).with_context(unwritable)?;
    let count = copy(&mut service, format, draft.as_file(), is_watched).await?;
    draft.as_file().sync_all().with_context(unwritable)?;
    draft
        .persist_noclobber(&file)
        .map_err(|failure| failure.error)
        .with_context(unwritable)?;
    output::record(
        link,
        &json!({"exported": count, "file": file.to_string_lossy()}),
    )
}

async fn copy(
    service: &mut Directory,
    format: Format,
    out: impl Write,
    is_watched: bool,
) -> anyhow::Result<u64> {
    let mut writer = Writer::new(format, out)?;
    let mut count = 0;
    let progress = match is_watched {
        true => {
            let counting = pb::ListUsersRequest {
                page_size: 1,
                with_total: true,
                ..Default::default()
            };
            Some(Progress::new(
                service.list_users(counting).await?.into_inner().total,
            ))
        }
        false => None,
    };
    let request = pb::ListUsersRequest {
        with_password_hashes: true,
        with_totp_secrets: true,
        ..Default::default()
    };
    super::each(service, request, None, |record| {
        count += 1;
        for progress in progress.iter() {
            progress.reach(count);
        }
        Ok(writer.write(record)?)
    })
    .await?;
    writer.finish()?;
    Ok(count)
}
