//! `cpout` copies files out of an image, or writes them as a tar. This parses its arguments and
//! calls `CopyOut`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chalkfs::cli::options::TypeOption;
use chalkfs::cli::{self, Invocation, Manual, Program, UsageError};
use chalkfs::copy::CopyOut;
use chalkfs::{Image, OpenOptions};
use clap::Parser;

const MANUAL: Manual = Manual {
    description: "\
As with cp, files go inside DEST if it is a directory.

From a damaged image, every sound file is copied. Each file that fsck finds an error in is named, and its bytes are copied if they can be read.",
    exit_codes: &[("0", "success"), ("1", "failure, or a file is damaged"), ("2", "wrong usage")],
    examples: &["cpout img /etc/motd -", "cpout -r img / DIR", "cpout --tar img / - | gzip >img.tar.gz"],
};

/// Copy files out of an image
#[derive(Parser, Debug)]
#[command(name = "cpout")]
pub(crate) struct Arguments {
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
    typed: TypeOption,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
    /// Name every path that was copied
    #[arg(short, long)]
    verbose: bool,
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const OPERANDS: Option<&str> = Some("<IMAGE> <PATH>... <DEST>");

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        console.set_quiet(self.quiet);
        console.set_verbose(self.verbose);
        if self.paths.len() < 2 && !self.tar {
            let message = match self.paths[..] {
                [] => "give a PATH in the image and a DEST on the host, or '-' for standard output",
                _ => "DEST is missing: give a path on the host, or '-' for standard output",
            };
            return Err(UsageError(message.into()).into());
        }
        let image = OpenOptions::new().format(self.typed.format).open(&self.image)?;
        console.warn_of_each(image.warnings());
        let (patterns, destination) = self.split_words(&image);
        let paths = patterns.into_iter().flat_map(|pattern| image.glob(pattern));
        let copy = CopyOut::new()
            .recursive(self.recursive)
            .preserve_owners(self.preserve)
            .observer(console);
        if self.tar {
            copy.tar(&image, paths, destination)?;
        } else {
            copy.copy(&image, paths, destination)?;
        }
        Ok(0)
    }
}

impl Arguments {
    /// The paths in the image, and DEST. Only with --tar are there fewer than two words.
    fn split_words(&self, image: &Image) -> (Vec<&Path>, &Path) {
        let root = Path::new("/");
        let standard_output = Path::new("-");
        let words: Vec<&Path> = self.paths.iter().map(Path::new).collect();
        match words[..] {
            [] => (vec![root], standard_output),
            [word] if word == standard_output || names_a_host_tar(word, image) => {
                (vec![root], word)
            }
            [path] => (vec![path], standard_output),
            [ref paths @ .., destination] => (paths.to_vec(), destination),
        }
    }
}

/// In `cpout --tar img out.tar`, the one word is DEST if the image has no such path.
fn names_a_host_tar(word: &Path, image: &Image) -> bool {
    word.as_os_str().as_encoded_bytes().ends_with(b".tar")
        && image.glob(word).iter().all(|path| image.symlink_metadata(path).is_err())
}
