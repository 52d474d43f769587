//! Cuts a stream of JSON objects, or an array of them, into one object at a time.
//!
//! It finds only where each object ends. Whether it is JSON is for the parser to say.

use std::io::BufRead;

use synclane::{Error, Payload, Result};

use super::encoding::unreadable;
use crate::exit::invalid;

/// The most text that one object may have. The largest record fits with plenty of
/// indentation, and a bracket that is never closed cannot fill the memory.
const OBJECT_BYTES: usize = 16 << 20;

pub(super) struct Objects<R> {
    input: R,
    line: u64,
    after_return: bool,
    place: Place,
    text: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    ArrayStart,
    AfterElement,
    AfterComma,
}

impl<R: BufRead> Objects<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input,
            line: 1,
            after_return: false,
            place: Place::Outside,
            text: Vec::new(),
        }
    }

    /// The next object, and the line that it starts on.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Payload)>> {
        use Place::{AfterComma, AfterElement, ArrayStart, Outside};

        let fault = loop {
            self.place = match (self.byte()?, self.place) {
                (Some(b' ' | b'\t' | b'\n'), place) => place,
                (None, Outside) => return Ok(None),
                (None, _) => break "the file ends inside the array; it may be cut short",
                (Some(b'['), Outside) => ArrayStart,
                (Some(b']'), ArrayStart | AfterElement) => Outside,
                (Some(b']'), AfterComma) => break "the array ends in a comma",
                (Some(b','), AfterElement) => AfterComma,
                (Some(_), AfterElement) => break "a comma or `]` must follow a record",
                (Some(b'{'), place) => {
                    self.place = if place == Outside {
                        place
                    } else {
                        AfterElement
                    };
                    return self.object().map(Some);
                }
                // Files that were joined bring their byte-order marks along.
                (Some(0xef), Outside)
                    if (self.byte()?, self.byte()?) == (Some(0xbb), Some(0xbf)) =>
                {
                    Outside
                }
                // Some Windows tools end a file with this character.
                (Some(0x1a), Outside) => Outside,
                (Some(b','), Outside) => {
                    break "records with commas between them need `[` and `]` around them";
                }
                (Some(b'/' | b'#'), _) => break "JSON has no comments; remove it",
                (Some(b'`'), _) => break "a Markdown fence is no JSON; remove it",
                (Some(_), _) => break "a record must be a JSON object, starting with `{`",
            };
        };
        Err(at_line(self.line, invalid(fault)))
    }

    /// The next byte, with each kind of line ending as `\n`.
    fn byte(&mut self) -> Result<Option<u8>> {
        loop {
            let Some(&byte) = self.buffer()?.first() else {
                return Ok(None);
            };
            self.input.consume(1);
            match (
                byte,
                std::mem::replace(&mut self.after_return, byte == b'\r'),
            ) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => {
                    self.line += 1;
                    return Ok(Some(b'\n'));
                }
                _ => return Ok(Some(byte)),
            }
        }
    }

    fn buffer(&mut self) -> Result<&[u8]> {
        let line = self.line;
        (self.input.fill_buf()).map_err(|cause| at_line(line, unreadable(cause)))
    }

    /// Reads the rest of an object, after its opening brace.
    fn object(&mut self) -> Result<(u64, Payload)> {
        let start = self.line;
        self.text.clear();
        self.text.push(b'{');
        let (mut depth, mut in_string) = (1_usize, false);
        while depth > 0 && self.text.len() < OBJECT_BYTES {
            if in_string {
                self.take_plain_text()?;
            }
            let Some(byte) = self.byte()? else { break };
            self.text.push(byte);
            match (byte, in_string) {
                (b'"', _) => in_string = !in_string,
                (b'\\', true) => {
                    let escaped = self.byte()?;
                    self.text.extend(escaped);
                }
                (b'\n', true) => break,
                (b'{' | b'[', false) => depth += 1,
                (b'}' | b']', false) => depth -= 1,
                _ => {}
            }
        }
        let text = std::str::from_utf8(&self.text).ok();
        match text.and_then(|text| Payload::parse(text).ok()) {
            Some(payload) => Ok((start, payload)),
            None => Err(self.diagnose(start)),
        }
    }

    /// Copies a run of ordinary string characters at once. Most of a file consists of those.
    fn take_plain_text(&mut self) -> Result<()> {
        let mut text = std::mem::take(&mut self.text);
        let buffer = self.buffer()?;
        let is_special = |byte: &u8| matches!(byte, b'"' | b'\\' | b'\n' | b'\r');
        let plain = buffer.iter().position(is_special).unwrap_or(buffer.len());
        text.extend_from_slice(&buffer[..plain]);
        self.input.consume(plain);
        self.text = text;
        Ok(())
    }

    /// Says what is wrong with the object that starts on line `start`.
    fn diagnose(&self, start: u64) -> Error {
        let parse = |text| serde_json::from_slice::<serde::de::IgnoredAny>(text).err();
        let is_cut_off = self.text.len() >= OBJECT_BYTES;
        // In some code pages a character's second byte is a backslash, so this comes first.
        let stray = std::str::from_utf8(&self.text).err();
        let stray = stray.filter(|stray| stray.error_len().is_some());
        let Some(cause) = parse(&self.text).filter(|_| stray.is_none()) else {
            let valid = &self.text[..stray.map_or(0, |stray| stray.valid_up_to())];
            let line = start + valid.iter().filter(|byte| **byte == b'\n').count() as u64;
            return at_line(
                line,
                invalid("the text is not UTF-8 or UTF-16; save it as UTF-8"),
            );
        };
        if is_cut_off && cause.is_eof() {
            return at_line(start, invalid("the record is far past the size limit"));
        }
        // In JSON Lines, report the record that is not closed, and not the one after it.
        let mut lines = self.text.split(|byte| *byte == b'\n');
        let first = lines.next().unwrap_or_default();
        let next = lines.find(|line| !line.trim_ascii().is_empty());
        let is_one_line = next.is_none_or(|line| line.starts_with(b"{"));
        let cause = parse(first).filter(|_| is_one_line).unwrap_or(cause);

        let reason = cause.to_string();
        let reason = match reason.rsplit_once(" at line ") {
            _ if cause.is_eof() => "the record is not closed",
            Some(("key must be a string", _)) => "a name in double quotes must follow `{` or `,`",
            Some(("expected value", _)) => "expected a value; NaN, Infinity and bare text are none",
            Some((reason, _)) => reason,
            None => &reason,
        };
        // The parser reports an unexpected line break as being on the next line.
        let line = start
            + cause
                .line()
                .saturating_sub(1 + usize::from(cause.column() == 0)) as u64;
        let context = match line == start {
            true => String::new(),
            false => format!(" in the record that starts on line {start}"),
        };
        at_line(line, invalid(format!("malformed JSON{context}: {reason}")))
    }
}

pub(super) fn at_line(line: u64, error: Error) -> Error {
    error.context(format_args!("line {line}"))
}
