//! Starts a program: parses its arguments, runs it, prints its error, and returns its exit code.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::ExitCode;

use clap::{Command, CommandFactory, FromArgMatches};
use rustix::process::Signal;

use super::console::Console;
use super::manual::Manual;
use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::text::quote;

/// How the program was called.
pub struct Invocation {
    pub console: Console,
    /// From a name such as `mkfs.lard`.
    pub format: Option<Format>,
    /// The words that started it: its path, or chalkfs's path and its name.
    pub called: Vec<OsString>,
    pub arguments: Vec<OsString>,
}

impl Invocation {
    /// The words that start it again in the user's shell.
    pub fn command(&self) -> String {
        self.called.iter().map(quote).collect::<Vec<_>>().join(" ")
    }

    /// For a name such as `fsck.sfs` and an image of another format, adds the name to use.
    pub fn with_right_program(&self, error: Error) -> Error {
        match (self.console.program.split_once('.'), error.actual_format()) {
            (Some((base, _)), Some(actual)) => error.and(format_args!("use {base}.{actual}")),
            _ => error,
        }
    }
}

pub trait Program: CommandFactory + FromArgMatches {
    const MANUAL: Manual;
    /// Its usage line after `[OPTIONS]`, where clap's would mislead.
    const OPERANDS: Option<&str> = None;
    const USAGE_EXIT: u8 = 2;
    const FAILURE_EXIT: u8 = 1;
    /// Whether the system has another program of this name.
    const HAS_NAMESAKE: bool = false;

    /// For wrong usage, and for a failure.
    fn exit_codes(_: &Invocation) -> [u8; 2] {
        [Self::USAGE_EXIT, Self::FAILURE_EXIT]
    }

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

/// `fsck.sfs` is `fsck` and `sfs`.
pub(super) fn split_name(called: &OsStr) -> (&str, Option<Format>) {
    let name = Path::new(called).file_name().and_then(OsStr::to_str).unwrap_or_default();
    let Some((base, suffix)) = name.split_once('.') else { return (name, None) };
    // For a remount, mount(8) calls the helper that is named after the type in the mount table.
    (base, suffix.trim_start_matches("fuse.").parse().ok())
}

pub(super) fn versioned(command: Command, manual: &Manual) -> Command {
    command.version(env!("CARGO_PKG_VERSION")).after_help(manual.after_help())
}

/// Returns the exit code, if the arguments are `--generate WHAT`.
pub(super) fn generate(
    command: &Command,
    manual: &Manual,
    words: &[OsString],
) -> Option<anyhow::Result<u8>> {
    let [flag, what] = words else { return None };
    (flag == "--generate").then(|| {
        if manual.generate(command.clone(), &what.to_string_lossy())? {
            return Ok(0);
        }
        Err(UsageError("--generate takes man, bash, zsh, fish or formats".into()).into())
    })
}

/// Starts a program that has a file of its own.
pub fn launch<P: Program>() -> ExitCode {
    start::<P>(std::env::args_os().collect(), 1)
}

/// The first `named_by` words of the command line name the program.
pub(super) fn start<P: Program>(mut called: Vec<OsString>, named_by: usize) -> ExitCode {
    let arguments = called.split_off(named_by.min(called.len()));
    let mut command = versioned(P::command(), &P::MANUAL).args_override_self(true);
    let base = command.get_name().to_owned();
    let (own_base, format) = called.last().map_or(("", None), |word| split_name(word));
    let format = format.filter(|_| own_base == base);
    let name = format.map_or(base.clone(), |format| format!("{base}.{format}"));
    let shown = if named_by > 1 { format!("chalkfs {name}") } else { name.clone() };
    if let Some(operands) = P::OPERANDS {
        command = command.override_usage(format!("{shown} [OPTIONS] {operands}"));
    }
    let command = command.name(&name).bin_name(shown).no_binary_name(true);
    let waiting = Console::new(name.clone());
    crate::device::report_waits_to(Box::new(move |message| waiting.say(message)));
    let invocation = Invocation { console: Console::new(name), format, called, arguments };
    let [usage_exit, failure_exit] = P::exit_codes(&invocation);

    let outcome = generate(&command, &P::MANUAL, &invocation.arguments).unwrap_or_else(|| {
        let matches = command.try_get_matches_from(&invocation.arguments);
        match matches.and_then(|matches| P::from_arg_matches(&matches)) {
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
                Ok(if is_misuse { usage_exit } else { 0 })
            }
        }
    });
    ExitCode::from(outcome.unwrap_or_else(|error| {
        report(&error, &invocation);
        match error {
            _ if is_closed_pipe(&error) => 0,
            _ if error.is::<UsageError>() => usage_exit,
            _ => failure_exit,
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
