//! `cpin`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use chalkfs::cli::options::{Taking, Typed, Writing, source_date_epoch};
use chalkfs::cli::{self, Invocation, Program};
use chalkfs::copy::CopyIn;
use clap::Parser;

const AFTER_HELP: &str = "\
As with cp, files go inside DEST if it is a directory, ends in '/', or follows several of them.
Either everything is copied or nothing is.

Examples:
  cpin img notes.txt /docs/
  cpin -r img DIR/. /          the contents of DIR
  date | cpin img - /etc/built";

/// Copy host files into an image
#[derive(Parser, Debug)]
#[command(name = "cpin", after_help = AFTER_HELP)]
struct Arguments {
    /// The image to write
    image: PathBuf,
    /// Host files, or '-' for standard input
    #[arg(value_name = "HOST", required = true)]
    sources: Vec<PathBuf>,
    /// Where in the image they go; missing parents are made
    #[arg(value_name = "DEST")]
    destination: OsString,
    /// Copy directories, and keep symlinks as symlinks
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    typed: Typed,
    #[command(flatten)]
    taking: Taking,
    #[command(flatten)]
    writing: Writing,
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
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_quiet(self.quiet);
        console.set_verbose(self.verbose);
        CopyIn::new()
            .recursive(self.recursive)
            .format(self.typed.format)
            .follow_symlinks(self.taking.dereference)
            .skip_unsupported(self.taking.skip_unsupported)
            .owner(self.taking.owner)
            .fixed_time(source_date_epoch()?)
            .check(!self.writing.no_check)
            .sync(!self.writing.no_sync)
            .observer(console)
            .copy(&self.image, &self.sources, &self.destination)
            .map_err(|error| if self.verbose { error } else { cli::summarised(error) })?;
        Ok(0)
    }
}
