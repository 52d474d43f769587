//! Reading server-sent events from bytes that arrive in any pieces.

use std::collections::VecDeque;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Event {
    pub(super) name: Vec<u8>,
    pub(super) data: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct EventReader {
    line: Vec<u8>,
    event: Event,
    /// The last byte was a carriage return, so a line feed now ends no line.
    after_return: bool,
    ready: VecDeque<Event>,
    /// A comment has come. The server sends its heartbeats as comments.
    pub(super) has_seen_comment: bool,
}

impl EventReader {
    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while let Some(&first) = bytes.first() {
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                bytes = &bytes[1..];
                continue;
            }
            let Some(end) = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r')) else {
                self.line.extend_from_slice(bytes);
                return;
            };
            self.line.extend_from_slice(&bytes[..end]);
            self.after_return = bytes[end] == b'\r';
            bytes = &bytes[end + 1..];
            self.end_line();
        }
    }

    /// The next whole event.
    pub(super) fn take(&mut self) -> Option<Event> {
        self.ready.pop_front()
    }

    /// The bytes held of an event that has not ended.
    pub(super) fn unfinished(&self) -> usize {
        self.line.len() + self.event.data.len()
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        if line.is_empty() {
            let mut event = std::mem::take(&mut self.event);
            if event.data.pop().is_some() {
                self.ready.push_back(event);
            }
        } else if line.starts_with(b":") {
            self.has_seen_comment = true;
        } else if let Some(name) = field(line, b"event:") {
            self.event.name = name.to_vec();
        } else if let Some(data) = field(line, b"data:") {
            self.event.data.reserve(data.len() + 1);
            self.event.data.extend_from_slice(data);
            self.event.data.push(b'\n');
        }
    }
}

fn field<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let value = line.strip_prefix(name)?;
    Some(value.strip_prefix(b" ").unwrap_or(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_the_same_however_the_bytes_are_cut() {
        let text = "\u{feff}event: a\r\nid: 1\r\ndata: x\r\ndata:y\r\n\r\n: beat\n\n\
                    event:b\rdata: é\r\revent: cut\ndata: z\n";
        for size in 1..=text.len() {
            let mut reader = EventReader::default();
            for piece in text.as_bytes().chunks(size) {
                reader.feed(piece);
            }
            let events: Vec<_> = std::iter::from_fn(|| reader.take())
                .map(|event| (event.name, event.data))
                .collect();
            let expected = [("a".into(), "x\ny".into()), ("b".into(), "é".into())];
            assert_eq!(events, expected, "in pieces of {size}");
        }
    }
}
