//! Finds the accounts in JSON of any size: one after another, in an array, or in an array inside an
//! object.

use super::decode::Text;
use super::lines::{ROW_BYTES, line, too_long};
use std::io;

/// The members under which exports put their accounts.
const LISTS: [&str; 9] = [
    "users",
    "accounts",
    "data",
    "results",
    "items",
    "records",
    "rows",
    "value",
    "resources",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    /// One to a line, so that a bad line spoils no other.
    Lines,
    /// Objects that span lines, as `jq` prints them.
    Sequence,
    Array,
    Wrapped,
}

pub struct Json {
    pub text: Text,
    framing: Framing,
    scanner: Scanner,
    is_in_list: bool,
}

/// Follows strings and nesting, and checks nothing else.
#[derive(Default)]
struct Scanner {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Scanner {
    /// Returns whether the byte is structure, and not part of a string.
    fn feed(&mut self, byte: u8) -> bool {
        let was_in_string = self.is_in_string;
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' if was_in_string => self.is_escaped = true,
            b'"' => self.is_in_string = !was_in_string,
            _ if was_in_string => {}
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        !was_in_string && !self.is_in_string
    }
}

fn cut_short() -> io::Error {
    io::Error::other("the file ends inside the JSON array or object")
}

impl Json {
    pub fn new(text: Text, framing: Framing) -> Self {
        Self {
            text,
            framing,
            scanner: Scanner::default(),
            is_in_list: false,
        }
    }

    /// Of a text that starts with `{`. It is used up.
    pub fn framing(text: Text, is_email: impl Fn(&str) -> bool) -> Framing {
        let mut probe = Self::new(text, Framing::Wrapped);
        let first_line = probe.text.line;
        let mut has_email = false;
        let found = probe.seek_list(true, |key| has_email |= is_email(key));
        if matches!(found, Ok(true)) {
            // A user may have a list of such a name too, before its address or after.
            while matches!(
                probe.seek_list(true, |key| has_email |= is_email(key)),
                Ok(true)
            ) {}
            if !has_email {
                return Framing::Wrapped;
            }
        }
        if found.is_ok() && probe.text.line > first_line {
            Framing::Sequence
        } else {
            Framing::Lines
        }
    }

    /// Reads past the `[` of the next list. False at the end of the text or, with `once`, of the
    /// outermost object.
    fn seek_list(&mut self, once: bool, mut on_key: impl FnMut(&str)) -> io::Result<bool> {
        let mut key = Vec::new();
        while let Some(byte) = self.text.take()? {
            let depth = self.scanner.depth;
            let is_structure = self.scanner.feed(byte);
            match byte {
                _ if depth != 1 => {}
                _ if !is_structure && byte != b'"' && key.len() < 256 => key.push(byte),
                _ if !is_structure => {}
                b':' => on_key(&String::from_utf8_lossy(&key)),
                b'[' if LISTS
                    .iter()
                    .any(|name| name.as_bytes().eq_ignore_ascii_case(&key)) =>
                {
                    return Ok(true);
                }
                b'}' if once => return Ok(false),
                b',' | b'}' => key.clear(),
                _ => {}
            }
        }
        if self.scanner.depth == 0 {
            Ok(false)
        } else {
            Err(cut_short())
        }
    }

    /// The text of the next item, which may be blank. Sets `at` to its first line.
    pub fn next(&mut self, at: &mut u64) -> io::Result<Option<Vec<u8>>> {
        let next = self.text.skip(|byte| byte.is_ascii_whitespace());
        *at = self.text.line;
        match (self.framing, next?) {
            _ if self.is_in_list => self.item().map(Some),
            (Framing::Wrapped, _) => {
                self.is_in_list = self.seek_list(false, |_| ())?;
                Ok(self.is_in_list.then(Vec::new))
            }
            (_, None) => Ok(None),
            (Framing::Lines, _) => line(&mut self.text, ROW_BYTES).map(Some),
            (Framing::Sequence, _) => self.item().map(Some),
            // The pages of an API are often saved one after another.
            (Framing::Array, Some(b'[')) => {
                self.is_in_list = self
                    .text
                    .take()?
                    .is_some_and(|byte| self.scanner.feed(byte));
                Ok(Some(Vec::new()))
            }
            (Framing::Array, _) => Err(io::Error::other("there is text after the JSON array")),
        }
    }

    fn item(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let level = self.scanner.depth;
        loop {
            let byte = self.text.take()?.ok_or_else(cut_short)?;
            let depth = self.scanner.depth;
            let is_structure = self.scanner.feed(byte);
            if is_structure && depth == level && b",]".contains(&byte) {
                self.is_in_list &= byte == b',';
                return Ok(bytes);
            }
            if bytes.len() >= ROW_BYTES {
                return Err(too_long());
            }
            bytes.push(byte);
            if is_structure && byte == b'}' && self.scanner.depth == 0 {
                return Ok(bytes);
            }
        }
    }
}
