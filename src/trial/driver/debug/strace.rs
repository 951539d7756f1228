//! The reads and writes that a driver makes in its image, from `strace -k`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Pid;

use super::lack::Lack;
use super::rerun::Rerun;
use super::symbols::frames_at;
use crate::error::Result;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::access::{Direction, RawAccess};
use crate::trial::shared::evidence::frame::{Frame, is_foreign, own_frames};
use crate::trial::shared::model::symptom::Class;
use crate::trial::shared::runner::Failure;

/// The last three are needed to know the offset of a plain write.
const WRITES: &str = "write,writev,pwrite64,pwritev,read,lseek,close";
const READS: &str = "readv,pread64,preadv";

/// What strace has seen from the blamed operation on.
#[derive(Default)]
pub struct Traced {
    pub accesses: Vec<RawAccess>,
    /// The tracer lived to the end.
    pub is_complete: bool,
    pub lack: Option<Lack>,
}

/// A return address: a program or library, and an offset in it.
type Address = (PathBuf, u64);

#[derive(Debug, PartialEq, Eq)]
struct Event {
    during: &'static str,
    file: String,
    direction: Direction,
    offset: u64,
    /// The bytes that were asked for, and those that were moved.
    lengths: [u64; 2],
    /// With the name that strace has for each.
    stack: Vec<(Address, String)>,
    is_from_stdio: bool,
    is_too_late: bool,
}

#[derive(Default)]
struct Parser {
    positions: BTreeMap<u32, u64>,
    /// The start of each thread's call, if another thread's line has cut into it.
    unfinished: BTreeMap<String, String>,
    events: Vec<Event>,
    /// The stack lines that come now belong to the last event.
    is_in_event: bool,
}

impl Parser {
    fn note_positions(&mut self, process: Pid) {
        let folder = std::fs::read_dir(format!("/proc/{}/fdinfo", process.as_raw_pid()));
        let position = |entry: std::fs::DirEntry| {
            let text = std::fs::read_to_string(entry.path()).ok()?;
            let position = text.lines().next()?.strip_prefix("pos:")?.trim().parse().ok()?;
            Some((entry.file_name().to_str()?.parse().ok()?, position))
        };
        self.positions = folder.into_iter().flatten().flatten().filter_map(position).collect();
    }

    fn add(&mut self, log: &str, during: &'static str) {
        for line in log.lines() {
            if let Some(frame) = line.strip_prefix(" > ") {
                self.add_frame(frame);
                continue;
            }
            // The thread's id is there once the driver has several.
            let (thread, line) = match line.strip_prefix("[pid ") {
                Some(rest) => rest.split_once("] ").unwrap_or_default(),
                None => ("", line),
            };
            let event = if let Some(start) = line.strip_suffix("<unfinished ...>") {
                self.unfinished.insert(thread.into(), start.trim_end_matches(' ').to_owned() + " ");
                None
            } else if let Some((_, rest)) = line.split_once(" resumed>") {
                let start = self.unfinished.remove(thread).unwrap_or_default();
                self.call(&(start + rest.trim_start()), during)
            } else {
                self.call(line, during)
            };
            self.is_in_event = event.is_some();
            self.events.extend(event);
        }
    }

    /// `/home/s/sfs(find+0x12) [0x1234]`
    fn add_frame(&mut self, frame: &str) -> Option<()> {
        let event = self.events.last_mut().filter(|_| self.is_in_event)?;
        let (place, offset) = frame.strip_suffix(']')?.rsplit_once(" [0x")?;
        let (program, symbol) = place.split_at(place.find('(')?);
        let name = symbol[1..].split(['+', '(', ')']).next()?;
        if is_foreign(program) {
            event.is_from_stdio |= name.starts_with("_IO_");
        }
        event.stack.push(((program.into(), u64::from_str_radix(offset, 16).ok()?), name.into()));
        Some(())
    }

    /// `pwrite64(3</tmp/disk.img>, ""..., 2, 4112) = 2`
    fn call(&mut self, line: &str, during: &'static str) -> Option<Event> {
        let (call, result) = line.rsplit_once(" = ")?;
        let (name, rest) = call.trim_end().strip_suffix(')')?.split_once('(')?;
        let (descriptor, rest) = rest.split_once('<')?;
        let (file, rest) = rest.split_once('>')?;
        let position = self.positions.entry(descriptor.parse().ok()?).or_default();
        let moved: Option<u64> = result.trim().parse().ok();
        let mut numbers = rest.rsplit(',').map(|word| word.trim().parse::<i64>().ok());
        let offset = match name {
            // The next file with this descriptor starts at 0.
            "close" | "lseek" => {
                *position = moved.unwrap_or(*position);
                return None;
            }
            _ if name.starts_with('p') => numbers.next()?? as u64,
            _ => std::mem::replace(position, position.saturating_add(moved.unwrap_or(0))),
        };
        let moved = moved.unwrap_or(0);
        let asked = if name.ends_with('v') { moved } else { numbers.next()?? as u64 };
        let direction = if name.contains("write") { Direction::Write } else { Direction::Read };
        let (file, lengths) = (file.into(), [asked, moved]);
        Some(Event {
            during,
            file,
            direction,
            offset,
            lengths,
            stack: Vec::new(),
            is_from_stdio: false,
            is_too_late: false,
        })
    }
}

fn arguments(server: Pid, image: Option<&Path>, has_reads: bool) -> Vec<OsString> {
    let calls =
        if has_reads { format!("trace={WRITES},{READS}") } else { format!("trace={WRITES}") };
    let server = server.as_raw_pid().to_string();
    let words = ["-f", "-k", "-y", "-s0", "-e", &calls, "-p", &server];
    let only = image.into_iter().flat_map(|image| ["-P".into(), image.into()]);
    words.into_iter().map(OsString::from).chain(only).collect()
}

fn bytes_in(image: &Path, range: &Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let _ = std::fs::File::open(image).and_then(|file| file.read_at(&mut bytes, range.start));
    bytes
}

/// Follows the blamed operation, and those after it. If there are `wrong` bytes, it follows the
/// unmount too.
pub fn trace(
    launcher: &Launcher,
    failure: &Failure,
    blamed: usize,
    wrong: Option<&Range<u64>>,
    has_reads: bool,
) -> Result<Traced> {
    let mut rerun = Rerun::new(launcher, failure)?;
    rerun.allow_attaching();
    let mut parser = Parser::default();
    let (mut is_alive, mut is_attached) = (rerun.run_to(blamed)?, false);
    let mut is_complete = is_alive;
    // How many events there were when the wrong bytes had got their last value.
    let (mut value, mut settled) = (None, 0);
    // The step after the last operation is the unmount, at which a driver may write late.
    let end = rerun.last() + usize::from(wrong.is_some());
    while is_alive && is_complete && rerun.next <= end {
        if !is_attached {
            let is_ready = rerun.mount()? && rerun.instance.await_start();
            let Some(server) = rerun.server().filter(|_| is_ready) else { break };
            let words = arguments(server, rerun.instance.image_path().as_deref(), has_reads);
            if let Err(lack) = rerun.attach("strace", &words, " attached")? {
                return Ok(Traced { lack: Some(lack), ..Traced::default() });
            }
            parser.note_positions(server);
        }
        let operation = failure.executed.get(rerun.next).map(|one| &one.operation);
        let operation = operation.filter(|operation| **operation != Operation::Remount);
        is_attached = operation.is_some();
        if is_attached {
            is_alive = rerun.step()?;
        } else {
            rerun.unmount();
            rerun.next += 1;
        }
        let log = rerun.logs.take();
        // strace says how the driver has ended, unless it was itself ended first.
        is_complete = if is_attached && is_alive {
            rerun.instance.leader().is_some()
        } else {
            log.contains("+++ ")
        };
        parser.add(&log, operation.map_or("unmount", |operation| operation.call().name()));
        let new =
            wrong.map(|wrong| bytes_in(&rerun.instance.image_path().unwrap_or_default(), wrong));
        if value.replace(new.clone()) != Some(new) {
            settled = parser.events.len();
        }
    }
    // Under the tracer, the driver has done something else.
    if !is_alive && failure.symptom().class() != Class::Death {
        return Ok(Traced::default());
    }
    if !is_complete {
        // Its stack may be cut short.
        parser.events.pop();
    }
    parser.events.iter_mut().skip(settled).for_each(|event| event.is_too_late = true);
    let name = rerun.instance.image_path().unwrap_or_default();
    let name = format!("/{}", name.file_name().unwrap_or_default().display());
    parser.events.retain(|event| event.file.ends_with(&name));
    let (accesses, lack) = with_lines(parser.events);
    Ok(Traced { accesses, is_complete, lack })
}

/// Without addr2line, the frames have only the names that strace knows.
fn with_lines(events: Vec<Event>) -> (Vec<RawAccess>, Option<Lack>) {
    let mut offsets: BTreeMap<&Path, BTreeSet<u64>> = BTreeMap::new();
    for ((program, offset), _) in events.iter().flat_map(|event| &event.stack) {
        if !is_foreign(&program.to_string_lossy()) {
            offsets.entry(program).or_default().insert(*offset);
        }
    }
    let (mut known, mut lack) = (BTreeMap::<Address, Vec<Frame>>::new(), None);
    for (program, offsets) in offsets {
        let offsets = Vec::from_iter(offsets);
        match frames_at(program, &offsets) {
            Some(frames) => {
                known.extend(offsets.iter().map(|at| (program.into(), *at)).zip(frames))
            }
            None => lack = Some(Lack::Tool("addr2line")),
        }
    }
    let mut stacks = BTreeMap::new();
    let mut access = |event: &Event| {
        let frames = |(address, name): &(Address, String)| {
            let program = address.0.to_string_lossy();
            let bare = if is_foreign(&program) {
                Frame::in_library(&program)
            } else {
                Frame::new(name, "")
            };
            known.get(address).cloned().unwrap_or(vec![bare])
        };
        let stack = stacks.entry(event.stack.clone());
        RawAccess {
            during: event.during,
            direction: event.direction,
            offset: event.offset,
            asked: event.lengths[0],
            moved: event.lengths[1],
            frames: stack
                .or_insert_with(|| own_frames(event.stack.iter().flat_map(frames)))
                .clone(),
            is_from_stdio: event.is_from_stdio,
            is_too_late: event.is_too_late,
        }
    };
    (events.iter().map(&mut access).collect(), lack)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(log: &str) -> Vec<Event> {
        let mut parser = Parser::default();
        parser.add(log, "write");
        parser.events
    }

    #[test]
    fn a_plain_write_is_at_the_position_that_earlier_calls_have_left() {
        let events = parsed(
            "lseek(3</i>, 512, SEEK_SET) = 512\nread(3</i>, \"\"..., 100)    = 90\n\
             write(3</i>, \"\"..., 1) = 1\nclose(3</i>) = 0\nwrite(3</i>, \"\"..., 2) = 2\n\
             pread64(3</i>, 0x7f, 512, -4) = -1 EINVAL (Invalid argument)\n",
        );
        let places: Vec<_> = events.iter().map(|event| (event.offset, event.lengths)).collect();
        assert_eq!(
            places,
            [(512, [100, 90]), (602, [1, 1]), (0, [2, 2]), (-4i64 as u64, [512, 0])]
        );
    }

    #[test]
    fn a_call_that_another_thread_cuts_into_keeps_its_own_stack() {
        let events = parsed(
            "[pid     7] pread64(3</i>,  <unfinished ...>\n[pid     8] close(4</j>) = 0\n\
             \x20> /s/fs(other+0x1) [0x99]\n[pid     7] <... pread64 resumed>\"\"..., 64, 16) = 64\n\
             \x20> /usr/lib/libc.so.6(_IO_fread+0x1) [0x5]\n > /s/fs(find+0x12) [0x1234]\n",
        );
        let [event] = &events[..] else { panic!("{events:?}") };
        assert_eq!((event.offset, event.lengths, event.is_from_stdio), (16, [64, 64], true));
        assert_eq!(event.stack[1..], [(("/s/fs".into(), 0x1234), "find".into())]);
    }
}
