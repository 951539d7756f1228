//! `lsimg`.

mod details;
mod listing;
mod picture;

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Parser};
use serde_json::json;

use super::console::{self, Console};
use super::shared::Typed;
use super::{Invocation, Program, json};
use crate::device::Access;
use crate::error::{AtHost, ErrorKind, Result};
use crate::host::{FileId, open_output};
use crate::image::{OpenOptions, open_volume};
use crate::inspect::{Change, Difference, Inspector, diff};
use crate::text::{absolute, escape};
use crate::transfer::Observer;

const AFTER_HELP: &str = "\
In a pipe, the listing is tab-separated: type, mode, links, uid, gid, size, modified, path and, for
a symlink, its target. A '-' stands for what the format does not store.

Examples:
  lsimg --tree img
  lsimg img --stat /etc/motd
  lsimg img --explain 0x1016
  lsimg student.img --diff expected.img";

/// List and inspect an image, sound or damaged
#[derive(Parser, Debug)]
#[command(name = "lsimg", after_help = AFTER_HELP, group(ArgGroup::new("view")))]
pub(super) struct Arguments {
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
    /// Tell which structure, field and file a byte belongs to (decimal, or hex with 0x)
    #[arg(long, value_name = "OFFSET", group = "view", value_parser = parse_offset, conflicts_with = "path")]
    explain: Option<u64>,
    /// Compare names, types, content and link targets with another image; exit 1 if they differ
    #[arg(long, value_name = "OTHER", group = "view")]
    diff: Option<PathBuf>,
    /// With --diff, also compare the modes, owners and times that both formats store
    #[arg(long, requires = "diff")]
    metadata: bool,
    #[command(flatten)]
    typed: Typed,
}

fn parse_offset(text: &str) -> std::result::Result<u64, &'static str> {
    let text = text.trim_end_matches(':').to_lowercase();
    let parsed = text
        .strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    parsed.map_err(|_| "expected a byte offset, such as 4118 or 0x1016")
}

fn inspect(path: &Path, options: OpenOptions, console: &Console) -> Result<Inspector> {
    let opened = open_volume(path, options)?;
    opened.warnings.iter().for_each(|warning| console.warn(warning));
    let image = Inspector::new(opened.volume).map_err(|error| error.at_host(path))?;
    image.survey.caveats(&image.volume).for_each(|caveat| console.warn(&caveat.at_host(path)));
    Ok(image)
}

impl Program for Arguments {
    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        let mut image = inspect(&self.image, self.typed.reading(), console)?;
        let (path, out) =
            (self.path.as_ref().map_or(&b"/"[..], |path| path.as_bytes()), &mut console::stdout());
        if let Some(other) = &self.diff {
            let other_image = inspect(other, OpenOptions::new(Access::Read), console)?;
            return Ok(self.compare([image, other_image], [&self.image, other], path, out)?.into());
        } else if self.info {
            details::info(&mut image, self.json, out)?;
        } else if self.stat {
            details::stat(&mut image, path, self.json, out)?;
        } else if let Some(offset) = self.explain {
            details::explain(&image, offset, self.json, out)?;
        } else if self.map {
            self.draw(&mut image, out)?;
        } else {
            let paths = if image.find(path).is_some() {
                vec![path.to_vec()]
            } else {
                image.volume.expand(path)
            };
            let tops = paths.iter().map(|path| image.node(path)).collect::<Result<Vec<_>>>()?;
            match (self.tree, self.json) {
                (true, _) => tops.iter().try_for_each(|top| listing::tree(&image, *top, out))?,
                (_, true) => listing::json(&image, &tops, out)?,
                _ => listing::columns(&image, &tops, console, out)?,
            }
        }
        out.flush()?;
        Ok(0)
    }
}

impl Arguments {
    fn draw(&self, image: &mut Inspector, out: &mut dyn Write) -> Result<()> {
        let selected = self.path.as_ref().map(|path| image.node(path.as_bytes())).transpose()?;
        let picture = picture::Picture {
            title: format!(
                "{}: {}",
                escape(self.image.as_os_str().as_bytes()),
                image.volume.format
            ),
            selection: selected.map(|node| image.survey.label(node)),
            map: image.map(selected)?,
        };
        match self.svg.as_deref() {
            Some(file) if file == Path::new("-") => Ok(out.write_all(picture.svg().as_bytes())?),
            Some(file) => {
                let image = FileId::at(&self.image)
                    .or(FileId::at(Path::new("/dev/stdin")))
                    .unwrap_or(FileId(0, 0));
                let mut out = open_output(file, image).map_err(|error| error.at_host(file))?;
                out.write_all(picture.svg().as_bytes()).at_host(file)
            }
            None if self.json => Ok(writeln!(out, "{}", json::line(&picture.json()))?),
            None => Ok(out.write_all(
                picture.text(console::terminal_width(), console::wants_colour()).as_bytes(),
            )?),
        }
    }

    /// Returns whether anything differs.
    fn compare(
        &self,
        mut images: [Inspector; 2],
        files: [&PathBuf; 2],
        path: &[u8],
        out: &mut dyn Write,
    ) -> Result<bool> {
        let tops = match images.each_mut().map(|image| image.node(path)) {
            [Err(error), Err(_)] => return Err(error),
            [Err(error), _] | [_, Err(error)] if error.kind() != ErrorKind::NotFound => {
                return Err(error);
            }
            tops => tops.map(Result::ok),
        };
        let names = files.map(|file| escape(file.as_os_str().as_bytes()));
        let (mut differs, mut array) = (false, json::Array::default());
        let top = absolute(path);
        let written = diff(
            images.each_ref(),
            (&top, tops),
            self.metadata,
            |Difference { path, change, detail }| {
                differs = true;
                let (mark, kind, text) = match change {
                    Change::OnlyIn(0) => ('+', "extra", format!("only in {}", names[0])),
                    Change::OnlyIn(_) => ('-', "missing", format!("only in {}", names[1])),
                    Change::Unreadable(side) => {
                        ('!', "unreadable", format!("unreadable in {}", names[side]))
                    }
                    Change::Differs(what) => ('~', what, format!("{what} differs")),
                };
                Ok(match self.json {
                    true => array.push(
                        out,
                        &json::with_path(
                            &path,
                            json!({ "difference": kind, "detail": format!("{text}: {detail}") }),
                        ),
                    ),
                    false => writeln!(out, "{mark} {}: {text}: {detail}", escape(&path)),
                }?)
            },
        );
        let written = written.and_then(|()| {
            Ok(self.json.then(|| array.finish(out)).transpose().and_then(|_| out.flush())?)
        });
        // A closed pipe must not turn "they differ" into success.
        written.or_else(|error| if error.is_closed_pipe() { Ok(()) } else { Err(error) })?;
        Ok(differs)
    }
}
