//! Reads UTF-8 or UTF-16 text, with or without a byte-order mark, as plain UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use synclane::{Error, Result};

use crate::exit::invalid;

const BUFFER: usize = 64 << 10;

type ByteOrder = fn([u8; 2]) -> u16;

/// `input` as UTF-8 with no byte-order mark. JSON starts with an ASCII character, so
/// UTF-16 shows by a zero among the first two bytes even where it has no mark.
pub(super) fn utf8(mut input: impl Read + 'static) -> Result<Box<dyn BufRead>> {
    let mut start = Vec::new();
    (input.by_ref().take(4).read_to_end(&mut start)).map_err(unreadable)?;
    let (mark, unit): (_, Option<ByteOrder>) = match start[..] {
        [0, 0, ..] | [_, _, 0, 0] => {
            return Err(invalid("it is UTF-32, or no text; save it as UTF-8"));
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4] => {
            return Err(invalid("it is compressed; unpack it first"));
        }
        [0xef, 0xbb, 0xbf, ..] => (3, None),
        [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
        [_, 0, ..] => (0, Some(u16::from_le_bytes)),
        [0, _, ..] => (0, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    let bytes = BufReader::with_capacity(BUFFER, Cursor::new(start.split_off(mark)).chain(input));
    Ok(match unit {
        None => Box::new(bytes),
        Some(unit) => Box::new(BufReader::with_capacity(
            BUFFER,
            Utf16 {
                bytes,
                unit,
                fault: None,
            },
        )),
    })
}

/// Reads a small input whole.
pub(in crate::replica) fn read_text(input: impl Read + 'static) -> Result<String> {
    const MOST: u64 = 64 << 20;
    let text = io::read_to_string(utf8(input)?.take(MOST)).map_err(unreadable)?;
    match text.len() as u64 {
        MOST => Err(invalid("the input is too large to be one record")),
        _ => Ok(text),
    }
}

pub(super) fn unreadable(cause: io::Error) -> Error {
    invalid("cannot read it").with_source(cause)
}

struct Utf16<R> {
    bytes: R,
    unit: ByteOrder,
    /// A decoding error is returned only after the text before it, so that its line is known.
    fault: Option<io::Error>,
}

impl<R: BufRead> Utf16<R> {
    fn next_char(&mut self) -> io::Result<Option<char>> {
        if self.bytes.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let first = self.next_unit()?;
        let second = match first {
            0xd800..=0xdbff => Some(self.next_unit()?),
            _ => None,
        };
        let decoded = char::decode_utf16([first].into_iter().chain(second)).next();
        decoded.transpose().map_err(|_| malformed())
    }

    fn next_unit(&mut self) -> io::Result<u16> {
        let mut pair = [0; 2];
        match self.bytes.read_exact(&mut pair) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Err(malformed()),
            read => read.map(|()| (self.unit)(pair)),
        }
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while self.fault.is_none() && filled + 4 <= buffer.len() {
            match self.next_char() {
                Ok(Some(c)) => filled += c.encode_utf8(&mut buffer[filled..]).len(),
                Ok(None) => break,
                Err(fault) => self.fault = Some(fault),
            }
        }
        self.fault.take_if(|_| filled == 0).map_or(Ok(filled), Err)
    }
}

fn malformed() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the UTF-16 has half a character",
    )
}
