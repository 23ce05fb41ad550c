//! Splits CSV or JSON into rows of named cells, holding one row at a time.

use super::columns::{Cells, Columns};
use super::json::{Framing, Json};
use super::lines::{ROW_BYTES, line};
use super::{cell, decode::Text, export, firebase};
use anyhow::{Context, bail};
use serde_json::Value;
use std::collections::VecDeque;
use std::io::{self, Read};

/// A title or comments may come before the header.
const LINES_BEFORE_HEADER: usize = 20;

pub struct Row {
    pub line: u64,
    /// A problem never quotes a cell, since any might be a hash.
    pub cells: Result<Cells, String>,
}

pub struct Rows {
    form: Form,
    has_failed: bool,
}

enum Form {
    Csv(Box<csv::Reader<Feed>>, Header),
    Json(Box<Json>),
}

struct Header {
    /// Without the empty ones at the end.
    names: Vec<String>,
    /// False for Firebase's CSV, whose rows are as long as its version made them.
    is_written: bool,
    id: Option<usize>,
    email: Option<usize>,
}

/// Gives the CSV parser a line at a time, so that each row's first line and size are known.
struct Feed {
    text: Text,
    ready: VecDeque<u8>,
    first_line: Option<u64>,
    row_bytes: usize,
    has_ended: bool,
}

impl Read for Feed {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            if self.first_line.is_none() {
                self.text.skip(|byte| b"\r\n".contains(&byte))?;
                self.first_line = Some(self.text.line);
            }
            self.ready = line(&mut self.text, ROW_BYTES.saturating_sub(self.row_bytes))?.into();
            self.row_bytes += self.ready.len();
            self.has_ended = self.ready.is_empty();
        }
        self.ready.read(out)
    }
}

fn parser(separator: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .delimiter(separator)
        .has_headers(false)
        .flexible(true);
    builder
}

impl Header {
    fn new(mut names: Vec<String>, is_written: bool, columns: &Columns) -> Self {
        while names.pop_if(|name| name.is_empty()).is_some() {}
        let id = names.iter().position(|name| columns.is_id(name));
        let email = names.iter().position(|name| columns.is_email(name));
        Self {
            names,
            is_written,
            id,
            email,
        }
    }

    /// Files that were joined repeat it.
    fn is_repeated_in(&self, row: &csv::StringRecord) -> bool {
        row.iter()
            .map(cell::trim)
            .take(self.names.len())
            .eq(self.names.iter().map(String::as_str))
    }

    fn cells(&self, row: &csv::StringRecord) -> Result<Cells, String> {
        let found = row.len();
        let wanted = self.names.len();
        // A row that was cut short may have lost its hash, or its ban.
        let fits = if self.is_written {
            found >= wanted && row.iter().skip(wanted).all(cell::is_blank)
        } else {
            firebase::is_aligned(row)
        };
        if !fits {
            return Err(format!(
                "it has {found} cells and the header has {wanted}; check its separators and quotes"
            ));
        }
        // Auth0 puts an apostrophe before all text. Our own export does so only where it is needed.
        let is_guarded = self.email.is_some_and(|at| row[at].starts_with('\''))
            && !self
                .names
                .iter()
                .take(export::FIRST_COLUMNS)
                .eq(&export::COLUMNS[..export::FIRST_COLUMNS]);
        let read = |at, text| {
            cell::read(
                if is_guarded {
                    str::strip_prefix(text, '\'').unwrap_or(text)
                } else {
                    text
                },
                Some(at) == self.id,
            )
        };
        Ok(self
            .names
            .iter()
            .zip(row)
            .enumerate()
            .map(|(at, (name, text))| (name.clone(), read(at, text).into()))
            .collect())
    }
}

/// Finds the header, which is the first line with an email column, and the separator that makes it
/// one.
fn open_csv(text: Text, columns: &Columns) -> anyhow::Result<Form> {
    let mut feed = Feed {
        text,
        ready: VecDeque::new(),
        first_line: None,
        row_bytes: 0,
        has_ended: false,
    };
    let mut separators = b",;\t|".to_vec();
    for _ in 0..=LINES_BEFORE_HEADER {
        feed.text.skip(|byte| b"\r\n".contains(&byte))?;
        let number = feed.text.line;
        let line = line(&mut feed.text, ROW_BYTES)?;
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, ..] =
            line.strip_prefix(b"\"").unwrap_or(&line)
        {
            separators = vec![*separator];
            continue;
        }
        let split = |&separator: &u8| {
            Some((
                separator,
                parser(separator)
                    .from_reader(&line[..])
                    .records()
                    .next()?
                    .ok()?,
            ))
        };
        // In reverse, so that a tie goes to the first.
        let splits: Vec<_> = separators.iter().rev().filter_map(split).collect();
        let headers = splits
            .iter()
            .filter(|(_, names)| names.iter().any(|name| columns.is_email(cell::trim(name))));
        if let Some((separator, names)) = headers.max_by_key(|(_, names)| names.len()) {
            let header = Header::new(
                names.iter().map(|name| cell::trim(name).into()).collect(),
                true,
                columns,
            );
            return Ok(Form::Csv(
                Box::new(parser(*separator).from_reader(feed)),
                header,
            ));
        }
        if let Some((separator, _)) = splits.iter().find(|(_, row)| firebase::is_row(row)) {
            feed.first_line = Some(number);
            feed.ready = line.into();
            let header = Header::new(firebase::names(), false, columns);
            return Ok(Form::Csv(
                Box::new(parser(*separator).from_reader(feed)),
                header,
            ));
        }
        if line.iter().any(u8::is_ascii_alphanumeric) {
            feed.text.notes.push(format!(
                "line {number} comes before the header, and is skipped"
            ));
        }
    }
    bail!(
        "it has no header with an `email` column; add a first line such as email,name,password_hash, or use --map COLUMN=email"
    )
}

impl Rows {
    /// `source` gives the text from its start, each time that it is called.
    pub fn open(source: impl Fn() -> io::Result<Text>, columns: &Columns) -> anyhow::Result<Self> {
        let start = || {
            source().and_then(|mut text| Ok((text.skip(|byte| b" \r\n".contains(&byte))?, text)))
        };
        let json = |text, framing| Form::Json(Box::new(Json::new(text, framing)));
        let form = match start()? {
            // As an export of no accounts is.
            (None, text) => json(text, Framing::Lines),
            (Some(b'['), text) => json(text, Framing::Array),
            (Some(b'{'), text) => {
                let framing = Json::framing(text, |key| columns.is_email(key));
                json(start()?.1, framing)
            }
            (Some(_), text) => open_csv(text, columns)
                .context("it is not CSV, JSON Lines or a JSON array of accounts")?,
        };
        Ok(Self {
            form,
            has_failed: false,
        })
    }

    /// What has been assumed or left out since the last call.
    pub fn notes(&mut self) -> Vec<String> {
        std::mem::take(match &mut self.form {
            Form::Csv(reader, _) => &mut reader.get_mut().text.notes,
            Form::Json(json) => &mut json.text.notes,
        })
    }

    /// Sets `at` to the row's first line. An error means that the rest cannot be read.
    fn read(&mut self, at: &mut u64) -> io::Result<Option<Result<Cells, String>>> {
        loop {
            match &mut self.form {
                Form::Csv(reader, header) => {
                    let mut row = csv::StringRecord::new();
                    let outcome = reader.read_record(&mut row);
                    let feed = reader.get_mut();
                    *at = feed.first_line.take().unwrap_or(feed.text.line);
                    feed.row_bytes = 0;
                    if !outcome? {
                        return Ok(None);
                    }
                    if feed.has_ended {
                        return Err(io::Error::other("a quote is not closed"));
                    }
                    if !row.iter().all(cell::is_blank) && !header.is_repeated_in(&row) {
                        return Ok(Some(header.cells(&row)));
                    }
                }
                Form::Json(json) => {
                    let Some(item) = json.next(at)? else {
                        return Ok(None);
                    };
                    let item = String::from_utf8_lossy(&item);
                    if !cell::is_blank(&item) {
                        return Ok(Some(match serde_json::from_str(cell::trim(&item)) {
                            Ok(Value::Object(object)) => Ok(object.into_iter().collect()),
                            _ => Err("it is not one whole JSON object".into()),
                        }));
                    }
                }
            }
        }
    }
}

impl Iterator for Rows {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        if self.has_failed {
            return None;
        }
        let mut line = 0;
        let cells = self.read(&mut line).unwrap_or_else(|error| {
            self.has_failed = true;
            Some(Err(format!("{error}; the rest of the file is not read")))
        })?;
        Some(Row { line, cells })
    }
}
