//! Lines of a bounded length.

use super::decode::Text;
use std::io;

pub const ROW_BYTES: usize = 64 * 1024;

pub fn too_long() -> io::Error {
    io::Error::other("the row is longer than 64 KiB, or has a quote that is not closed")
}

/// The next line with a line end, or nothing at the end of the text.
pub fn line(text: &mut Text, most: usize) -> io::Result<Vec<u8>> {
    let number = text.line;
    let mut bytes = Vec::new();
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
