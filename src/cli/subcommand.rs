//! Choosing one of the programs that `chalkfs` holds.

use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use clap::Command;

use super::console::Console;
use super::launch::{Program, UsageError, generate, split_name, start, versioned};
use super::manual::Manual;

/// A program as `chalkfs` holds it.
pub struct Subcommand {
    name: &'static str,
    command: fn() -> Command,
    start: fn(Vec<OsString>, usize) -> ExitCode,
}

impl Subcommand {
    /// The name is given apart, so that no other program's options are built at a start.
    pub const fn of<P: Program>(name: &'static str) -> Self {
        Self { name, command: P::command, start: start::<P> }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    /// A link, which may have any folder and any ending.
    Path,
    /// `fsck`, or `fsck.FORMAT`.
    Name,
}

fn find<'a>(all: &'a [Subcommand], word: &OsStr, spelling: Spelling) -> Option<&'a Subcommand> {
    let (base, format) = split_name(word);
    let is_named = spelling == Spelling::Path || format.is_some() || word == base;
    all.iter().find(|one| is_named && one.name == base)
}

/// Starts the program that this one is named after, as through a link, or else the one that the first
/// argument names.
pub fn launch_subcommand(all: &[Subcommand], own: fn() -> Command, manual: &Manual) -> ExitCode {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    if let [own, help, name] = &words[..]
        && help == "help"
        && find(all, own, Spelling::Path).is_none()
        && find(all, name, Spelling::Name).is_some()
    {
        words = vec![own.clone(), name.clone(), "--help".into()];
    }
    for (at, spelling) in [Spelling::Path, Spelling::Name].into_iter().enumerate() {
        if let Some(program) = words.get(at).and_then(|word| find(all, word, spelling)) {
            return (program.start)(words, at + 1);
        }
    }
    let command = versioned(own(), manual)
        .subcommands(all.iter().map(|one| (one.command)()))
        .subcommand_required(true)
        .arg_required_else_help(true);
    let arguments = words.get(1..).unwrap_or_default();
    let outcome = generate(&command, manual, arguments).unwrap_or_else(|| {
        let error = match command.clone().try_get_matches_from(&words) {
            Ok(_) => return Err(UsageError("COMMAND has to be the first word".into()).into()),
            Err(error) => error,
        };
        let _ = error.print();
        Ok(if error.use_stderr() { 2 } else { 0 })
    });
    ExitCode::from(outcome.unwrap_or_else(|error| {
        Console::new("chalkfs".into()).say(&error);
        if error.is::<UsageError>() { 2 } else { 1 }
    }))
}
