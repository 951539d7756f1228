//! `rmimg` removes paths from an image. This parses its arguments and calls `Remove`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chalkfs::cli::options::{TypeOption, WriteOptions, source_date_epoch};
use chalkfs::cli::{self, Console, Invocation, Manual, Program};
use chalkfs::copy::Remove;
use chalkfs::{ErrorKind, Image, OpenOptions, escape};
use clap::Parser;

const MANUAL: Manual = Manual {
    description: "\
Each PATH is removed whole or not at all. After a failure, rmimg goes on to the next PATH.",
    exit_codes: Manual::USUAL_EXIT_CODES,
    examples: &["rmimg -r img /tmp /etc/motd"],
};

/// Remove files from an image
#[derive(Parser, Debug)]
#[command(name = "rmimg")]
pub(crate) struct Arguments {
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
    typed: TypeOption,
    #[command(flatten)]
    writing: WriteOptions,
    /// As in the other programs. There is no progress to hide
    #[arg(short = 'q', long = "quiet", hide = true)]
    _quiet: bool,
    /// Name every PATH that was removed
    #[arg(short, long)]
    verbose: bool,
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        let image = OpenOptions::new()
            .format(self.typed.format)
            .check(!self.writing.no_check)
            .fixed_time(source_date_epoch()?)
            .open_writable(&self.image)?;
        console.warn_of_each(image.warnings());
        let paths: Vec<PathBuf> = self
            .paths
            .iter()
            .flat_map(|path| self.matches(&image, path.as_ref(), console))
            .collect();
        let remove = Remove::new().recursive(self.recursive);
        let mut exit_code = 0;
        for path in paths {
            match remove.remove(&image, &path) {
                Ok(()) if self.verbose => console.say(escape(&path)),
                Ok(()) => {}
                Err(error)
                    if self.force
                        && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NameTooLong) => {
                }
                Err(error) => {
                    console.say(error);
                    exit_code = Self::FAILURE_EXIT;
                }
            }
        }
        if self.typed.format.is_none()
            && let Some(warning) = image.detection_warning()
        {
            console.say(format_args!("warning: {}: {warning}", escape(&self.image)));
        }
        if !self.writing.no_sync {
            image.sync().map_err(|error| anyhow::anyhow!("{}: {error}", escape(&self.image)))?;
        }
        Ok(exit_code)
    }
}

impl Arguments {
    /// With -f, a script may count on a name that is not there being no pattern.
    fn matches(&self, image: &Image, pattern: &Path, console: &Console) -> Vec<PathBuf> {
        let matches = image.glob(pattern);
        if self.force && matches != [pattern] && image.symlink_metadata(pattern).is_err() {
            let message = "nothing has this very name, and wildcards work only without -f";
            console.say(format_args!("warning: {}: {message}", escape(pattern)));
            return Vec::new();
        }
        matches
    }
}
