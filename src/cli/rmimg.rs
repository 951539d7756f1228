//! `rmimg`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Parser;

use super::shared::{Typed, Writing, source_date_epoch};
use super::{Invocation, Program};
use crate::transfer::{open_for_writing, remove};

/// Remove files from an image
#[derive(Parser, Debug)]
#[command(name = "rmimg", after_help = "Example:\n  rmimg -r img /tmp /etc/motd")]
pub(super) struct Arguments {
    /// The image to write
    image: PathBuf,
    /// Paths in the image, with wildcards if quoted
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<OsString>,
    /// Remove directories, with all that is in them
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Say nothing about a path that does not exist, and take no wildcards
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    typed: Typed,
    #[command(flatten)]
    writing: Writing,
    /// Name every PATH that was removed
    #[arg(short, long)]
    verbose: bool,
}

impl Program for Arguments {
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_volume(false, self.verbose);
        let mut volume =
            open_for_writing(&self.image, self.writing.options(self.typed.format), console)?;
        volume.fixed_time = source_date_epoch()?;
        let paths: Vec<&[u8]> = self.paths.iter().map(|path| path.as_bytes()).collect();
        remove(&mut volume, &paths, (self.recursive, self.force), console);
        if !self.writing.no_sync {
            volume.sync().map_err(|error| error.at_host(&self.image))?;
        }
        Ok(console.exit_code())
    }
}
