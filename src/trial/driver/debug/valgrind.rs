//! The memory errors that valgrind sees in a shrunk case.

use std::ffi::OsString;

use super::rerun::Rerun;
use crate::error::Result;
use crate::text::escape;
use crate::trial::driver::mount::command::Wrapper;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::evidence::frame::{Frame, own_frames, without_disk_helper};
use crate::trial::shared::evidence::memory_error::{MemoryError, START};
use crate::trial::shared::runner::Failure;

const MOST_ERRORS: usize = 5;
const OPTIONS: [&str; 7] = [
    "-q",
    "--vgdb=no",
    "--fullpath-after=",
    "--track-origins=yes",
    "--leak-check=no",
    "--num-callers=20",
    "--child-silent-after-fork=yes",
];

/// `at 0x1091FE: find (/home/s/sfs.c:12)`, or with `(in LIBRARY)`.
fn frame(line: &str) -> Option<Frame> {
    let (function, place) = line.split_once(": ")?.1.strip_suffix(')')?.rsplit_once(" (")?;
    let function = function.split('(').next()?;
    // valgrind's own strcpy and malloc have lines where it was built with them.
    Some(match place {
        _ if place.starts_with("in ") || place.contains("vg_replace_") => Frame::in_library(place),
        _ => Frame::new(function, place),
    })
}

/// An error is a paragraph of messages, each followed by its frames.
fn parse(log: &str, during: &'static str) -> Vec<MemoryError> {
    let lines = log.lines().filter_map(|line| Some(line.strip_prefix("==")?.split_once("==")?.1));
    let lines: Vec<&str> = lines.map(str::trim).filter(|line| !is_thread(line)).collect();
    let error = |paragraph: &[&str]| {
        let is_frame = |line: &str| line.starts_with("at 0x") || line.starts_with("by 0x");
        let mut parts = paragraph.chunk_by(|_, next| is_frame(next)).map(|part| {
            let frames = own_frames(part[1..].iter().filter_map(|line| frame(line)));
            (String::from(escape(without_address(part[0]).as_bytes())), frames)
        });
        let (message, frames) = parts.next()?;
        let origin = parts.next_back();
        let is_of_driver =
            !frames.is_empty() || origin.as_ref().is_some_and(|(_, frames)| !frames.is_empty());
        (is_of_driver && !message.starts_with("Process terminating")).then_some(MemoryError {
            during,
            message,
            frames,
            origin,
        })
    };
    lines.split(|line| line.is_empty()).filter_map(error).collect()
}

fn is_thread(line: &str) -> bool {
    line.starts_with("Thread ") && line.ends_with(':')
}

/// An address differs from run to run, and tells a student nothing unless it is near 0.
fn without_address(message: &str) -> String {
    match message.strip_prefix("Address 0x").and_then(|rest| rest.split_once(' ')) {
        Some((digits, _)) if digits.len() <= 3 => {
            format!("The address is 0x{digits}, from a null pointer")
        }
        Some((_, rest)) => format!("The address {rest}"),
        None => message.into(),
    }
}

/// The errors of the latest operations come first. None if the driver does not run under valgrind.
pub fn memory_errors(launcher: &Launcher, failure: &Failure) -> Result<Option<Vec<MemoryError>>> {
    let mut rerun = Rerun::new(launcher, failure)?;
    let mut log = OsString::from("--log-file=");
    log.push(rerun.logs.path("%p"));
    // fusermount needs its setuid bit, which it loses under valgrind.
    let children = ["--trace-children=yes", "--trace-children-skip=*fusermount*"];
    let children = children.into_iter().filter(|_| launcher.command.is_script());
    let words =
        ["valgrind"].into_iter().chain(OPTIONS).chain(children).map(OsString::from).chain([log]);
    rerun.instance.wrapper = Wrapper { words: words.collect(), variables: Vec::new() };
    let has_started = rerun.mount()? && rerun.instance.await_start();
    let mut errors = vec![parse(&rerun.logs.take(), START)];
    let mut is_alive = has_started;
    while is_alive && rerun.next <= rerun.last() {
        let call = failure.executed[rerun.next].operation.call();
        is_alive = rerun.step()?;
        errors.push(parse(&rerun.logs.take(), call.name()));
    }
    let mut distinct: Vec<MemoryError> = Vec::new();
    let place = |error: &MemoryError| {
        let origin = error.origin.as_ref().and_then(|(_, frames)| frames.first());
        without_disk_helper(&error.frames).first().or(origin).cloned()
    };
    for error in errors.into_iter().rev().flatten() {
        if distinct.iter().all(|other| place(other) != place(&error)) {
            distinct.push(error);
        }
    }
    distinct.sort_by_key(MemoryError::is_minor);
    distinct.truncate(MOST_ERRORS);
    Ok((has_started || !distinct.is_empty()).then_some(distinct))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_has_its_line_and_the_line_of_its_memory() {
        let log = "==7== Thread 2:\n==7== Invalid write of size 1\n\
            ==7==    at 0x48: strcpy (in /usr/libexec/valgrind/vgpreload.so)\n\
            ==7==    by 0x10: add (/s/a.c:7)\n==7==    by 0x4: ??? (in /lib/libfuse.so.2)\n==7==    by 0x11: main (/s/a.c:90)\n\
            ==7==  Address 0x4a5b040 is 0 bytes after a block of size 5 alloc'd\n\
            ==7==    at 0x48: malloc (coregrind/vg_replace_malloc.c:381)\n==7==    by 0x10: add (/s/a.c:6)\n==7== \n\
            ==7== Syscall param writev(vector[1]) points to uninitialised byte(s)\n\
            ==7==    at 0x49: ??? (in /lib/libfuse.so.2)\n==7==    by 0x11: main (/s/a.c:90)\n==7== \n\
            ==7== Process terminating with default action of signal 11\n==7==    by 0x10: add (/s/a.c:7)\n";
        let [error] = &parse(log, "mkdir")[..] else { panic!() };
        let (words, frames) = error.origin().unwrap();
        assert_eq!(error.to_string(), "during mkdir: Invalid write of size 1");
        assert_eq!(
            (error.frames.len(), error.frames[0].line(), frames[0].line()),
            (1, Some(7), Some(6))
        );
        assert_eq!(words, "The address is 0 bytes after a block of size 5 alloc'd");
    }
}
