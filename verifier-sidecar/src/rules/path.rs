//! What a request's path could mean to a server.
//!
//! The path is forwarded as it came, and servers read odd ones differently. So it is read here in
//! two ways: as every server would, and as the most forgiving one would.

use percent_encoding::percent_decode;
use std::borrow::Cow;

/// How many times over a server might decode.
const DECODINGS: usize = 3;

#[derive(Debug, PartialEq)]
pub struct Reading<'a> {
    /// Decoded. `None` if servers would disagree on its segments.
    pub plain: Option<Cow<'a, [u8]>>,
    /// Decoded until it stays the same, with `\` as `/`, and without empty segments or
    /// `;parameters`.
    pub loose: Cow<'a, [u8]>,
    /// How many segments at its start all servers agree on. There is no end to them in a plain
    /// path.
    pub agreed: usize,
}

/// Reads a path, which may have a query. The error completes a sentence that starts with "the
/// path".
pub fn read(target: &[u8]) -> Result<Reading<'_>, &'static str> {
    let path = target
        .split(|&byte| byte == b'?')
        .next()
        .unwrap_or_default();
    if !path.starts_with(b"/") {
        return Err("does not start with `/`");
    }
    let is_simple = |byte: &u8| byte.is_ascii_graphic() && !b"%;#\\".contains(byte);
    if path.iter().all(is_simple) && !path.windows(2).any(|pair| pair == b"//" || pair == b"/.") {
        return Ok(Reading {
            plain: Some(path.into()),
            loose: path.into(),
            agreed: usize::MAX,
        });
    }

    let mut loose = Vec::with_capacity(path.len());
    let mut first_odd = None;
    for (at, segment) in path.split(|&byte| byte == b'/').skip(1).enumerate() {
        let start = loose.len();
        let decoded = decode_fully(segment).ok_or("is percent-encoded too many times over")?;
        let is_slash = |byte: &u8| b"/\\".contains(byte);
        let is_cut = |byte: &u8| b";?#\0".contains(byte);
        // What is left would depend on whether a server splits or cuts first.
        if decoded
            .iter()
            .skip_while(|byte| !is_cut(byte))
            .any(is_slash)
        {
            return Err("has both an encoded slash and a `;` in one segment");
        }
        for part in decoded.split(is_slash) {
            let name = part.split(is_cut).next().unwrap_or_default().trim_ascii();
            if name == b"." || name == b".." {
                return Err("has a `.` or `..` segment");
            }
            if !name.is_empty() {
                loose.push(b'/');
                loose.extend(name);
            }
        }
        // A server that ends the path here sees only what came before.
        if decoded.iter().any(|byte| b"#\0".contains(byte))
            && (segment.contains(&b'#') || decoded.contains(&0))
        {
            return Err("has a `#` or a NUL");
        }
        let is_agreed = loose
            .get(start + 1..)
            .is_some_and(|name| is_plain(segment, name));
        first_odd = first_odd.or((!is_agreed).then_some(at));
    }
    // A final slash leaves an empty segment, which changes nothing.
    let last = path.iter().filter(|&&byte| byte == b'/').count() - 1;
    let first_odd = first_odd.filter(|&at| at < last || !path.ends_with(b"/"));
    let plain = first_odd
        .is_none()
        .then(|| percent_decode(path).collect::<Vec<u8>>().into());
    Ok(Reading {
        plain,
        loose: loose.into(),
        agreed: first_odd.unwrap_or(usize::MAX),
    })
}

/// Whether a segment means `name` to every server.
fn is_plain(segment: &[u8], name: &[u8]) -> bool {
    let hides_a_name = segment
        .windows(3)
        .filter(|three| three[0] == b'%')
        .any(|three| {
            percent_decode(three)
                .next()
                .is_some_and(|byte| byte.is_ascii_alphanumeric() || b"/-._".contains(&byte))
        });
    !hides_a_name
        && percent_decode(segment).eq(name.iter().copied())
        && str::from_utf8(name).is_ok()
        && !name.iter().any(u8::is_ascii_control)
        && !segment
            .windows(2)
            .any(|pair| pair.eq_ignore_ascii_case(b"%u"))
}

fn decode_fully(segment: &[u8]) -> Option<Vec<u8>> {
    let mut text = segment.to_vec();
    for _ in 0..=DECODINGS {
        let decoded: Vec<u8> = percent_decode(&text).collect();
        if decoded == text {
            return Some(text);
        }
        text = decoded;
    }
    None
}
