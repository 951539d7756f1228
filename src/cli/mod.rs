//! The programs: each parses its arguments, calls the library, prints, and picks an exit code.
//!
//! This module is not part of the library's API.

mod console;
mod cpin;
mod cpout;
#[cfg(all(feature = "mount", target_os = "linux"))]
mod daemon;
mod fsck;
mod json;
mod lsimg;
mod mkfs;
#[cfg(all(feature = "mount", target_os = "linux"))]
mod mount;
mod rmimg;
mod shared;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use console::Console;

use crate::format::Format;

/// How the program was called.
struct Invocation {
    console: Console,
    /// From a name such as `mkfs.lard`.
    format: Option<Format>,
}

trait Program: CommandFactory + FromArgMatches {
    const USAGE_EXIT: u8 = 2;
    const FAILURE_EXIT: u8 = 1;
    /// Whether the system has another program of this name.
    const HAS_NAMESAKE: bool = false;

    fn run(self, invocation: &Invocation) -> anyhow::Result<u8>;
}

/// Arguments that parse, and still make no sense.
#[derive(Debug)]
struct Usage(String);

impl std::fmt::Display for Usage {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn namesake_note(name: &str) -> String {
    format!(
        "this is the chalkfs {name}, for teaching filesystem images; for the system's {name}, call that by its full path"
    )
}

fn launch<P: Program>() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let command = P::command().version(env!("CARGO_PKG_VERSION")).args_override_self(true);
    let base = command.get_name().to_owned();
    let called = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str());
    let suffix = called.and_then(|name| name.strip_prefix(&base)?.strip_prefix('.'));
    // For a remount, mount(8) calls the helper that is named after the type in the mount table.
    let format =
        suffix.and_then(|suffix| suffix.trim_start_matches("fuse.").parse::<Format>().ok());
    let name = format.map_or(base.clone(), |format| format!("{base}.{format}"));
    let command = command.name(&name).bin_name(&name);
    let invocation = Invocation { console: Console::new(name), format };
    let note_namesake = || {
        if P::HAS_NAMESAKE && format.is_none() {
            invocation.console.say(namesake_note(&base));
        }
    };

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
                error.use_stderr().then(note_namesake);
                Ok(if error.use_stderr() { P::USAGE_EXIT } else { 0 })
            }
        },
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        if console::is_closed_pipe(&error) {
            return 0;
        }
        error.to_string().lines().for_each(|line| invocation.console.say(line));
        if error.is::<Usage>() { P::USAGE_EXIT } else { P::FAILURE_EXIT }
    }))
}

/// Prints the man page, a shell's completions or the formats' names, for `scripts/install`.
fn generate(mut command: clap::Command, what: &str) -> anyhow::Result<()> {
    let (name, mut text) = (command.get_name().to_owned(), Vec::new());
    match what.parse::<clap_complete::Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut command, name, &mut text),
        Err(_) if what == "formats" => {
            Format::all().try_for_each(|format| writeln!(text, "{format}"))?
        }
        Err(_) if what == "man" => {
            clap_mangen::Man::new(command).source("chalkfs").render(&mut text)?
        }
        Err(_) => {
            return Err(Usage("--generate takes man, bash, zsh, fish or formats".into()).into());
        }
    }
    Ok(io::stdout().write_all(&text)?)
}

macro_rules! programs {
    ($($(#[$attribute:meta])* $name:ident),+) => {$(
        $(#[$attribute])*
        #[doc = concat!("Runs `", stringify!($name), "`.")]
        pub fn $name() -> ExitCode {
            launch::<$name::Arguments>()
        }
    )+};
}

programs!(
    mkfs,
    fsck,
    lsimg,
    cpin,
    cpout,
    rmimg,
    #[cfg(all(feature = "mount", target_os = "linux"))]
    mount
);
