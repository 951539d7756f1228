//! Breaking long lines between words, on a terminal. Output to a file or a pipe keeps its lines whole.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use textwrap::{Options, WordSeparator, WordSplitter};

const WIDTHS: std::ops::RangeInclusive<usize> = 20..=1000;

/// `COLUMNS` stands in where the stream has no width of its own.
pub fn width_of(stream: impl AsFd) -> usize {
    let measured = rustix::termios::tcgetwinsize(stream).ok().map(|size| size.ws_col.into());
    let named = || std::env::var("COLUMNS").ok()?.parse().ok();
    let width = measured.filter(|width| *width > 0).or_else(named).unwrap_or(80);
    width.clamp(*WIDTHS.start(), *WIDTHS.end())
}

/// None where lines have to stay whole.
pub fn wrapping_width(stream: impl AsFd + IsTerminal) -> Option<usize> {
    stream.is_terminal().then(|| width_of(stream))
}

/// In a row with columns, the rest goes under the last column that starts in the left half.
fn indent_after(line: &str, width: usize) -> usize {
    let start: Vec<char> = line.chars().take(width / 2).collect();
    let is_column = |three: &[char]| three[..2] == [' ', ' '] && three[2] != ' ';
    match start.windows(3).rposition(is_column) {
        Some(at) if start[..at].iter().any(|c| *c != ' ') => at + 2,
        Some(at) => at + 4,
        None => 2,
    }
}

/// A word that is longer than a line, such as a path, stays whole.
pub fn wrapped(text: &str, width: Option<usize>) -> String {
    let Some(width) = width else { return text.into() };
    let wrap = |line: &str| {
        let indent = " ".repeat(indent_after(line, width));
        let options = Options::new(width)
            .subsequent_indent(&indent)
            .break_words(false)
            .word_separator(WordSeparator::AsciiSpace)
            .word_splitter(WordSplitter::NoHyphenation);
        textwrap::fill(line, options)
    };
    text.split('\n').map(wrap).collect::<Vec<_>>().join("\n")
}

/// `words: command`. A command is for pasting, so it is never broken. It gets its own line if need be.
pub fn with_command(words: &str, command: &str, width: Option<usize>) -> String {
    let line = format!("{words}: {command}");
    if width.is_none_or(|width| line.chars().count() <= width) {
        return line;
    }
    format!("{}:\n    {command}", wrapped(words, width))
}

/// Wraps each whole line that is written to it.
pub struct Wrapper<W> {
    out: W,
    width: Option<usize>,
    line: Vec<u8>,
}

impl<W: Write> Wrapper<W> {
    pub fn new(out: W, width: Option<usize>) -> Self {
        Self { out, width, line: Vec::new() }
    }
}

impl<W: Write> Write for Wrapper<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.width.is_none() {
            return self.out.write(bytes);
        }
        self.line.extend_from_slice(bytes);
        if self.line.ends_with(b"\n") {
            let text = wrapped(&String::from_utf8_lossy(&self.line), self.width);
            self.line.clear();
            self.out.write_all(text.as_bytes())?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_of_a_row_goes_under_its_last_column() {
        let wrap = |line| wrapped(line, Some(30));
        assert_eq!(
            wrap("  actual:   one two three four five"),
            "  actual:   one two three four\n            five"
        );
        assert_eq!(
            wrap("fsck: error [chain-too-short] in /f\n"),
            "fsck: error [chain-too-short]\n  in /f\n"
        );
        assert_eq!(
            wrap("    ^ one two three four five six"),
            "    ^ one two three four five\n      six"
        );
    }

    #[test]
    fn a_path_and_a_command_stay_whole() {
        let path = "/a-b".repeat(10);
        assert_eq!(wrapped(&format!("in {path}"), Some(20)), format!("in\n  {path}"));
        assert_eq!(with_command("run", "a b", Some(20)), "run: a b");
        let command = "a b ".repeat(10);
        assert_eq!(with_command("run", &command, Some(20)), format!("run:\n    {command}"));
    }
}
