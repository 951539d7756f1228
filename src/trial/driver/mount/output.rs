//! Collecting what a driver prints.

use std::collections::VecDeque;
use std::io::{PipeReader, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::trace;

/// How many bytes from the end of a driver's output are kept.
const KEPT: usize = 16 << 10;
/// How many bytes from the end of its trace are kept for one operation.
const KEPT_TRACE: usize = 256 << 10;
/// A line of the trace may have two paths.
const LONGEST_TRACE_LINE: usize = 8400;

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
