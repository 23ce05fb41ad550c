//! Single values, as spreadsheets and databases write them.

use super::date::MONTHS;

const NULLS: [&str; 10] = [
    "NULL", "null", "\\N", "(null)", "<null>", "N/A", "n/a", "#N/A", "NaN", "None",
];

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
    let letters: String = text
        .to_lowercase()
        .chars()
        .filter(|c| c.is_alphabetic())
        .collect();
    let is_month = letters.len() >= 3 && MONTHS.iter().any(|month| month.starts_with(&letters));
    let is_number =
        text.contains(char::is_numeric) && (is_month || ["", "e", "am", "pm"].contains(&&*letters));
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
    if is_fragile(text, is_id) {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// The inverse of [`write`]. An apostrophe that guards nothing stays, as in `'t Hooft`.
pub fn read(cell: &str, is_id: bool) -> &str {
    if let Some(guarded) = cell
        .trim_start()
        .strip_prefix('\'')
        .filter(|text| is_fragile(text, is_id))
    {
        return guarded;
    }
    let bare = trim(cell);
    let formula = bare
        .strip_prefix("=\"")
        .and_then(|text| text.strip_suffix('"'));
    // The parser leaves the quotes on a cell that has a space before them.
    let quoted = || {
        cell.strip_prefix(' ')
            .and(bare.strip_prefix('"')?.strip_suffix('"'))
    };
    formula
        .or_else(quoted)
        .unwrap_or(if NULLS.contains(&bare) { "" } else { bare })
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" | "1.0" => Some(true),
        "false" | "f" | "no" | "n" | "0" | "0.0" => Some(false),
        _ => None,
    }
}
