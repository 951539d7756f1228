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
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chalkfs::cli::options::{FormatParser, TypeOption};
use chalkfs::cli::{self, Console, Invocation, Program, json};
use chalkfs::inspect::{Compare, Entry, Inspector};
use chalkfs::{Format, escape};
use clap::{ArgGroup, Parser};
use place::{Position, Span};

const AFTER_HELP: &str = "\
In a pipe, the listing is tab-separated: type, mode, links, uid, gid, size, modified, path and, for
a symlink, its target, or for a device, its numbers. A '-' stands for what the format does not store.

Examples:
  lsimg --tree img
  lsimg img --stat /etc/motd
  lsimg img --explain 0x1016
  lsimg img --dump 0x1010+64
  lsimg img --dump block:12
  lsimg student.img --diff expected.img
  lsimg before.img --diff after.img --fields";

/// List and inspect an image, sound or damaged
#[derive(Parser, Debug)]
#[command(name = "lsimg", after_help = AFTER_HELP, group(ArgGroup::new("view")))]
struct Arguments {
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
    /// Draw the image by what each block is used for; PATH stands out
    #[arg(long, group = "view")]
    map: bool,
    /// With --map, write the picture to this SVG file ('-' for standard output)
    #[arg(long, value_name = "FILE", requires = "map", conflicts_with = "json")]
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
    /// Compare names, types, content and link targets with another image; exit 1 if they differ
    #[arg(long, value_name = "OTHER", group = "view")]
    diff: Option<PathBuf>,
    /// With --diff, also compare the modes, owners and times that both formats store
    #[arg(long, requires = "diff")]
    metadata: bool,
    /// With --diff, list each field and block that changed from IMAGE to OTHER, a later state of it
    #[arg(long, requires = "diff", conflicts_with_all = ["metadata", "path"])]
    fields: bool,
    /// With --diff, take OTHER to be of this format, in place of detecting it
    #[arg(long, value_name = "FORMAT", requires = "diff", value_parser = FormatParser)]
    other_type: Option<Format>,
    /// Print no warnings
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
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        let image = Inspector::open_as(&self.image, self.typed.format)?;
        self.warn_about(&image, console);
        let path = self.path.as_ref().map_or(Path::new("/"), Path::new);
        let out = &mut cli::stdout();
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
            let write = if self.json { bytes::dump_json } else { bytes::dump_text };
            write(&mut image.dump(range)?, out)?;
        } else if self.log {
            let write = if self.json { bytes::log_json } else { bytes::log_text };
            write(&image.log()?, out)?;
        } else if self.map {
            self.draw(image, out)?;
        } else {
            self.list(image, path, console, out)?;
        }
        Ok(out.flush()?)
    }

    fn warn_about(&self, image: &Inspector, console: &Console) {
        if !self.quiet {
            console.warn_of_each(image.warnings());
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
            Some(file) => cli::write_file(file, picture.svg().as_bytes(), &self.image)?,
            None if self.json => writeln!(out, "{}", json::line(&picture.json()))?,
            None => {
                out.write_all(picture.text(cli::terminal_width(), cli::wants_colour()).as_bytes())?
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
        // Two states of one image are of one type.
        let other_type =
            if self.fields { self.other_type.or(self.typed.format) } else { self.other_type };
        let other = Inspector::open_as(other_file, other_type)?;
        self.warn_about(&other, console);
        let (exit_code, written) = if self.fields {
            let mut changes = image.changes_to(&other)?.peekable();
            let write = if self.json { bytes::changes_json } else { bytes::changes_text };
            (changes.peek().is_some().into(), write(&mut changes, out))
        } else {
            let compare =
                if self.metadata { Compare::ContentAndMetadata } else { Compare::Content };
            let mut differences = image.diff(&other, path, compare)?.peekable();
            let files = differences::Files { this: &self.image, other: other_file };
            let write = if self.json { differences::Files::json } else { differences::Files::text };
            (differences.peek().is_some().into(), write(&files, &mut differences, out))
        };
        match written {
            // A closed pipe must not turn "they differ" into success.
            Err(error) if !cli::is_closed_pipe(&error) => Err(error),
            _ => Ok(exit_code),
        }
    }
}
