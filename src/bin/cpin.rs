//! `cpin` copies host files into an image. This parses its arguments and calls `CopyIn`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use chalkfs::cli::options::{ImportArguments, TypeOption, WriteOptions, source_date_epoch};
use chalkfs::cli::{self, Invocation, Manual, Program, UsageError};
use chalkfs::copy::CopyIn;
use clap::Parser;

const MANUAL: Manual = Manual {
    description: "\
As with cp, files go inside DEST if it is a directory, ends in '/', or follows several of them. Either everything is copied or nothing is.

With -r, write DIR/. to copy only the contents of DIR.",
    exit_codes: Manual::USUAL_EXIT_CODES,
    examples: &["cpin img notes.txt /docs/", "cpin -r img DIR/. /", "date | cpin img - /etc/built"],
};

/// Copy host files into an image
#[derive(Parser, Debug)]
#[command(name = "cpin")]
pub(crate) struct Arguments {
    /// The image to write
    image: PathBuf,
    /// Host files, or '-' for standard input, then DEST: where in the image they go. Missing parents are made
    #[arg(value_name = "HOST")]
    paths: Vec<OsString>,
    /// Copy directories, and keep symlinks as symlinks
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    typed: TypeOption,
    #[command(flatten)]
    import: ImportArguments,
    #[command(flatten)]
    writing: WriteOptions,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
    /// Name every path that was copied, and every error
    #[arg(short, long)]
    verbose: bool,
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const OPERANDS: Option<&str> = Some("<IMAGE> <HOST>... <DEST>");

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_quiet(self.quiet);
        console.set_verbose(self.verbose);
        let (sources, destination) = match &self.paths[..] {
            [] => return Err(UsageError("give a HOST file, and a DEST in the image".into()).into()),
            [_] => {
                let message =
                    "DEST is missing: say where in the image it goes, such as / for the root";
                return Err(UsageError(message.into()).into());
            }
            [sources @ .., destination] => (sources, destination),
        };
        CopyIn::new()
            .recursive(self.recursive)
            .format(self.typed.format)
            .follow_symlinks(self.import.dereference)
            .skip_unsupported(self.import.skip_unsupported)
            .owner(self.import.owner)
            .fixed_time(source_date_epoch()?)
            .check(!self.writing.no_check)
            .sync(!self.writing.no_sync)
            .observer(console)
            .copy(&self.image, sources, destination)
            .map_err(|error| if self.verbose { error } else { cli::summarised(error) })?;
        Ok(0)
    }
}
