//! `cpout`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::shared::Typed;
use super::{Invocation, Program, Usage};
use crate::image::open_volume;
use crate::transfer::{CopyOut, copy_out};

const AFTER_HELP: &str = "\
As with cp, files go inside DEST if it is a directory. From a damaged image every healthy file is
copied, each of the others is named, and the exit code is 1.

Examples:
  cpout img /etc/motd -
  cpout -r img / DIR           the whole image, into DIR
  cpout --tar img / - | gzip > img.tar.gz";

/// Copy files out of an image
#[derive(Parser, Debug)]
#[command(name = "cpout", after_help = AFTER_HELP, override_usage = "cpout [OPTIONS] <IMAGE> <PATH>... <DEST>")]
pub(super) struct Arguments {
    /// The image to read. It may be compressed, a pipe, or '-' for standard input
    image: PathBuf,
    /// Paths in the image, with wildcards if quoted, then DEST: a host path, or '-' for standard output
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Copy directories, and keep symlinks as symlinks
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Also keep owners, and setuid and setgid bits
    #[arg(short, long)]
    preserve: bool,
    /// Write a tar stream to DEST; implies -r, and PATH and DEST default to '/' and '-'
    #[arg(long)]
    tar: bool,
    #[command(flatten)]
    typed: Typed,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
    /// Name every path that was copied
    #[arg(short, long)]
    verbose: bool,
}

impl Program for Arguments {
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_volume(self.quiet, self.verbose);
        let words: Vec<&[u8]> = self.paths.iter().map(|path| path.as_bytes()).collect();
        let (paths, destination) =
            match (&words[..], &self.paths[..]) {
                ([] | [b"-"], _) if self.tar => (&[&b"/"[..]][..], Path::new("-")),
                ([_], _) if self.tar => (&words[..], Path::new("-")),
                ([paths @ .., _], [_, .., destination]) => (paths, Path::new(destination)),
                _ => return Err(Usage(
                    "give a PATH in the image and a DEST on the host, or '-' for standard output"
                        .into(),
                )
                .into()),
            };
        let how = CopyOut { recursive: self.recursive, preserve: self.preserve, tar: self.tar };
        let mut image = open_volume(&self.image, self.typed.reading())?;
        let (paths, destination) = match &words[..] {
            [word] if self.tar && names_a_host_tar(word, &mut image.volume) => {
                (&[&b"/"[..]][..], Path::new(&self.paths[0]))
            }
            _ => (paths, destination),
        };
        copy_out(image, paths, destination, how, console)?;
        Ok(console.exit_code())
    }
}

/// In `cpout --tar img out.tar`, the one word is DEST if the image has no such path.
fn names_a_host_tar(word: &[u8], volume: &mut crate::volume::Volume) -> bool {
    word.ends_with(b".tar")
        && volume.expand(word) == [word]
        && volume.try_resolve(word, false).is_ok_and(|found| found.is_none())
}
