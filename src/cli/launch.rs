//! Starts a program: parses its arguments, runs it, prints its error, and returns its exit code.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use rustix::process::Signal;

use super::console::Console;
use crate::error::{Error, ErrorKind};
use crate::format::Format;

/// How the program was called.
pub struct Invocation {
    pub console: Console,
    /// From a name such as `mkfs.lard`.
    pub format: Option<Format>,
}

impl Invocation {
    /// For a name such as `fsck.sfs` and an image of another format, adds the name to use.
    pub fn with_right_program(&self, error: Error) -> Error {
        match (self.console.program.split_once('.'), error.actual_format()) {
            (Some((base, _)), Some(actual)) => error.and(format_args!("use {base}.{actual}")),
            _ => error,
        }
    }
}

pub trait Program: CommandFactory + FromArgMatches {
    const USAGE_EXIT: u8 = 2;
    const FAILURE_EXIT: u8 = 1;
    /// Whether the system has another program of this name.
    const HAS_NAMESAKE: bool = false;

    fn run(self, invocation: &Invocation) -> anyhow::Result<u8>;
}

/// Arguments that parse, and still make no sense.
#[derive(Debug)]
pub struct UsageError(pub String);

impl std::fmt::Display for UsageError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

/// For a plain `mkfs`, `fsck` or `mount` that was found through PATH, where the user may have meant
/// the system's program.
fn namesake_note(name: &str) -> Option<String> {
    let called = std::env::args_os().next()?;
    (called == name && !name.contains('.')).then(|| {
        format!(
            "this is the chalkfs {name}, for teaching filesystem images; for the system's {name}, call that by its full path"
        )
    })
}

pub fn with_namesake_note(error: Error, program: &str) -> Error {
    namesake_note(program).into_iter().fold(error, Error::and)
}

/// Whether a closed pipe is all that went wrong.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        || error
            .downcast_ref::<Error>()
            .is_some_and(|error| error.causes().iter().all(Error::is_closed_pipe))
}

fn format_in_name(called: &OsString, program: &str) -> Option<Format> {
    let suffix =
        Path::new(called).file_name()?.to_str()?.strip_prefix(program)?.strip_prefix('.')?;
    // For a remount, mount(8) calls the helper that is named after the type in the mount table.
    suffix.trim_start_matches("fuse.").parse().ok()
}

pub fn launch<P: Program>() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let command = P::command().version(env!("CARGO_PKG_VERSION")).args_override_self(true);
    let base = command.get_name().to_owned();
    let format = arguments.first().and_then(|called| format_in_name(called, &base));
    let name = format.map_or(base.clone(), |format| format!("{base}.{format}"));
    let command = command.name(&name).bin_name(&name);
    let waiting = Console::new(name.clone());
    crate::device::report_waits_to(Box::new(move |message| waiting.say(message)));
    let invocation = Invocation { console: Console::new(name), format };

    let outcome = match &arguments[..] {
        [_, flag, what] if flag == "--generate" => {
            generate(command, &what.to_string_lossy()).map(|()| 0)
        }
        _ => match command
            .try_get_matches_from(arguments)
            .and_then(|matches| P::from_arg_matches(&matches))
        {
            Ok(program) => program.run(&invocation),
            Err(error) => {
                let _ = error.print();
                let is_misuse = error.use_stderr();
                if let Some(note) = namesake_note(&invocation.console.program)
                    && is_misuse
                    && P::HAS_NAMESAKE
                {
                    invocation.console.say(note);
                }
                Ok(if is_misuse { P::USAGE_EXIT } else { 0 })
            }
        },
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        report(&error, &invocation);
        match error {
            _ if is_closed_pipe(&error) => 0,
            _ if error.is::<UsageError>() => P::USAGE_EXIT,
            _ => P::FAILURE_EXIT,
        }
    }))
}

/// A closed pipe ends the output quietly.
fn report(error: &anyhow::Error, invocation: &Invocation) {
    let console = &invocation.console;
    match error.downcast_ref::<Error>() {
        Some(error) => error
            .causes()
            .iter()
            .filter(|cause| !cause.is_closed_pipe())
            .for_each(|cause| console.say(invocation.with_right_program(cause.clone()))),
        None if is_closed_pipe(error) => {}
        None => console.say(error),
    }
}

/// Prints the man page, a shell's completions or the formats' names, for `scripts/install`.
fn generate(mut command: clap::Command, what: &str) -> anyhow::Result<()> {
    let name = command.get_name().to_owned();
    let mut text = Vec::new();
    match what.parse::<clap_complete::Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut command, name, &mut text),
        Err(_) if what == "formats" => {
            Format::all().try_for_each(|format| writeln!(text, "{format}"))?
        }
        Err(_) if what == "man" => {
            clap_mangen::Man::new(command).source("chalkfs").render(&mut text)?
        }
        Err(_) => {
            return Err(
                UsageError("--generate takes man, bash, zsh, fish or formats".into()).into()
            );
        }
    }
    Ok(io::stdout().write_all(&text)?)
}

/// Adds a pointer to the system's program if `image` looks like something meant for that one.
pub fn note_system_use(error: Error, program: &str, image: &Path) -> Error {
    let text = image.to_string_lossy();
    let is_systems = match image.metadata() {
        Ok(metadata) => {
            metadata.is_dir()
                || metadata.file_type().is_block_device()
                || metadata.file_type().is_char_device()
        }
        Err(_) => {
            let is_device = text.starts_with("/dev/") && !text.starts_with("/dev/shm/");
            is_device
                || text.contains(['=', ':'])
                || text.starts_with("//")
                || ["none", "proc", "tmpfs", "sysfs"].contains(&&*text)
        }
    };
    let is_unusable = matches!(error.kind(), ErrorKind::Io | ErrorKind::NotAnImage);
    if is_systems && is_unusable { with_namesake_note(error, program) } else { error }
}

/// Whether to catch a signal. One that was ignored at the start, as under nohup, stays ignored.
pub fn is_heeded(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let is_ignored = |signal: i32| ignored & (1 << (signal - 1)) != 0;
    let [interrupt, quit] = [Signal::INT, Signal::QUIT].map(Signal::as_raw);
    // A script's shell ignores this pair in every background job, unasked. There 'kill -INT $!'
    // must still work.
    !is_ignored(signal) || signal == interrupt && is_ignored(quit)
}
