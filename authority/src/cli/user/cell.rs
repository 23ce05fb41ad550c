//! Single values, as spreadsheets and databases write them.

use countersign_shared::clock::Time;
use std::time::{Duration, UNIX_EPOCH};

const NULLS: [&str; 10] = ["NULL", "null", "\\N", "(null)", "<null>", "N/A", "n/a", "#N/A", "NaN", "None"];
const MONTHS: &str = "january february march april may june july august september october november december";
const LATEST: Time = Time(253_402_300_799_999);

pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// Ctrl-Z ends some files from Windows.
pub fn is_blank(text: &str) -> bool {
    matches!(trim(text), "" | "\u{1a}")
}

/// Whether a spreadsheet, or [`read`], would take this for something other than text.
fn is_fragile(text: &str, is_id: bool) -> bool {
    let text = text.trim_start_matches('\'');
    let letters: String = text.to_lowercase().chars().filter(|c| c.is_alphabetic()).collect();
    let is_month = letters.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(&letters));
    let is_number = text.contains(char::is_numeric) && (is_month || ["", "e", "am", "pm"].contains(&&*letters));
    let bare = trim(text);
    is_number
        || bare.starts_with(['=', '+', '-', '@', '#', '"', '＝', '＋', '－', '＠'])
        || ["true", "false"].iter().any(|word| bare.eq_ignore_ascii_case(word))
        || NULLS.contains(&bare)
        || text.contains('\u{feff}')
        // The authority trims the other fields.
        || (is_id && bare != text)
}

/// Puts an apostrophe before what would not stay text.
pub fn write(text: &str, is_id: bool) -> String {
    if is_fragile(text, is_id) { format!("'{text}") } else { text.into() }
}

/// The inverse of [`write`]. An apostrophe that guards nothing stays, as in `'t Hooft`.
pub fn read(cell: &str, is_id: bool) -> &str {
    if let Some(guarded) = cell.trim_start().strip_prefix('\'').filter(|text| is_fragile(text, is_id)) {
        return guarded;
    }
    let bare = trim(cell);
    let formula = bare.strip_prefix("=\"").and_then(|text| text.strip_suffix('"'));
    // The parser leaves the quotes on a cell that has a space before them.
    let quoted = || cell.strip_prefix(' ').and(bare.strip_prefix('"')?.strip_suffix('"'));
    formula.or_else(quoted).unwrap_or(if NULLS.contains(&bare) { "" } else { bare })
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" | "1.0" => Some(true),
        "false" | "f" | "no" | "n" | "0" | "0.0" => Some(false),
        _ => None,
    }
}

pub fn write_time(time: Time) -> String {
    let since = Duration::from_millis(time.clamp(Time(0), LATEST).0.unsigned_abs());
    humantime::format_rfc3339_millis(UNIX_EPOCH + since).to_string()
}

/// Unix seconds or milliseconds, or a date with the year first, and perhaps a time and an offset. The default is UTC.
pub fn time(text: &str) -> Option<Time> {
    let text = text.trim();
    let time = match text.parse::<i64>() {
        // A smaller number is more likely a spreadsheet's count of days, or 20240131.
        Ok(..100_000_000) => return None,
        Ok(seconds @ ..100_000_000_000) => Time::from_seconds(seconds),
        Ok(millis) => Time(millis),
        Err(_) => {
            let (date, rest) = text.split_at_checked(10)?;
            let rest = rest.trim_start_matches(['T', ' ']).trim_end_matches("UTC").trim_end_matches('Z');
            let (clock, offset) = rest.split_at(rest.find(['+', '-']).unwrap_or(rest.len()));
            let clock = match clock.trim() {
                "" => "00:00:00".into(),
                short if short.len() == 5 => format!("{short}:00"),
                whole => whole.into(),
            };
            let local = humantime::parse_rfc3339(&format!("{}T{clock}Z", date.replace('/', "-"))).ok()?;
            Time(i64::try_from(local.duration_since(UNIX_EPOCH).ok()?.as_millis()).ok()? - offset_millis(offset)?)
        }
    };
    (Time(0)..=LATEST).contains(&time).then_some(time)
}

/// Of nothing, `+01`, `+0100` or `+01:00`.
fn offset_millis(text: &str) -> Option<i64> {
    let digits = text.trim().replace(':', "");
    let number = match digits.len() {
        0 => 0,
        3 => digits.parse::<i64>().ok()? * 100,
        5 => digits.parse().ok()?,
        _ => return None,
    };
    Some((number / 100 * 60 + number % 100) * 60_000)
}
