//! A stream of text in any encoding, as UTF-8 bytes with line numbers.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

const CHUNK_BYTES: u64 = 64 * 1024;
/// How much of the lines that are not ASCII is judged for its code page.
const SAMPLE_BYTES: usize = 1 << 20;

pub struct Text {
    source: Box<dyn Read>,
    named: Option<&'static Encoding>,
    /// `None` while all has been ASCII.
    decoder: Option<Decoder>,
    ready: VecDeque<u8>,
    state: State,
    /// The line of the next byte.
    pub line: u64,
    /// What the user should know about how the file was read.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    New,
    Reading,
    Ended,
    Malformed(&'static Encoding),
}

impl Text {
    /// A byte-order mark overrides `named`.
    pub fn new(source: Box<dyn Read>, named: Option<&'static Encoding>) -> Self {
        Self {
            source,
            named,
            decoder: None,
            ready: VecDeque::new(),
            state: State::New,
            line: 1,
            notes: Vec::new(),
        }
    }

    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        while self.ready.is_empty() && self.state != State::Ended {
            if let State::Malformed(encoding) = self.state {
                return Err(io::Error::other(format!(
                    "it is not {}; name the encoding with --encoding",
                    encoding.name()
                )));
            }
            self.fill()?;
        }
        Ok(self.ready.front().copied())
    }

    pub fn take(&mut self) -> io::Result<Option<u8>> {
        let byte = self.peek()?;
        self.ready.pop_front();
        // An error here comes again at the next byte.
        if byte == Some(b'\n') || (byte == Some(b'\r') && !matches!(self.peek(), Ok(Some(b'\n')))) {
            self.line += 1;
        }
        Ok(byte)
    }

    /// Passes over such bytes, and returns the next without taking it.
    pub fn skip(&mut self, such: impl Fn(u8) -> bool) -> io::Result<Option<u8>> {
        while self.peek()?.is_some_and(&such) {
            self.take()?;
        }
        self.peek()
    }

    fn fill(&mut self) -> io::Result<()> {
        let mut bytes = Vec::new();
        let is_last = self
            .source
            .by_ref()
            .take(CHUNK_BYTES)
            .read_to_end(&mut bytes)?
            == 0;
        if self.state == State::New {
            self.decoder = marked(&bytes)?
                .or(self.named)
                .map(Encoding::new_decoder_with_bom_removal);
        }
        if self.decoder.is_none() && !bytes.is_ascii() {
            // The chunk may have ended inside a character.
            self.source.by_ref().take(3).read_to_end(&mut bytes)?;
            // One whole character is enough, so that a stray byte is reported and does not garble
            // the rest.
            let is_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
            if !is_utf8 {
                self.notes.push(
                    "the file is not UTF-8, and is read as Windows-1252; --encoding names another"
                        .into(),
                );
            }
            self.decoder =
                Some(if is_utf8 { UTF_8 } else { WINDOWS_1252 }.new_decoder_without_bom_handling());
        }
        self.state = if is_last {
            State::Ended
        } else {
            State::Reading
        };
        if let Some(decoder) = &mut self.decoder {
            let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
            let mut text = String::with_capacity(room.unwrap_or_default());
            if decoder
                .decode_to_string_without_replacement(&bytes, &mut text, is_last)
                .0
                != DecoderResult::InputEmpty
            {
                self.state = State::Malformed(decoder.encoding());
            }
            bytes = text.into_bytes();
        }
        self.ready = bytes.into();
        Ok(())
    }
}

/// Refuses a file that would be read as Windows-1252, and is plainly in another code page.
pub fn check_code_page(source: impl Read) -> io::Result<()> {
    let mut source = io::BufReader::new(source);
    let mut sample = Vec::new();
    if marked(source.fill_buf()?)?.is_some() {
        return Ok(());
    }
    let mut line = Vec::new();
    while sample.len() < SAMPLE_BYTES
        && source
            .by_ref()
            .take(CHUNK_BYTES)
            .read_until(b'\n', &mut line)?
            > 0
    {
        if !line.is_ascii() {
            sample.extend(&line);
        }
        line.clear();
    }
    let is_utf8 = |line: &[u8]| !line.is_ascii() && str::from_utf8(line).is_ok();
    if sample.is_empty() || sample.split(|&byte| byte == b'\n').any(is_utf8) {
        return Ok(());
    }
    let mut detector = chardetng::EncodingDetector::new(chardetng::Iso2022JpDetection::Deny);
    detector.feed(&sample, true);
    let guess = detector.guess(None, chardetng::Utf8Detection::Deny);
    let western = WINDOWS_1252.decode(&sample).0;
    let guessed = guess.decode(&sample).0;
    // No Western word has four such letters in a row, and most words of another script do.
    let has_run = sample.split(u8::is_ascii).any(|run| run.len() >= 4);
    if western == guessed && !has_run && !western.contains(|c| ('\u{80}'..'\u{a0}').contains(&c)) {
        return Ok(());
    }
    let example = if guess == WINDOWS_1252 {
        "windows-1251".into()
    } else {
        guess.name().to_lowercase()
    };
    Err(io::Error::other(format!(
        "it is not UTF-8, and does not look like Windows-1252; name its encoding, perhaps with --encoding {example}"
    )))
}

/// The encoding that a file's first bytes show.
fn marked(start: &[u8]) -> io::Result<Option<&'static Encoding>> {
    let problem = match start {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            "it is a workbook or an archive; save it as CSV"
        }
        [0x1f, 0x8b, ..] => "it is compressed; unpack it first",
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => {
            "it is not UTF-8 or UTF-16 text; save it as UTF-8"
        }
        [1..=0x7f, 0, ..] => return Ok(Some(UTF_16LE)),
        [0, 1..=0x7f, ..] => return Ok(Some(UTF_16BE)),
        _ => return Ok(Encoding::for_bom(start).map(|(encoding, _)| encoding)),
    };
    Err(io::Error::other(problem))
}
