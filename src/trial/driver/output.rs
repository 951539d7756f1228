//! What a driver prints: collecting it, and picking out the parts for a report.

use std::collections::VecDeque;
use std::io::{PipeReader, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::trace;
use crate::text::escape;

/// How many bytes from the end of a driver's output are kept.
const KEPT: usize = 16 << 10;
/// How many bytes from the end of its trace are kept for one operation.
const KEPT_TRACE: usize = 256 << 10;
/// A line of the trace may have two paths.
const LONGEST_TRACE_LINE: usize = 8400;
pub const MOST_LINES: usize = 30;
const LONGEST_LINE: usize = 300;

/// The pipes from one driver process.
pub struct Output {
    /// Standard output and standard error. libfuse prints its trace on the second, and a full
    /// buffer of the first would cut into its lines.
    pipes: [PipeReader; 2],
    is_traced: bool,
    state: Mutex<OutputState>,
}

#[derive(Default)]
struct OutputState {
    tail: VecDeque<u8>,
    /// The lines of standard error that may be libfuse's. A flood of others cannot push them out.
    trace: VecDeque<u8>,
    /// The last line of standard error, until it ends.
    line: VecDeque<u8>,
    is_closed: [bool; 2],
}

fn append(to: &mut VecDeque<u8>, bytes: &[u8], most: usize) {
    to.extend(&bytes[bytes.len().saturating_sub(most)..]);
    to.drain(..to.len().saturating_sub(most));
}

impl OutputState {
    fn add_to_trace(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            append(&mut self.line, piece, LONGEST_TRACE_LINE);
            if piece.ends_with(b"\n") {
                let line = self.line.make_contiguous();
                if trace::may_be_from_libfuse(line) {
                    append(&mut self.trace, line, KEPT_TRACE);
                }
                self.line.clear();
            }
        }
    }
}

impl Output {
    pub fn new(pipes: [PipeReader; 2], is_traced: bool) -> std::io::Result<Self> {
        pipes.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        Ok(Self { pipes, is_traced, state: Mutex::default() })
    }

    /// Reads what is in the pipes now. One read empties a pipe of the usual size.
    fn read(&self) -> MutexGuard<'_, OutputState> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut buffer = [0; 64 << 10];
        for (number, mut pipe) in self.pipes.iter().enumerate() {
            match pipe.read(&mut buffer) {
                Ok(0) => state.is_closed[number] = true,
                Ok(len) => {
                    append(&mut state.tail, &buffer[..len], KEPT);
                    if number == 1 {
                        state.add_to_trace(&buffer[..len]);
                    }
                }
                Err(_) => {}
            }
        }
        state
    }

    /// Empties the pipes, and waits up to `time` for more.
    pub fn drain_for(&self, time: Duration) {
        let is_closed = self.read().is_closed;
        let open = self.pipes.iter().zip(is_closed).filter(|(_, is_closed)| !is_closed);
        let mut waiting: Vec<PollFd> =
            open.map(|(pipe, _)| PollFd::new(pipe, PollFlags::IN)).collect();
        if waiting.is_empty() {
            return std::thread::park_timeout(time);
        }
        let _ = poll(&mut waiting, Some(&Timespec { tv_sec: 0, tv_nsec: time.as_nanos() as _ }));
        // Waking for every line of a talkative driver would take more time than the driver does.
        std::thread::park_timeout(Duration::from_micros(300));
    }

    /// The trace since this was last called. libfuse prints a reply before it sends it, so the
    /// trace of a call that has returned is complete.
    pub fn take_trace(&self) -> Vec<u8> {
        std::mem::take(&mut self.read().trace).into()
    }

    /// The end of what the driver printed itself.
    pub fn tail(&self) -> Vec<u8> {
        let tail: Vec<u8> = self.read().tail.iter().copied().collect();
        if !self.is_traced {
            return tail;
        }
        let lines = tail.split_inclusive(|byte| *byte == b'\n');
        lines.filter(|line| !trace::is_from_libfuse(line)).flatten().copied().collect()
    }
}

/// The word after `SUMMARY: AddressSanitizer:` and its like.
pub fn sanitizer_verdict(output: &[u8]) -> Option<String> {
    let output = String::from_utf8_lossy(output);
    let (_, rest) = output.rsplit_once("SUMMARY: ")?.1.split_once("Sanitizer: ")?;
    Some(rest.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '-').take(40).collect())
}

/// The driver's own line on which a sanitizer or an assertion stopped it, such as
/// `in find sfs.c:12`.
pub fn crash_site(output: &[u8]) -> Option<String> {
    let output = String::from_utf8_lossy(output);
    let Some((_, report)) = output.rsplit_once("==ERROR: ") else {
        let assertion = output.lines().rev().find_map(|line| line.split_once(": Assertion "));
        return assertion.map(|(site, _)| site.into());
    };
    let mut frames = report.lines().filter(|line| line.trim_start().starts_with('#'));
    let is_own = |frame: &&str| {
        !["sanitizer", "interceptor", "libc.", "sysdeps"].iter().any(|word| frame.contains(word))
    };
    // The frame's number and its address come first, and differ from run to run.
    Some(frames.find(is_own)?.split_whitespace().skip(2).collect::<Vec<_>>().join(" "))
}

/// The end of a driver's output, escaped. A sanitizer's report ends in a memory dump, so of that
/// it is the start.
pub fn last_lines(output: &[u8]) -> Vec<String> {
    let has = |line: &[u8], word: &[u8]| line.windows(word.len()).any(|window| window == word);
    let mut lines: Vec<&[u8]> =
        output.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty()).collect();
    if let Some(end) = lines.iter().rposition(|line| line.starts_with(b"SUMMARY: ")) {
        lines.truncate(end + 1);
    }
    let report = lines.iter().rposition(|line| has(line, b"==ERROR: "));
    let start = report.unwrap_or(lines.len().saturating_sub(MOST_LINES));
    let is_of_no_use = |line: &[u8]| {
        let words = ["libfuse", " __libc_start", " _start "];
        report.is_some() && words.iter().any(|word| has(line, word.as_bytes()))
    };
    let shown = lines[start..].iter().filter(|line| !is_of_no_use(line)).take(MOST_LINES);
    shown
        .map(|line| escape(&line[..line.len().min(LONGEST_LINE)]).replace(r"\x09", "    "))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_site_is_the_same_at_any_address() {
        let report = |address: &str| {
            let text = format!(
                "==1==ERROR: AddressSanitizer: SEGV\n #0 {address} in __interceptor_strcpy\n \
                 #1 {address} in find sfs.c:12\nSUMMARY: AddressSanitizer: SEGV sfs.c:12\n"
            );
            (crash_site(text.as_bytes()), sanitizer_verdict(text.as_bytes()))
        };
        assert_eq!(report("0x1"), (Some("in find sfs.c:12".into()), Some("SEGV".into())));
        assert_eq!(report("0x1"), report("0x2"));
        assert_eq!(crash_site(b"Segmentation fault"), None);
        let assertion = b"log\nfs: fs.c:9: grow: Assertion `n > 0' failed.\n";
        assert_eq!(crash_site(assertion).unwrap(), "fs: fs.c:9: grow");
    }
}
