//! A route's path: whole segments, each a name or a parameter.

use super::path::{self, Reading};

const MOST_SEGMENTS: usize = 64;

#[derive(Debug)]
enum Segment {
    /// Decoded.
    Name(String),
    /// `{id}` or `:id`, which stands for one segment.
    Parameter(String),
}

#[derive(Debug)]
pub struct Pattern(Vec<Segment>);

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty())
}

fn parameter(written: &str) -> Option<&str> {
    let name = written
        .strip_prefix(':')
        .or_else(|| written.strip_prefix('{')?.strip_suffix('}'))?;
    let is_name = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    (is_name && !name.is_empty()).then_some(name)
}

/// Whether some other router would take this segment for a pattern.
fn is_foreign_syntax(written: &str) -> bool {
    let has_inner_parameter = ["@:", "-:", ".:", "_:", "~:", "(:"]
        .iter()
        .any(|mark| written.contains(mark));
    let has_repetition = [".+", "]+", ")+", "[0-", "[a-", "[A-"]
        .iter()
        .any(|mark| written.contains(mark));
    written.contains(['{', '}', '<', '>', '|', '^', '"', '`'])
        || written.starts_with([':', '(', '['])
        || written.ends_with(['$', ',', '('])
        || has_repetition
        || ["...", "+"].contains(&written)
        || written.starts_with("v:")
        || has_inner_parameter
}

fn is_invisible(c: char) -> bool {
    (c.is_whitespace() && c != ' ')
        || matches!(
            c,
            '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{2060}' | '\u{feff}'
        )
}

impl Pattern {
    /// The error completes a sentence that starts with the path.
    pub fn parse(written: &str) -> Result<Self, String> {
        if written.contains('*') {
            return Err("has a wildcard; a path covers all below it already, and `{name}` is any one segment".into());
        }
        if written.contains('?') || path::read(written.as_bytes())?.plain.is_none() {
            return Err("must be a plain prefix like \"/admin\" or \"/orgs/{id}\", with no query, `;` or `//`".into());
        }
        if let Some(hidden) = written.chars().find(|c| is_invisible(*c)) {
            return Err(format!(
                "has the invisible character U+{:04X}, so it would never match",
                u32::from(hidden)
            ));
        }
        let mut pattern = Self(Vec::new());
        for segment in written.split('/').filter(|segment| !segment.is_empty()) {
            pattern.0.push(match parameter(segment) {
                Some(name) if pattern.place(name).is_some() => return Err(format!("names `{name}` twice")),
                Some(name) => Segment::Parameter(name.into()),
                None if is_foreign_syntax(segment) => {
                    return Err(format!(
                        "would never match: {segment:?} is not understood. A parameter is a whole segment, written \
                         `{{id}}` or `:id`; percent-encode a character that is meant as it is"
                    ));
                }
                None => Segment::Name(percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into()),
            });
        }
        if pattern.0.len() > MOST_SEGMENTS {
            return Err(format!("has more than {MOST_SEGMENTS} segments"));
        }
        Ok(pattern)
    }

    /// For each segment, its name, or `None` for a parameter.
    pub fn names(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        self.0.iter().map(|segment| match segment {
            Segment::Name(name) => Some(name.as_bytes()),
            Segment::Parameter(_) => None,
        })
    }

    /// Which segment this parameter is.
    pub fn place(&self, name: &str) -> Option<usize> {
        self.0
            .iter()
            .position(|segment| matches!(segment, Segment::Parameter(own) if own == name))
    }

    /// A name that some routers take for a parameter, like `$id`.
    pub fn doubtful_segment(&self) -> Option<&str> {
        const OF_ODATA: [&str; 5] = ["$metadata", "$batch", "$count", "$value", "$ref"];
        self.0.iter().find_map(|segment| match segment {
            Segment::Name(name) if name.starts_with('$') && !OF_ODATA.contains(&name.as_str()) => {
                Some(name.as_str())
            }
            _ => None,
        })
    }

    pub fn is_parameter(&self, place: usize) -> bool {
        matches!(self.0.get(place), Some(Segment::Parameter(_)))
    }

    /// Greater for a pattern that refines another.
    pub fn rank(&self) -> (usize, usize) {
        (
            self.0.len(),
            self.0
                .iter()
                .filter(|segment| matches!(segment, Segment::Name(_)))
                .count(),
        )
    }

    pub fn has_parameters(&self) -> bool {
        self.0
            .iter()
            .any(|segment| matches!(segment, Segment::Parameter(_)))
    }

    /// Whether every path below this one is below the other too.
    pub fn refines(&self, other: &Self) -> bool {
        let narrows = |pair: (&Segment, &Segment)| match pair {
            (_, Segment::Parameter(_)) => true,
            (Segment::Name(own), Segment::Name(others)) => own.eq_ignore_ascii_case(others),
            (Segment::Parameter(_), Segment::Name(_)) => false,
        };
        self.0.len() >= other.0.len() && self.0.iter().zip(&other.0).all(narrows)
    }

    /// Whether every server would take the path for this pattern.
    pub fn surely_takes(&self, reading: &Reading, exact: bool) -> bool {
        let Some(plain) = &reading.plain else {
            return false;
        };
        let mut given = segments(plain);
        let fits = |segment: &Segment| match (segment, given.next()) {
            (Segment::Name(name), Some(found)) => name.as_bytes() == found,
            (_, found) => found.is_some(),
        };
        self.0.iter().all(fits) && (!exact || given.next().is_none())
    }

    /// Whether some server could.
    pub fn might_take(&self, reading: &Reading, exact: bool) -> bool {
        let mut given = segments(&reading.loose);
        let mut is_adrift = false;
        for (at, segment) in self.0.iter().enumerate() {
            let fits = match segment {
                // `a%2Fb` is one segment to some servers and two to others, and `;a` is one or
                // none.
                Segment::Parameter(_) if at >= reading.agreed => {
                    is_adrift = true;
                    true
                }
                Segment::Parameter(_) => given.next().is_some(),
                Segment::Name(name) if is_adrift => {
                    given.any(|found| found.eq_ignore_ascii_case(name.as_bytes()))
                }
                Segment::Name(name) => given
                    .next()
                    .is_some_and(|found| found.eq_ignore_ascii_case(name.as_bytes())),
            };
            if !fits {
                return false;
            }
        }
        !exact || is_adrift || given.next().is_none()
    }
}

/// The segment at this place, unless servers could disagree on it.
pub fn segment_at(reading: &Reading, place: usize) -> Option<String> {
    let found = segments(&reading.loose)
        .nth(place)
        .filter(|_| place < reading.agreed)?;
    String::from_utf8(found.into()).ok()
}
