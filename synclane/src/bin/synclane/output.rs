//! Results go to standard output, and all else to standard error.

use std::borrow::Cow;
use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::time::{Duration, UNIX_EPOCH};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use synclane::Timestamp;

/// Prints a line to standard error.
macro_rules! note {
    ($($format:tt)*) => { $crate::output::write_note(&format!($($format)*)) };
}
pub(crate) use note;

pub(crate) fn write_note(text: &str) {
    // If standard error is closed, there is nowhere to report that.
    let _ = writeln!(io::stderr(), "{}", for_terminal(text));
}

/// Standard output, buffered. Flush it, or a failure goes unnoticed.
pub(crate) struct Output {
    stdout: BufWriter<Stdout>,
    is_terminal: bool,
}

impl Output {
    pub(crate) fn new() -> Self {
        Self {
            stdout: BufWriter::with_capacity(64 << 10, io::stdout()),
            is_terminal: io::stdout().is_terminal(),
        }
    }

    /// Writes a line: byte for byte, unless a terminal would take some of it as commands.
    pub(crate) fn line(&mut self, text: &str) -> io::Result<()> {
        let text = match self.is_terminal {
            true => for_terminal(text),
            false => text.into(),
        };
        self.stdout.write_all(text.as_bytes())?;
        self.stdout.write_all(b"\n")
    }

    pub(crate) fn json(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.line(&serde_json::to_string(value)?)
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stdout.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// Prints a command's whole result. A closed pipe does not change the exit code.
pub(crate) fn print(text: &str) -> io::Result<()> {
    let mut output = Output::new();
    match output.line(text).and_then(|()| output.flush()) {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub(crate) fn print_json(value: &impl Serialize) -> io::Result<()> {
    print(&serde_json::to_string(value)?)
}

/// Escapes control characters, so that a user's text cannot break a line of output.
pub(crate) fn cell(text: &str) -> Cow<'_, str> {
    escape(text, is_terminal_control)
}

fn for_terminal(text: &str) -> Cow<'_, str> {
    escape(text, |c| {
        is_terminal_control(c) && !matches!(c, '\n' | '\t')
    })
}

/// Whether `c` is a control character, or one that reverses the direction of the text.
fn is_terminal_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes as JSON does, so that JSON keeps its meaning.
fn escape(text: &str, is_unsafe: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&is_unsafe) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 5);
    for c in text.chars() {
        match is_unsafe(c) {
            true => _ = write!(escaped, "\\u{:04x}", u32::from(c)),
            false => escaped.push(c),
        }
    }
    escaped.into()
}

/// A number and its noun: `1 record`, `2 records`.
pub(crate) fn count(number: u64, noun: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| match (number, noun.strip_suffix('y')) {
        (1, _) => write!(f, "1 {noun}"),
        (_, Some(stem)) => write!(f, "{number} {stem}ies"),
        (_, None) => write!(f, "{number} {noun}s"),
    })
}

/// RFC 3339, in UTC.
pub(crate) fn time(at: Timestamp) -> String {
    const END_OF_9999: i64 = 253_402_300_799_000;
    let since = Duration::from_millis(at.as_millis().clamp(0, END_OF_9999).unsigned_abs());
    humantime::format_rfc3339_millis(UNIX_EPOCH + since).to_string()
}

/// A progress bar on standard error, if that is a terminal. Dropping it erases it.
/// `figures` is a template, such as `{pos}/{len}`.
pub(crate) fn progress_bar(action: &'static str, figures: &str) -> ProgressBar {
    let template = format!("{{msg}} [{{bar:30}}] {figures} {{elapsed}}");
    let style = ProgressStyle::with_template(&template);
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::no_length()
        .with_style(style.progress_chars("=> "))
        .with_message(action)
        .with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_json_has_no_commands_and_the_same_value() {
        let json = "{\"a\":\t\"\u{9b}2J \u{7f} \u{202e} é\"}";
        let shown = for_terminal(json);
        assert_eq!(shown, "{\"a\":\t\"\\u009b2J \\u007f \\u202e é\"}");
        let value = |text| serde_json::from_str::<serde_json::Value>(text).unwrap();
        assert_eq!(value(&shown), value(json));
    }
}
