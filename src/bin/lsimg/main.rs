//! `lsimg` shows what is in an image. This parses its arguments, opens an `Inspector`, and picks
//! the view to print.

mod bytes;
mod details;
mod differences;
mod info;
mod listing;
mod picture;
mod place;

use std::ffi::OsString;
use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use chalkfs::cli::options::{FormatParser, TypeOption};
use chalkfs::cli::wrapping::{Wrapper, width_of, wrapping_width};
use chalkfs::cli::{self, Console, Invocation, Manual, Program, json};
use chalkfs::inspect::{Compare, Entry, Inspector};
use chalkfs::{Format, escape};
use clap::{ArgGroup, Parser};
use place::{Position, Span};

const MANUAL: Manual = Manual {
    description: "\
In a pipe, the listing is tab-separated: type, mode, links, uid, gid, size, modified, path and, for a symlink, its target, or for a device, its numbers. A '-' stands for what the format does not store.

Each line of --diff starts with a sign:
  +   only IMAGE has this path
  -   only OTHER has it
  ~   both have it, and it differs
  !   it cannot be read",
    exit_codes: &[("0", "success; with --diff, nothing differs"), ("1", "failure; or something differs; or an xv6 image seems to have another layout"), ("2", "wrong usage")],
    examples: &["lsimg --tree img", "lsimg img --stat /etc/motd", "lsimg img --map /etc/motd", "lsimg img --explain 0x1016", "lsimg img --dump block:12", "lsimg student.img --diff expected/", "lsimg before.img --diff after.img --fields"],
};

/// List and inspect an image, sound or damaged
#[derive(Parser, Debug)]
#[command(name = "lsimg", group(ArgGroup::new("view")))]
pub(crate) struct Arguments {
    /// The image to read. It may be compressed, a pipe, or '-' for standard input
    image: PathBuf,
    /// A path in the image; a listing takes wildcards too [default: /]
    path: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the listing as a tree
    #[arg(long, group = "view", conflicts_with = "json")]
    tree: bool,
    /// Show the format, its geometry, used and free space, and its limits
    #[arg(long, group = "view")]
    info: bool,
    /// Show PATH's raw records and blocks, with byte offsets
    #[arg(long, group = "view")]
    stat: bool,
    /// Draw what each block is used for. With PATH, also mark all blocks beneath it, and list its own in order
    #[arg(long, group = "view")]
    map: bool,
    /// Write the picture of --map to this SVG file ('-' for standard output)
    #[arg(long, value_name = "FILE", conflicts_with_all = ["json", "tree", "info", "stat", "explain", "dump", "log", "diff"])]
    svg: Option<PathBuf>,
    /// Tell which structure, field and file a byte belongs to. OFFSET is decimal, hex with 0x, block:N, or block:N+BYTE
    #[arg(long, value_name = "OFFSET", group = "view", conflicts_with = "path")]
    explain: Option<Position>,
    /// Print a hex dump with each field named and findings marked; blanks and file data are folded. For whole blocks, give block:N or block:FIRST-LAST
    #[arg(long, value_name = "OFFSET[+LENGTH]", group = "view", conflicts_with = "path")]
    dump: Option<Option<Span>>,
    /// Show the blocks in a committed log, and what installing each would change
    #[arg(long, group = "view", conflicts_with = "path")]
    log: bool,
    /// Compare names, types, content and link targets with another image, a directory, a tar or a zip; exit 1 if they differ
    #[arg(long, value_name = "OTHER", group = "view")]
    diff: Option<PathBuf>,
    /// With --diff, also compare the modes, owners and times that both sides store
    #[arg(long, requires = "diff")]
    metadata: bool,
    /// With --diff, list each field and block that changed from IMAGE to OTHER, a later state of it
    #[arg(long, requires = "diff", conflicts_with_all = ["metadata", "path"])]
    fields: bool,
    /// With --diff, take OTHER to be an image of this format, in place of detecting it
    #[arg(long, value_name = "FORMAT", requires = "diff", value_parser = FormatParser)]
    other_type: Option<Format>,
    /// Print no warnings, and no key to the signs of --diff
    #[arg(short, long)]
    quiet: bool,
    /// As for ls. The listing is always long, recursive and complete
    #[arg(short = 'l', short_aliases = ['a', 'A', 'R'], hide = true)]
    _long: bool,
    #[command(flatten)]
    typed: TypeOption,
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        if self.diff.is_some() && self.image.is_dir() {
            bail!(
                "{}: is a directory; name the image first, and this after --diff",
                escape(&self.image)
            );
        }
        let image = Inspector::open_as(&self.image, self.typed.format)?;
        self.warn_of(image.warnings(), console);
        let path = self.path.as_ref().map_or(Path::new("/"), Path::new);
        let out = &mut Wrapper::new(cli::stdout(), self.wrapping_width());
        if let Some(other) = &self.diff {
            return self.compare(&image, other, path, console, out);
        }
        match self.show(&image, path, console, out) {
            Err(error) if !cli::is_closed_pipe(&error) => Err(error),
            _ => Ok(image.has_other_layout().into()),
        }
    }
}

impl Arguments {
    /// Only the views that have sentences are wrapped.
    fn wrapping_width(&self) -> Option<usize> {
        let has_option = self.explain.is_some() || self.dump.is_some() || self.diff.is_some();
        let has_sentences = has_option || self.info || self.stat || self.log;
        if has_sentences && !self.json { wrapping_width(stdout()) } else { None }
    }

    fn show(
        &self,
        image: &Inspector,
        path: &Path,
        console: &Console,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        if self.info {
            let write = if self.json { info::json } else { info::text };
            write(image, out)?;
        } else if self.stat {
            let write = if self.json { details::stat_json } else { details::stat_text };
            write(&image.stat(path)?, out)?;
        } else if let Some(position) = self.explain {
            let offset = position.offset(image)?;
            let write =
                if self.json { details::explanation_json } else { details::explanation_text };
            write(offset, &image.explain(offset)?, out)?;
        } else if let Some(span) = &self.dump {
            let range = span.as_ref().map_or(Ok(0..u64::MAX), |span| span.range(image))?;
            let pieces = &mut image.dump(range)?;
            if self.json {
                bytes::dump_json(pieces, out)?;
            } else {
                bytes::dump_text(pieces, self.wrapping_width(), out)?;
            }
        } else if self.log {
            let write = if self.json { bytes::log_json } else { bytes::log_text };
            write(&image.log()?, out)?;
        } else if self.map || self.svg.is_some() {
            self.draw(image, out)?;
        } else {
            self.list(image, path, console, out)?;
        }
        Ok(out.flush()?)
    }

    fn warn_of(&self, warnings: &[chalkfs::Error], console: &Console) {
        if !self.quiet {
            console.warn_of_each(warnings);
        }
    }

    fn list(
        &self,
        image: &Inspector,
        pattern: &Path,
        console: &Console,
        out: &mut dyn Write,
    ) -> anyhow::Result<()> {
        let listings = image
            .glob(pattern)?
            .into_iter()
            .map(|path| image.list(path))
            .collect::<Result<Vec<_>, _>>()?;
        if self.tree {
            return Ok(listings.into_iter().try_for_each(|listing| listing::tree(listing, out))?);
        }
        let mut entries = listings.into_iter().flatten();
        if self.json {
            return Ok(listing::json(&mut entries, out)?);
        }
        let warn_of_damage = |entry: &Entry| {
            if let Some(damage) = entry.damage()
                && !self.quiet
            {
                console.say(format_args!("warning: {}: {damage}", escape(entry.path())));
            }
        };
        Ok(listing::columns(&mut entries.inspect(warn_of_damage), out)?)
    }

    fn draw(&self, image: &Inspector, out: &mut dyn Write) -> anyhow::Result<()> {
        let picture = picture::Picture {
            title: format!("{}: {}", escape(&self.image), image.format()),
            map: self
                .path
                .as_ref()
                .map_or_else(|| image.map(), |path| image.map_selecting(path))?,
        };
        match self.svg.as_deref() {
            Some(file) if file == Path::new("-") => out.write_all(picture.svg().as_bytes())?,
            // In `lsimg --svg *.img`, the first image would be lost.
            Some(file) if file.is_file() && Inspector::open(file).is_ok() => {
                bail!("{}: is an image; after --svg, name the file for the picture", escape(file))
            }
            Some(file) => cli::write_file(file, picture.svg().as_bytes(), &self.image)?,
            None if self.json => writeln!(out, "{}", json::line(&picture.json()))?,
            None => {
                out.write_all(picture.text(width_of(stdout()), cli::wants_colour()).as_bytes())?
            }
        }
        Ok(())
    }

    /// Returns the exit code.
    fn compare(
        &self,
        image: &Inspector,
        other_file: &Path,
        path: &Path,
        console: &Console,
        out: &mut dyn Write,
    ) -> anyhow::Result<u8> {
        let (differs, written) = if self.fields {
            if other_file.is_dir() {
                bail!(
                    "{}: --fields compares two images, and this is a directory",
                    escape(other_file)
                );
            }
            // Two states of one image are of one type.
            let other = Inspector::open_as(other_file, self.other_type.or(self.typed.format))?;
            self.warn_of(other.warnings(), console);
            let mut changes = image.changes_to(&other)?.peekable();
            let write = if self.json { bytes::changes_json } else { bytes::changes_text };
            (changes.peek().is_some(), write(&mut changes, out))
        } else {
            let other = image.open_tree(other_file, self.other_type)?;
            self.warn_of(other.warnings(), console);
            let compare =
                if self.metadata { Compare::ContentAndMetadata } else { Compare::Content };
            let mut differences = image.diff_tree(&other, path, compare)?.peekable();
            let files = differences::Files { this: &self.image, other: other_file };
            let write = if self.json { differences::Files::json } else { differences::Files::text };
            let (differs, written) =
                (differences.peek().is_some(), write(&files, &mut differences, out));
            if differs && written.is_ok() && !self.json && !self.quiet {
                console.say(files.key());
            }
            (differs, written)
        };
        match written {
            // A closed pipe must not turn "they differ" into success.
            Err(error) if !cli::is_closed_pipe(&error) => Err(error),
            _ => Ok(differs.into()),
        }
    }
}
