//! One value, printed as JSON for scripts or as a table for people.

use super::remote::Link;
use comfy_table::{Table, presets::NOTHING};
use countersign_shared::{clock::Time, text::printable, wire};
use serde_json::Value;
use std::io::{ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

pub fn time(stamp: Option<prost_types::Timestamp>) -> Value {
    stamp.map_or(Value::Null, |stamp| Time::from(stamp).to_string().into())
}

pub fn claims(claims: Option<prost_types::Struct>) -> Value {
    claims
        .and_then(|claims| wire::to_object(claims).ok())
        .map_or(Value::Null, Value::from)
}

/// Prints an object; for people, a member to a line.
pub fn record(link: &Link, value: &Value) -> anyhow::Result<ExitCode> {
    if link.json {
        return json(value);
    }
    let members = || {
        value
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !cell(value).is_empty())
    };
    let width = members()
        .map(|(name, _)| name.len())
        .max()
        .unwrap_or_default();
    print(
        members()
            .map(|(name, value)| format!("{name:width$}  {}\n", cell(value)))
            .collect::<String>(),
    )
}

/// Prints an object; for people, these columns of its member `list`.
pub fn table(link: &Link, value: &Value, list: &str, columns: &[&str]) -> anyhow::Result<ExitCode> {
    if link.json {
        return json(value);
    }
    print(rows(
        value[list]
            .as_array()
            .map(Vec::as_slice)
            .unwrap_or_default(),
        list,
        columns,
    ))
}

/// A table of these columns. `what` is what the rows are.
pub fn rows(rows: &[Value], what: &str, columns: &[&str]) -> String {
    if rows.is_empty() {
        return format!("no {what}\n");
    }
    let mut table = Table::new();
    table.load_preset(NOTHING).set_header(
        columns
            .iter()
            .map(|name| name.replace('_', " ").to_uppercase()),
    );
    table.add_rows(
        rows.iter()
            .map(|row| columns.iter().map(|name| cell(&row[name]))),
    );
    table
        .column_iter_mut()
        .for_each(|column| _ = column.set_padding((0, 2)));
    format!("{}\n", table.trim_fmt())
}

/// Makes the exit status say whether the answer was yes.
pub fn verdict(yes: bool, printed: anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
    printed.map(|success| if yes { success } else { ExitCode::FAILURE })
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => printable(&other.to_string()),
    }
}

pub fn json(value: &Value) -> anyhow::Result<ExitCode> {
    print(harmless(&format!("{value:#}\n")))
}

/// JSON escapes only the ASCII controls, and a terminal obeys some others.
pub fn harmless(json: &str) -> String {
    let escape = |c: char| match c {
        '\u{7f}'..='\u{9f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.into(),
    };
    json.chars().map(escape).collect()
}

/// Prints bytes as they are, except to a terminal, which might obey them.
pub fn data(bytes: &[u8]) -> anyhow::Result<ExitCode> {
    if !std::io::stdout().is_terminal() {
        return print(bytes);
    }
    print(
        String::from_utf8_lossy(bytes)
            .lines()
            .map(|line| printable(line) + "\n")
            .collect::<String>(),
    )
}

pub fn print(text: impl AsRef<[u8]>) -> anyhow::Result<ExitCode> {
    write(text.as_ref()).map(|_| ExitCode::SUCCESS)
}

/// False if the reader has had enough, as `head` may have, which is no error.
pub fn write(bytes: &[u8]) -> anyhow::Result<bool> {
    let mut out = std::io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        outcome => Ok(outcome.is_ok()),
    }
}
