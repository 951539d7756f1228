//! `mkfs` makes an image and fills it. This parses its arguments, calls `Builder`, and prints what
//! was made.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use chalkfs::build::{Builder, Spec};
use chalkfs::cli::options::{
    FormatParser, ImportArguments, WriteOptions, parse_size, parse_small_size, source_date_epoch,
};
use chalkfs::cli::{self, Invocation, Manual, Program, byte_size, xv6_mkfs};
use chalkfs::inspect::Usage;
use chalkfs::{Format, escape};
use clap::Parser;

const MANUAL: Manual = Manual {
    description: "\
Each SPEC is one of:
  /dir/            a directory
  /file            an empty file
  /file:HOSTFILE   a copy of a host file; '-' is standard input
  /dir/:HOSTDIR    a directory with a host directory's contents
  HOSTFILE         for xv6 only: user/_cat becomes /cat

With SOURCE_DATE_EPOCH set, the same content and options give the same bytes.",
    exit_codes: Manual::USUAL_EXIT_CODES,
    examples: &[
        "chalkfs mkfs img /README:README.rst /foo/",
        "chalkfs mkfs -t lard img -d src.tar.gz",
        "chalkfs mkfs -t xv6:x86,direct=11,indirect=1+2 fs.img README _cat",
    ],
};

/// Make a teaching filesystem image, and fill it
#[derive(Parser, Debug)]
#[command(name = "mkfs")]
pub(crate) struct Arguments {
    /// The image file to make. An old image is replaced only once the new one is whole
    image: PathBuf,
    /// What to put in it; parent directories are made as needed
    #[arg(value_name = "SPEC")]
    specs: Vec<OsString>,
    /// The format, or FORMAT:VARIANT such as xv6:lab or cs1550:b [default: sfs, or the suffix in a name such as mkfs.lard]
    #[arg(short = 't', long = "type", value_name = "FORMAT", value_parser = FormatParser)]
    format: Option<Format>,
    /// Fill it from a directory, a tar, a zip or another image; it may be compressed, a pipe, or '-'
    #[arg(short = 'd', long, value_name = "SOURCE")]
    from: Option<PathBuf>,
    /// Take SOURCE to be an image of this format, in place of detecting it
    #[arg(long, value_name = "FORMAT", requires = "from", value_parser = FormatParser)]
    from_type: Option<Format>,
    /// The image's size, such as 360K, 5MiB or 1g [default: the usual one, or what the content needs]
    #[arg(long, value_parser = parse_size, conflicts_with = "append")]
    size: Option<u64>,
    /// Bytes in a block, for lard [default: 512]
    #[arg(long, value_name = "N", value_parser = parse_small_size, conflicts_with = "append")]
    block_size: Option<u32>,
    /// The number of inodes, for lard, cs518 and xv6 [default: enough for the content]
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
    import: ImportArguments,
    /// Overwrite a file that is neither an image nor all zeros, or a block device
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    writing: WriteOptions,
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
        .map_err(|_| "expected a whole number, as this is a seed; for the image's size, use --size")
}

/// In `truncate -s`, a round number like this is the size. Seeds are small, or random.
fn looks_like_a_size(seed: u64) -> bool {
    seed >= 1000 && (seed.is_multiple_of(512) || seed.is_multiple_of(1000))
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const HAS_NAMESAKE: bool = true;

    fn run(
        mut self,
        Invocation { console, format, arguments, .. }: &Invocation,
    ) -> anyhow::Result<u8> {
        console.set_quiet(self.quiet);
        console.set_verbose(self.verbose);
        if format.is_some() {
            self.take_size_from_mkfs8();
        }
        let format = self.format.or(*format);
        let is_host_file = |text: &OsStr| xv6_mkfs::is_host_file(format, text);
        let texts = || self.specs.iter().map(OsString::as_os_str);
        let parse =
            |text| if is_host_file(text) { xv6_mkfs::spec(text) } else { Spec::parse(text) };
        let (specs, errors): (Vec<_>, Vec<_>) = texts().map(parse).partition(Result::is_ok);
        let host_files = texts().filter(|text| is_host_file(text) && !self.append);
        let format = format.map(|format| xv6_mkfs::variant_for(format, host_files));
        if !errors.is_empty() {
            errors.into_iter().filter_map(Result::err).for_each(|error| console.say(error));
            return Ok(Self::FAILURE_EXIT);
        }
        let specs: Vec<Spec> = specs.into_iter().flatten().collect();
        if let Some(seed) = self.seed.filter(|seed| looks_like_a_size(*seed))
            && self.size.is_none()
            && !arguments.iter().any(|word| word.as_encoded_bytes().starts_with(b"--seed"))
        {
            console.say(format_args!(
                "warning: -s {seed} is a seed that scatters the blocks, and not the image's size, which is --size; to hide this warning, write --seed {seed}"
            ));
        }
        let seed = self.seed.or_else(|| self.randomize.then(rand::random));
        let mut builder = Builder::new()
            .format(format)
            .source_format(self.from_type)
            .size(self.size)
            .block_size(self.block_size)
            .inodes(self.inodes)
            .scatter(seed)
            .force(self.force)
            .follow_symlinks(self.import.dereference)
            .skip_unsupported(self.import.skip_unsupported)
            .owner(self.import.owner)
            .fixed_time(source_date_epoch()?)
            .check(!self.writing.no_check)
            .sync(!self.writing.no_sync)
            .observer(console);
        builder = self.from.iter().fold(builder, Builder::source);
        builder = specs.iter().cloned().fold(builder, Builder::spec);
        if let Some(seed) = seed
            && self.verbose
        {
            console.say(format_args!("seed {seed}"));
        }

        let built =
            if self.append { builder.append(&self.image) } else { builder.create(&self.image) };
        let built =
            built.map_err(|error| if self.verbose { error } else { cli::summarised(error) })?;
        console.end_progress();
        if self.verbose {
            console.say(space_left(built.usage()));
        }
        if !self.quiet {
            self.announce(&specs, built.format())?;
        }
        Ok(0)
    }
}

impl Arguments {
    /// mkfs(8) passes a size, in blocks of 1 KiB, after the device.
    fn take_size_from_mkfs8(&mut self) {
        if let Some(blocks) = self.specs.last().and_then(|last| last.to_str()?.parse::<u32>().ok())
        {
            self.size = self.size.or(Some(u64::from(blocks) << 10));
            self.specs.pop();
        }
    }

    /// In the words of the original SFS mkfs, which graders' scripts may expect.
    fn announce(&self, specs: &[Spec], format: Format) -> std::io::Result<()> {
        let mut out = cli::stdout();
        let action = if self.append { "Appending to existing" } else { "Creating fresh" };
        writeln!(out, "{action} {} filesystem", format.name().to_uppercase())?;
        for spec in specs.iter().filter(|spec| !spec.is_directory()) {
            let path = escape(spec.path());
            match spec.host_path() {
                Some(host) => {
                    writeln!(out, "Creating file '{path}' from host file '{}'", escape(host))?
                }
                None => writeln!(out, "Creating empty file '{path}'")?,
            }
        }
        out.flush()
    }
}

fn space_left(usage: Usage) -> String {
    let bytes = byte_size(usage.free_bytes().unwrap_or(0));
    let blocks = format!(
        "space left: {bytes}, in {} of {} blocks",
        usage.free_blocks().unwrap_or(0),
        usage.blocks()
    );
    match usage.free_inodes().zip(usage.inodes()) {
        Some((free, all)) => format!("{blocks}; {free} of {all} inodes are free"),
        None => blocks,
    }
}
