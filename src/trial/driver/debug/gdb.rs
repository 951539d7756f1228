//! Stacks from gdb: where a driver dies or hangs, and where it changes a byte of a mapped image.

use std::ffi::OsString;
use std::path::Path;

use rustix::process::{Pid, Signal};

use super::lack::{Lack, OrLack};
use super::rerun::Rerun;
use crate::error::Result;
use crate::trial::driver::mount::command::Wrapper;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::frame::{Frame, is_foreign, own_frames};
use crate::trial::shared::host::processes::is_traced;
use crate::trial::shared::runner::Failure;

/// A processor has this many hardware watchpoints.
pub const MOST_WATCHED: usize = 4;

/// They keep gdb off the network, and from reading what the driver or the user has left for it.
const EARLY_SETTINGS: [&str; 3] =
    ["set debuginfod enabled off", "set auto-load off", "set debug-file-directory /nonexistent"];
const SETTINGS: &str = "set width 0
set print frame-arguments none
set filename-display absolute
handle all nostop noprint pass
";
/// One run is stopped for so many changes. A counter in a loop would take minutes.
const MOST_STOPS: usize = 48;
const STOPPED: &str = "@stopped";
const READY: &str = "@ready";

fn arguments(script: &Path) -> Vec<OsString> {
    let early = EARLY_SETTINGS.iter().flat_map(|setting| ["-iex", setting]);
    let words = ["-nx", "-q", "-batch"].into_iter().chain(early).chain(["-x"]);
    words.map(OsString::from).chain([script.into()]).collect()
}

/// `#1  0x5d in find (path=...) at /home/s/sfs.c:12`, or with `from LIBRARY`, or with neither.
fn frame(line: &str) -> Option<Frame> {
    let rest = line.strip_prefix('#')?.split_once(' ')?.1.trim_start();
    let rest = if rest.starts_with("0x") { rest.split_once(" in ")?.1 } else { rest };
    let (function, rest) = rest.split_once(" (")?;
    let library = rest.split_once(") from ").map(|(_, path)| path).filter(|path| is_foreign(path));
    let place = rest.split_once(") at ").map_or("", |(_, place)| place);
    Some(library.map_or_else(|| Frame::new(function, place), Frame::in_library))
}

/// Of several threads, the one in a callback. The others wait in libfuse.
fn busiest_stack(log: &str) -> Vec<Frame> {
    let stacks = log.split("\nThread ").map(|stack| own_frames(stack.lines().filter_map(frame)));
    stacks.max_by_key(Vec::len).unwrap_or_default()
}

pub struct DeathStack {
    pub frames: Vec<Frame>,
    /// It fills the whole backtrace.
    pub is_deep: bool,
}

/// The driver's frames where it crashes, exits or hangs. None if it does not do so again.
///
/// gdb starts the driver, and so may trace it under Yama. It does not follow a fork, so fusermount
/// keeps its setuid bit.
pub fn stack_at_death(
    launcher: &Launcher,
    failure: &Failure,
) -> Result<OrLack<Option<DeathStack>>> {
    let mut rerun = Rerun::new(launcher, failure)?;
    let last_start = failure.executed.iter().rposition(|one| one.operation == Operation::Remount);
    // Only the last start is under gdb. A remount that is the only operation stands for the first.
    if let Some(at) = last_start.filter(|_| rerun.last() > 0)
        && !(rerun.run_to(at)? && rerun.mount()?)
    {
        return Ok(Ok(None));
    }
    let backtrace = if failure.may_hang() { "thread apply all bt 40" } else { "bt 40" };
    let script = format!(
        "set logging file {}\nset logging redirect on\nset logging on\n{SETTINGS}\
         handle SIGSEGV SIGBUS SIGABRT SIGFPE SIGILL SIGXFSZ SIGSTOP stop\n\
         set disable-randomization off\nset breakpoint pending on\nbreak exit\nbreak _exit\n\
         run\necho {STOPPED}\\n\n{backtrace}\nset logging off\n",
        rerun.logs.path("gdb").display()
    );
    let script = rerun.logs.add_script("commands", &script)?;
    // gdb cannot start a script, but it follows an exec.
    let starter = launcher.command.is_script().then(|| "env".into());
    let words = ["gdb".into()].into_iter().chain(arguments(&script)).chain(["--args".into()]);
    rerun.instance.wrapper = Wrapper {
        words: words.chain(starter).collect(),
        variables: vec![("SHELL", "/bin/sh".into())],
    };
    if rerun.run_to(rerun.last())? {
        if failure.may_hang() {
            rerun.step_and_interrupt(Signal::STOP, is_traced)?;
        } else {
            rerun.step()?;
        }
    }
    let log = rerun.logs.take();
    Ok(match log.split_once(STOPPED) {
        Some((_, stacks)) if stacks.contains("\n#") => Ok(Some(DeathStack {
            frames: busiest_stack(stacks),
            is_deep: stacks.contains("\n#39 "),
        })),
        Some(_) if log.contains("Detaching after") && !failure.is_of_start() => {
            Err(Lack::Foreground)
        }
        None if log.contains("ptrace") || log.is_empty() => Err(Lack::Tracing("gdb")),
        _ => Ok(None),
    })
}

/// Where a process has this byte of a file mapped, so that its stores reach the file.
pub fn mapped_address(process: Pid, file: &Path, offset: u64) -> Option<u64> {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", process.as_raw_pid())).ok()?;
    let number = |text: &str| u64::from_str_radix(text, 16).ok();
    maps.lines().filter(|line| line.ends_with(&*file.to_string_lossy())).find_map(|line| {
        let [range, mode, first] =
            line.split(' ').collect::<Vec<_>>()[..].first_chunk().copied()?;
        let (start, end) = range.split_once('-')?;
        let address = number(start)? + offset.checked_sub(number(first)?)?;
        (mode.ends_with('s') && address < number(end)?).then_some(address)
    })
}

/// One number made of the bytes at these addresses, with the first as its lowest byte. A watchpoint
/// for each byte would not do: of several that one store sets off, gdb reports only one.
fn watched_value(addresses: &[u64]) -> String {
    let byte = |(at, address): (usize, &u64)| {
        format!("(unsigned long)*(unsigned char *){address:#x} << {}", 8 * at)
    };
    addresses.iter().enumerate().map(byte).collect::<Vec<_>>().join(" | ")
}

/// Which bytes of the watched value changed at each stop, with the stack. A watchpoint stops after
/// its store, which may be on the next line already. So the first frame gets the line of the byte before.
fn watched_stops(log: &str) -> Vec<([bool; MOST_WATCHED], Vec<Frame>)> {
    let stop = |text: &str| {
        let (event, stack) = text.split_once(STOPPED)?;
        let value = |label: &str| event.split_once(label)?.1.lines().next()?.parse::<u32>().ok();
        let changed = value("Old value = ")? ^ value("New value = ")?;
        let line_before = stack.split_once("\nLine ").and_then(|(_, rest)| {
            let (line, rest) = rest.split_once(" of \"")?;
            Some(format!("{}:{line}", rest.split_once('"')?.0))
        });
        let frames = stack.lines().filter_map(|line| match (frame(line)?, &line_before) {
            (own, Some(place)) if line.starts_with("#0 ") => {
                Some(Frame::new(own.function(), place))
            }
            (own, _) => Some(own),
        });
        Some((changed.to_le_bytes().map(|bits| bits != 0), own_frames(frames)))
    };
    log.split(READY).filter_map(stop).collect()
}

/// The latest change to a byte that was seen.
#[derive(Clone)]
pub struct Change {
    pub frames: Vec<Frame>,
    /// No later change can have been missed.
    pub is_last: bool,
}

/// For each of these offsets in a mapped image, the change that the operation with index `blamed`
/// makes there.
pub fn stacks_at_changes(
    launcher: &Launcher,
    failure: &Failure,
    blamed: usize,
    offsets: &[u64],
) -> Result<OrLack<Vec<Option<Change>>>> {
    let mut stacks = vec![None; offsets.len()];
    let mut rerun = Rerun::new(launcher, failure)?;
    rerun.allow_attaching();
    let is_ready = rerun.run_to(blamed)? && rerun.mount()? && rerun.instance.await_start();
    let Some((server, image)) =
        rerun.server().zip(rerun.instance.image_path()).filter(|_| is_ready)
    else {
        return Ok(Ok(stacks));
    };
    let address =
        |(at, offset): (usize, &u64)| Some((at, mapped_address(server, &image, *offset)?));
    let (watched, addresses): (Vec<usize>, Vec<u64>) =
        offsets.iter().enumerate().filter_map(address).unzip();
    if watched.is_empty() {
        return Ok(Ok(stacks));
    }
    let script = format!(
        "{SETTINGS}watch {}\nenable count {MOST_STOPS} $bpnum\n\
         while 1\necho {READY}\\n\ncontinue\necho {STOPPED}\\n\ninfo line *($pc - 1)\nbt 40\nend\n",
        watched_value(&addresses)
    );
    let mut words = arguments(&rerun.logs.add_script("commands", &script)?);
    words.extend(["-p".into(), server.as_raw_pid().to_string().into()]);
    if let Err(lack) = rerun.attach("gdb", &words, READY)? {
        return Ok(Err(lack));
    }
    rerun.step()?;
    let log = rerun.logs.take();
    if log.contains("Could not insert hardware") {
        return Ok(Err(Lack::Tracing("gdb")));
    }
    let stops = watched_stops(&log);
    let is_last = stops.len() < MOST_STOPS;
    for (changed, frames) in stops {
        for (&at, _) in watched.iter().zip(changed).filter(|(_, has_changed)| *has_changed) {
            stacks[at] = Some(Change { frames: frames.clone(), is_last });
        }
    }
    Ok(Ok(stacks))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(frames: &[Frame]) -> Vec<String> {
        frames.iter().map(Frame::to_string).collect()
    }

    #[test]
    fn of_several_threads_the_one_in_a_callback_hangs() {
        let log = "\nThread 2 (LWP 8):\n#0  0x7f in pause () from /lib/libc.so.6\n\
            #1  0x55 in do_rmdir (path=...) at /s/a b.c:7\n\nThread 1 (LWP 7):\n\
            #0  0x7f in ?? () from /lib/libfuse.so.2\n#1  main (count=...) at /s/a b.c:90\n";
        assert_eq!(shown(&busiest_stack(log)), ["do_rmdir at a b.c:7"]);
    }

    #[test]
    fn a_store_is_on_the_line_before_its_stop_and_may_change_several_bytes() {
        let log = "\nOld value = 256\nNew value = 131329\n@stopped\n\
            Line 7 of \"/s/a.c\" starts at address 0x5 <grow+9>.\n#0  grow (n=...) at /s/a.c:8\n\
            #1  0x55 in main () at /s/a.c:20\n@ready\n";
        let [(changed, frames)] = &watched_stops(log)[..] else { panic!() };
        assert_eq!(
            (*changed, shown(frames).join(", ")),
            ([true, false, true, false], "grow at a.c:7, main at a.c:20".into())
        );
    }
}
