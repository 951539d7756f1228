//! One running qemu, and the lines on its console. `guest.c` describes the requests and the replies.

use std::collections::VecDeque;
use std::io::{PipeReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::text::escape;
use crate::trial::kernel::build::qemu::IMAGE_NAME;
use crate::trial::shared::host::processes::MARK;

const TICK: Duration = Duration::from_millis(20);
/// A kernel that prints or writes for ever gets this many times the patience.
const MOST_PATIENCES: u32 = 8;
/// How many lines of the kernel's own are kept, and how many bytes of each.
const KEPT_LINES: usize = 60;
const LONGEST_LINE: usize = 1000;
/// No directory of a case has so many entries.
const MOST_PARTS: usize = 3000;
const PANIC: &str = "panic:";
const MONITOR_PROMPT: &[u8] = b"(qemu) ";

/// The numbers of a result or of the greeting, and the bytes that came before it.
#[derive(Clone, Debug, Default)]
pub struct Response {
    pub numbers: [i64; 5],
    pub parts: Vec<Vec<u8>>,
}

/// Why there is no response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Death {
    /// With its message, escaped.
    Panic(String),
    Hang,
    /// The guest program has greeted again, so the kernel has killed it.
    Restart,
    QemuEnded,
}

pub struct Console<'a> {
    child: Child,
    pipe: PipeReader,
    image: PathBuf,
    is_stopped: &'a AtomicBool,
    /// What has been read, and is no whole line yet.
    pending: VecDeque<u8>,
    /// The last request, which the console echoes.
    request: String,
    lines: VecDeque<Vec<u8>>,
}

/// How long the process's threads have waited for a processor. A busy host must not look like a hang.
fn time_kept_waiting(process: u32) -> Duration {
    let threads =
        std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let of_thread = |thread: std::fs::DirEntry| {
        let counts = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        counts.split(' ').nth(1)?.parse().ok()
    };
    Duration::from_nanos(threads.filter_map(of_thread).max().unwrap_or(0))
}

fn unescaped(text: &str) -> Vec<u8> {
    let mut pieces = text.trim().split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(digits, 16).into_iter().chain(rest.bytes()));
    }
    bytes
}

impl<'a> Console<'a> {
    pub fn start(
        words: &[String],
        folder: &Path,
        is_stopped: &'a AtomicBool,
    ) -> std::io::Result<Self> {
        let (pipe, to_pipe) = std::io::pipe()?;
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(folder).env(MARK, folder).process_group(0);
        let child =
            command.stdin(Stdio::piped()).stdout(to_pipe.try_clone()?).stderr(to_pipe).spawn()?;
        Ok(Self {
            child,
            pipe,
            image: folder.join(IMAGE_NAME),
            is_stopped,
            pending: VecDeque::new(),
            request: String::new(),
            lines: VecDeque::new(),
        })
    }

    /// Waits up to `time` for more. Returns how many bytes came, or None at the end of the output.
    fn read(&mut self, time: Duration) -> Option<usize> {
        let time = Timespec { tv_sec: 0, tv_nsec: time.as_nanos() as _ };
        let _ = poll(&mut [PollFd::new(&self.pipe, PollFlags::IN)], Some(&time));
        let mut buffer = [0; 4096];
        match self.pipe.read(&mut buffer) {
            Ok(0) => None,
            Ok(len) => {
                self.pending.extend(buffer[..len].iter().filter(|byte| **byte != b'\r'));
                // qemu writes each byte alone, and would be slowed down by a reader that woke for each.
                if !buffer[..len].ends_with(b"\n") {
                    std::thread::sleep(Duration::from_micros(150));
                }
                Some(len)
            }
            Err(_) => Some(0),
        }
    }

    fn next_line(&mut self) -> Option<Vec<u8>> {
        let end = self.pending.iter().position(|byte| *byte == b'\n');
        let len = end
            .map(|end| end + 1)
            .or((self.pending.len() > LONGEST_LINE).then_some(LONGEST_LINE))?;
        Some(self.pending.drain(..len).collect())
    }

    /// Keeps a line that the kernel has printed. Returns the message if it is a panic.
    fn keep(&mut self, line: &[u8]) -> Option<Death> {
        let line = line.trim_ascii_end();
        if !line.is_empty() && line != self.request.as_bytes() {
            self.lines.drain(..self.lines.len().saturating_sub(KEPT_LINES));
            self.lines.push_back(line.into());
        }
        let at = line.windows(PANIC.len()).position(|word| word == PANIC.as_bytes())?;
        let message = line[at + PANIC.len()..].trim_ascii();
        Some(Death::Panic(escape(&message[..message.len().min(80)]).into()))
    }

    fn keep_the_rest(&mut self) -> Option<Death> {
        let rest = Vec::from(std::mem::take(&mut self.pending));
        rest.split(|byte| *byte == b'\n').fold(None, |death, line| self.keep(line).or(death))
    }

    fn last_write(&self) -> Option<SystemTime> {
        self.image.metadata().and_then(|image| image.modified()).ok()
    }

    /// Reads up to a line that starts with `@` and `last`. The kernel hangs once it has neither printed
    /// nor written for the whole of `patience`.
    fn receive(&mut self, last: u8, patience: Duration) -> Result<Response, Death> {
        let mut response = Response::default();
        let (mut since_reply, mut since_life) = (Instant::now(), Instant::now());
        let mut before_silence = None;
        while !self.is_stopped.load(SeqCst) && since_reply.elapsed() < patience * MOST_PATIENCES {
            while let Some(line) = self.next_line() {
                let text = String::from_utf8_lossy(line.get(2..).unwrap_or_default());
                match line[..] {
                    [b'@', kind, ..] if kind == last => {
                        let numbers =
                            text.split_whitespace().map(|word| word.parse().unwrap_or(-1));
                        response.numbers.iter_mut().zip(numbers).for_each(|(own, new)| *own = new);
                        return Ok(response);
                    }
                    [b'@', b'!', ..] => return Err(Death::Restart),
                    [b'@', b'.', ..] if text.trim().is_empty() => since_reply = Instant::now(),
                    [b'@', b'.', ..] if response.parts.len() >= MOST_PARTS => {
                        return Err(Death::Hang);
                    }
                    [b'@', b'.', ..] => response.parts.push(unescaped(&text)),
                    _ => self.keep(&line).map_or(Ok(()), Err)?,
                }
            }
            match self.read(TICK) {
                None => return Err(self.keep_the_rest().unwrap_or(Death::QemuEnded)),
                Some(1..) => (since_life, before_silence) = (Instant::now(), None),
                Some(0) => {
                    let (write, waited) = (self.last_write(), time_kept_waiting(self.child.id()));
                    let (old_write, old_waited) = *before_silence.get_or_insert((write, waited));
                    if write != old_write {
                        (since_life, before_silence) = (Instant::now(), None);
                    } else if since_life.elapsed() > patience + waited.saturating_sub(old_waited) {
                        break;
                    }
                }
            }
        }
        Err(self.keep_the_rest().unwrap_or(Death::Hang))
    }

    pub fn greeting(&mut self, patience: Duration) -> Result<Response, Death> {
        self.receive(b'!', patience)
    }

    fn write(&mut self, text: &str) {
        // If qemu has ended, the next read says so.
        let _ = self.child.stdin.as_ref().map(|mut pipe| pipe.write_all(text.as_bytes()));
    }

    pub fn send(&mut self, request: &str) {
        self.request = request.into();
        self.write(&format!("{request}\n"));
    }

    pub fn response(&mut self, patience: Duration) -> Result<Response, Death> {
        self.receive(b'=', patience)
    }

    /// Whether a result or a panic waits to be read.
    pub fn has_response(&mut self) -> bool {
        let has_ended = self.read(Duration::ZERO).is_none();
        let text = String::from_utf8_lossy(self.pending.make_contiguous());
        has_ended || text.contains("\n@=") || text.contains(PANIC)
    }

    /// Switches from the guest's console to qemu's monitor, for good. Returns whether there is one.
    pub fn enter_monitor(&mut self) -> bool {
        let end = Instant::now() + Duration::from_millis(50);
        while Instant::now() < end && self.read(TICK).is_some_and(|len| len > 0) {}
        self.keep_the_rest();
        self.write("\x01c");
        self.until_prompt().is_some() && self.ask_monitor("stop").is_some()
    }

    pub fn ask_monitor(&mut self, command: &str) -> Option<String> {
        self.write(&format!("{command}\n"));
        self.until_prompt()
    }

    fn until_prompt(&mut self) -> Option<String> {
        let end = Instant::now() + Duration::from_millis(700);
        let has_prompt =
            |text: &[u8]| text.windows(MONITOR_PROMPT.len()).any(|word| word == MONITOR_PROMPT);
        while !has_prompt(self.pending.make_contiguous()) {
            if self.read(TICK).is_none() || Instant::now() > end {
                self.pending.clear();
                return None;
            }
        }
        Some(String::from_utf8_lossy(&Vec::from(std::mem::take(&mut self.pending))).into())
    }

    /// What a kernel prints as it boots says nothing about a later call.
    pub fn forget_output(&mut self) {
        self.lines.clear();
    }

    /// The last lines that the kernel has printed itself.
    pub fn output(&self) -> Vec<u8> {
        self.lines.iter().flat_map(|line| line.iter().chain(b"\n")).copied().collect()
    }
}

impl Drop for Console<'_> {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response_of(script: &str) -> Result<(i64, Vec<Vec<u8>>), Death> {
        let (folder, is_stopped) = (tempfile::tempdir().unwrap(), AtomicBool::new(false));
        let words = ["sh", "-c", script].map(String::from);
        let mut console = Console::start(&words, folder.path(), &is_stopped).unwrap();
        let response = console.response(Duration::from_millis(300))?;
        Ok((response.numbers[0], response.parts))
    }

    #[test]
    fn what_a_kernel_prints_is_no_part_of_a_reply() {
        let script = r"printf 'debug\n@.a%%20b\r\nmore debug\n@.\n@= -1 0\n'; exec sleep 60";
        assert_eq!(response_of(script), Ok((-1, vec![b"a b".into()])));
    }

    #[test]
    fn every_way_of_not_answering_ends() {
        let panic = Err(Death::Panic(r"bad\x1b".into()));
        assert_eq!(response_of(r"printf 'lapicid 0: panic: bad\033\n'; exec sleep 60"), panic);
        assert_eq!(response_of("exec sleep 60"), Err(Death::Hang));
        assert_eq!(response_of("exec yes"), Err(Death::Hang));
        assert_eq!(response_of("exec yes '@.a'"), Err(Death::Hang));
        assert_eq!(response_of("echo '@! 1'"), Err(Death::Restart));
        assert_eq!(response_of("true"), Err(Death::QemuEnded));
    }
}
