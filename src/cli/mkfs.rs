//! `mkfs`.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::Parser;

use super::shared::{Taking, Writing, format_parser, parse_size, parse_small_size};
use super::{Invocation, Program, console};
use crate::error::Error;
use crate::format::Format;
use crate::text::{byte_size, escape};
use crate::transfer::{Build, Built, Refusal, Spec, build};

const AFTER_HELP: &str = "\
Each SPEC is one of:
  /dir/            a directory
  /file            an empty file
  /file:HOSTFILE   a copy of a host file, or of standard input for '-'
  /dir/:HOSTDIR    a directory with the contents of a host directory

Examples:
  mkfs img /README:README.rst /foo/
  mkfs -t lard img -d src.tar.gz

With SOURCE_DATE_EPOCH set, the same content and options give the same bytes.";

/// Make a teaching filesystem image, and fill it
#[derive(Parser, Debug)]
#[command(name = "mkfs", after_help = AFTER_HELP)]
pub(super) struct Arguments {
    /// The image file to make. An old image is replaced only once the new one is whole
    image: PathBuf,
    /// What to put in it; parent directories are made as needed
    #[arg(value_name = "SPEC")]
    specs: Vec<OsString>,
    /// The format [default: sfs, or the suffix in a name such as mkfs.lard]
    #[arg(short = 't', long = "type", value_name = "FORMAT", ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    /// Fill it from a directory, a tar, a zip or another image; it may be compressed, a pipe, or '-'
    #[arg(short = 'd', long, value_name = "SOURCE")]
    from: Option<PathBuf>,
    /// The image's size, such as 360K, 5MiB or 1g [default: the usual one, or what the content needs]
    #[arg(long, value_parser = parse_size, conflicts_with = "append")]
    size: Option<u64>,
    /// Bytes in a block, for lard [default: 512]
    #[arg(long, value_name = "N", value_parser = parse_small_size, conflicts_with = "append")]
    block_size: Option<u32>,
    /// The number of inodes, for lard and cs518 [default: enough for the content]
    #[arg(long, value_name = "N", value_parser = parse_small_size, conflicts_with = "append")]
    inodes: Option<u32>,
    /// Add to an existing image
    #[arg(short, long)]
    append: bool,
    /// Scatter slots and blocks, to catch drivers that assume an order
    #[arg(short, long)]
    randomize: bool,
    /// Scatter in the same way every time; implies -r
    #[arg(short, long, value_name = "N", allow_negative_numbers = true, value_parser = parse_seed)]
    seed: Option<u64>,
    #[command(flatten)]
    taking: Taking,
    /// Overwrite a file that is neither an image nor all zeros, or a block device
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    writing: Writing,
    /// Print only errors and warnings
    #[arg(short, long, overrides_with = "verbose")]
    quiet: bool,
    /// Also name every path, every error, the seed and the space left, on standard error
    #[arg(short, long)]
    verbose: bool,
}

fn parse_seed(text: &str) -> Result<u64, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<i64>().map(|seed| seed as u64))
        .map_err(|_| "expected a whole number")
}

impl Program for Arguments {
    const HAS_NAMESAKE: bool = true;

    fn run(mut self, Invocation { console, format }: &Invocation) -> anyhow::Result<u8> {
        console.set_volume(self.quiet, self.verbose);
        // mkfs(8) passes a size, in blocks of 1 KiB, after the device.
        if let Some(blocks) = self
            .specs
            .last()
            .filter(|_| format.is_some())
            .and_then(|last| last.to_str()?.parse::<u32>().ok())
        {
            self.size = self.size.or(Some(u64::from(blocks) << 10));
            self.specs.pop();
        }
        let (specs, errors): (Vec<_>, Vec<_>) =
            self.specs.iter().map(|spec| Spec::parse(spec)).partition(Result::is_ok);
        if !errors.is_empty() {
            return Err(Refusal(
                errors.into_iter().filter_map(Result::err).collect::<Vec<Error>>(),
            )
            .into());
        }
        let chosen = self.format.or(*format);
        let request = Build {
            image: self.image,
            format: chosen.unwrap_or(Format::USUAL),
            append: self.append.then(|| self.writing.options(chosen)),
            from: self.from,
            specs: specs.into_iter().flatten().collect(),
            size: self.size,
            block_size: self.block_size,
            inodes: self.inodes,
            seed: self.seed.or_else(|| self.randomize.then(rand::random)),
            force: self.force,
            intake: self.taking.intake(&self.writing)?,
        };
        if let (true, Some(seed)) = (self.verbose, request.seed) {
            console.say(format_args!("seed {seed}"));
        }
        let built = build(&request, console)
            .map_err(|refusal| if self.verbose { refusal } else { refusal.summarised() })?;
        console.end_progress();
        if self.verbose {
            console.say(space_left(&built));
        }
        if !self.quiet {
            announce(&request, built.format)?;
        }
        Ok(0)
    }
}

fn space_left(Built { usage, free_bytes, .. }: &Built) -> String {
    let blocks = format!(
        "space left: {}, in {} of {} blocks",
        byte_size(*free_bytes),
        usage.free_blocks,
        usage.blocks
    );
    match usage.inodes {
        0 => blocks,
        inodes => format!("{blocks}; {} of {inodes} inodes are free", usage.free_inodes),
    }
}

/// In the words of the original SFS mkfs, which graders' scripts may expect.
fn announce(build: &Build, format: Format) -> std::io::Result<()> {
    let mut out = console::stdout();
    let action = if build.append.is_some() { "Appending to existing" } else { "Creating fresh" };
    writeln!(out, "{action} {} filesystem", format.name().to_uppercase())?;
    for spec in build.specs.iter().filter(|spec| !spec.is_directory()) {
        let path = escape(&spec.path);
        match &spec.host {
            Some(host) => writeln!(
                out,
                "Creating file '{path}' from host file '{}'",
                escape(host.as_os_str().as_encoded_bytes())
            )?,
            None => writeln!(out, "Creating empty file '{path}'")?,
        }
    }
    out.flush()
}
