//! Splits CSV or JSON into accounts, holding one row at a time.

use super::columns::{self, Columns};
use super::{cell, decode::Text};
use anyhow::{Context, bail};
use countersign_proto::v1 as pb;
use serde_json::Value;
use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Read};

pub const ROW_BYTES: usize = 64 * 1024;
/// A title or comments may come before the header.
const LINES_BEFORE_HEADER: usize = 20;
/// Names of unused columns that are reported.
const MOST_UNUSED: usize = 100;

pub struct Row {
    pub line: u64,
    /// A problem never quotes a cell, since any might be a hash.
    pub account: Result<pb::UserRecord, String>,
}

pub struct Rows {
    form: Form,
    unused: BTreeSet<String>,
    has_failed: bool,
}

enum Form {
    Csv(Box<csv::Reader<Feed>>, Columns),
    JsonLines(Text),
    /// Objects in an array. It is open until its `]`.
    JsonArray(Text, bool),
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

fn too_long() -> io::Error {
    io::Error::other("the row is longer than 64 KiB, or has a quote that is not closed")
}

/// The next line with a line end, or nothing at the end of the text.
fn line(text: &mut Text, most: usize) -> io::Result<Vec<u8>> {
    let (number, mut bytes) = (text.line, Vec::new());
    while text.line == number {
        match text.take()? {
            Some(_) if bytes.len() >= most => return Err(too_long()),
            Some(byte) => bytes.push(byte),
            None if bytes.is_empty() => break,
            None => return Ok([bytes, vec![b'\n']].concat()),
        }
    }
    Ok(bytes)
}

fn parser(separator: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder
}

/// Finds the header, which is the first line with an email column, and the separator that makes it one.
fn header(text: &mut Text) -> anyhow::Result<(u8, Columns)> {
    let mut separators = b",;\t|".to_vec();
    for _ in 0..=LINES_BEFORE_HEADER {
        text.skip(|byte| b"\r\n".contains(&byte))?;
        let (number, line) = (text.line, line(text, ROW_BYTES)?);
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, ..] = line.strip_prefix(b"\"").unwrap_or(&line)
        {
            separators = vec![*separator];
            continue;
        }
        let split =
            |&separator: &u8| Some((separator, parser(separator).from_reader(&line[..]).records().next()?.ok()?));
        // In reverse, so that a tie goes to the first.
        let splits = separators.iter().rev().filter_map(split).filter(|(_, names)| names.iter().any(columns::is_email));
        if let Some((separator, names)) = splits.max_by_key(|(_, names)| names.len()) {
            return Ok((separator, Columns::new(names.iter()).map_err(anyhow::Error::msg)?));
        }
        if line.iter().any(u8::is_ascii_alphanumeric) {
            text.notes.push(format!("line {number} comes before the header, and is skipped"));
        }
    }
    bail!("it has no header with an `email` column; add a first line such as email,name,password_hash")
}

/// The text of the array's next item.
fn item(text: &mut Text, is_open: &mut bool) -> io::Result<Vec<u8>> {
    let (mut bytes, mut depth, mut in_string, mut is_escaped) = (Vec::new(), 0_usize, false, false);
    loop {
        let byte = text.take()?.ok_or_else(|| io::Error::other("the file ends inside the JSON array"))?;
        match byte {
            _ if bytes.len() >= ROW_BYTES => return Err(too_long()),
            _ if is_escaped => is_escaped = false,
            b'\\' if in_string => is_escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b',' | b']' if depth == 0 => {
                *is_open = byte == b',';
                return Ok(bytes);
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        bytes.push(byte);
    }
}

impl Rows {
    pub fn open(mut text: Text) -> anyhow::Result<Self> {
        let mut unused = BTreeSet::new();
        text.skip(|byte| b" \r\n".contains(&byte))?;
        let form = match text.peek()? {
            // As an export of no accounts is.
            None | Some(b'{') => Form::JsonLines(text),
            Some(b'[') => text.take().map(|_| Form::JsonArray(text, true))?,
            Some(_) => {
                let (separator, columns) =
                    header(&mut text).context("it is not CSV, JSON Lines or a JSON array of accounts")?;
                unused.extend(columns.unused.iter().take(MOST_UNUSED).cloned());
                let feed = Feed { text, ready: VecDeque::new(), first_line: None, row_bytes: 0, has_ended: false };
                Form::Csv(Box::new(parser(separator).from_reader(feed)), columns)
            }
        };
        Ok(Self { form, unused, has_failed: false })
    }

    /// What has been assumed or left out since the last call.
    pub fn notes(&mut self) -> Vec<String> {
        std::mem::take(match &mut self.form {
            Form::Csv(reader, _) => &mut reader.get_mut().text.notes,
            Form::JsonLines(text) | Form::JsonArray(text, _) => &mut text.notes,
        })
    }

    pub fn unused_columns(&self) -> &BTreeSet<String> {
        &self.unused
    }

    /// Sets `at` to the row's first line. An error means that the rest cannot be read.
    fn read(&mut self, at: &mut u64) -> io::Result<Option<Result<pb::UserRecord, String>>> {
        loop {
            let json = match &mut self.form {
                Form::Csv(reader, columns) => {
                    let mut cells = csv::StringRecord::new();
                    let (outcome, feed) = (reader.read_record(&mut cells), reader.get_mut());
                    (*at, feed.row_bytes) = (feed.first_line.take().unwrap_or(feed.text.line), 0);
                    if !outcome? {
                        return Ok(None);
                    }
                    if feed.has_ended {
                        return Err(io::Error::other("a quote is not closed"));
                    }
                    // Files that were joined repeat the header.
                    if cells.iter().all(cell::is_blank) || columns.is_header(&cells) {
                        continue;
                    }
                    return Ok(Some(columns.csv_account(&cells)));
                }
                Form::JsonLines(text) => {
                    *at = text.line;
                    match line(text, ROW_BYTES)? {
                        end if end.is_empty() => return Ok(None),
                        line => line,
                    }
                }
                Form::JsonArray(text, is_open) => {
                    let next = text.skip(|byte| byte.is_ascii_whitespace());
                    *at = text.line;
                    match (next?, *is_open) {
                        (None, false) => return Ok(None),
                        (Some(_), false) => return Err(io::Error::other("there is text after the JSON array")),
                        _ => item(text, is_open)?,
                    }
                }
            };
            let json = String::from_utf8_lossy(&json);
            if !cell::is_blank(&json) {
                return Ok(Some(self.json_account(cell::trim(&json))));
            }
        }
    }

    fn json_account(&mut self, json: &str) -> Result<pb::UserRecord, String> {
        let Ok(Value::Object(object)) = serde_json::from_str(json) else {
            return Err("it is not one whole JSON object".into());
        };
        let columns = Columns::new(object.keys().map(String::as_str))?;
        self.unused.extend(columns.unused.iter().take(MOST_UNUSED.saturating_sub(self.unused.len())).cloned());
        columns.json_account(&Vec::from_iter(object.values()))
    }
}

impl Iterator for Rows {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        if self.has_failed {
            return None;
        }
        let mut line = 0;
        let account = self.read(&mut line).unwrap_or_else(|error| {
            self.has_failed = true;
            Some(Err(format!("{error}; the rest of the file is not read")))
        })?;
        Some(Row { line, account })
    }
}
