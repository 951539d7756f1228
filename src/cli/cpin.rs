//! `cpin`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Parser;

use super::shared::{Taking, Typed, Writing};
use super::{Invocation, Program};
use crate::transfer::copy_in;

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
pub(super) struct Arguments {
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

impl Program for Arguments {
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_volume(self.quiet, self.verbose);
        let (image, intake) = (
            (&*self.image, self.writing.options(self.typed.format)),
            self.taking.intake(&self.writing)?,
        );
        copy_in(
            image,
            (&self.sources, self.recursive),
            self.destination.as_bytes(),
            intake,
            console,
        )
        .map_err(|refusal| if self.verbose { refusal } else { refusal.summarised() })?;
        Ok(0)
    }
}
