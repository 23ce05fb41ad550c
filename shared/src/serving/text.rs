//! Reads text files as people save them, and prints people's text safely.

use secrecy::SecretString;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

/// The largest configuration or key file.
const FILE_BYTES: u64 = 4 * 1024 * 1024;

#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", shown(path))]
pub struct ReadError {
    pub path: PathBuf,
    pub cause: io::Error,
}

/// Keeps an API key out of the message when it was given in place of a file's name.
fn shown(path: &Path) -> String {
    match path.to_string_lossy() {
        key if key.starts_with("csk_") && key.len() > 40 => {
            "the file (its name is an API key; save the key in a file)".into()
        }
        name => name.into(),
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Line ends come out as `\n`.
pub fn read(path: &Path) -> Result<String, ReadError> {
    read_up_to(path, FILE_BYTES)
}

/// Like [`read`], for a file that may be larger. `most` is a whole number of MiB.
pub fn read_up_to(path: &Path, most: u64) -> Result<String, ReadError> {
    std::fs::File::open(path)
        .and_then(|file| take(file, most))
        .map_err(|cause| ReadError {
            path: path.into(),
            cause,
        })
}

/// Like [`read`], but for a file in a legacy code page, with `stand_in` for each run of bytes that
/// is not UTF-8.
pub(crate) fn read_patched(path: &Path, stand_in: char) -> Option<String> {
    let bytes = bounded(std::fs::File::open(path).ok()?, FILE_BYTES).ok()?;
    let mut text = Zeroizing::new(String::new());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if !chunk.invalid().is_empty() {
            text.push(stand_in);
        }
    }
    decode(text.as_bytes()).ok()
}

/// Like [`read`], from a stream.
pub fn read_from(source: impl Read) -> io::Result<String> {
    take(source, FILE_BYTES)
}

fn take(source: impl Read, most: u64) -> io::Result<String> {
    decode(&bounded(source, most)?).map_err(io::Error::other)
}

fn bounded(source: impl Read, most: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    source.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        return Err(io::Error::other(format!(
            "it is larger than {} MiB",
            most >> 20
        )));
    }
    Ok(bytes)
}

/// Reads a one-line secret, without the white space around it.
pub fn read_secret(path: &Path) -> Result<SecretString, ReadError> {
    let text = Zeroizing::new(read(path)?);
    let problem = match text.trim() {
        "" => "it is empty",
        secret if secret.contains('\n') => {
            "it has more than one line; it should hold the secret alone"
        }
        secret => return Ok(secret.into()),
    };
    Err(ReadError {
        path: path.into(),
        cause: io::Error::other(problem),
    })
}

/// Warns of each of these secret files that any user of the machine can read.
pub fn warn_if_exposed<'a>(files: impl IntoIterator<Item = &'a PathBuf>) {
    use std::os::unix::fs::PermissionsExt;
    for file in files {
        if file
            .metadata()
            .is_ok_and(|about| about.permissions().mode() & 0o004 != 0)
        {
            tracing::warn!(
                ?file,
                "others can read this secret; restrict it with `chmod o-r`"
            );
        }
    }
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes
                .iter()
                .take(error.utf8_error().valid_up_to())
                .filter(|&&byte| byte == b'\n')
                .count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    let text = Zeroizing::new(text);
    if text.contains('\0') {
        return Err("it is not UTF-8 or UTF-16 text; save it as UTF-8".into());
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "it is not valid UTF-16; save it as UTF-8".into())
}

/// Escapes whatever a terminal would obey rather than show.
pub fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || reorders(c) {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let saved = "a = \"č\"\r\nb\r\n";
        let marked = format!("\u{feff}{saved}");
        for text in [saved, &marked] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"č\"\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert!(
            decode(b"a\nb = \"\xe8\"")
                .unwrap_err()
                .starts_with("line 2")
        );
    }

    #[test]
    fn control_characters_are_shown_not_obeyed() {
        assert_eq!(printable("č\x1b[2J\n"), "č\\u{1b}[2J\\n");
    }
}
