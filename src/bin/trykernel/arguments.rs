//! The arguments of `trykernel`.

use std::path::PathBuf;
use std::time::Duration;

use chalkfs::Format;
use chalkfs::cli::Manual;
use chalkfs::cli::trial::parse_seconds;
use chalkfs::trial::{Call, KernelTrial};
use clap::Parser;

pub const MANUAL: Manual = Manual {
    description: "\
It builds a copy of TREE with the tree's own Makefile, boots that under qemu, and compares each answer and each image with what a correct kernel gives. It needs only what 'make qemu' needs, and never changes your files.

This is not a sandbox. The Makefile runs with all your rights: build other people's trees in a container or as a user that owns nothing.",
    exit_codes: &[("0", "no bug was found; with --replay, all are fixed"), ("1", "bugs were found; with --replay, some are left"), ("2", "wrong usage"), ("3", "the tree would not build or boot"), ("4", "the host failed"), ("128+N", "signal N ended the run")],
    examples: &["trykernel", "trykernel --replay", "trykernel --symlink make_link --out report xv6-public", "trykernel --make LAB=fs --json xv6-labs"],
};

/// Find the filesystem bugs in an xv6 kernel
#[derive(Parser, Debug)]
#[command(name = "trykernel")]
pub struct Arguments {
    /// The folder in which 'make qemu' boots the kernel [default: the current one]
    pub tree: Option<PathBuf>,
    /// Run only the last run's bugs, with that run's options, and exit with 1 while any is left
    #[arg(long, conflicts_with_all = ["without", "seed", "time", "sequences"])]
    pub replay: bool,
    /// The kernel's layout, such as xv6:x86,direct=11,indirect=1+2, or 'any' to check no image [default: it is worked out]
    #[arg(short = 't', long = "type", value_name = "LAYOUT", value_parser = parse_layout)]
    layout: Option<Layout>,
    /// The call that makes a symlink, or 'none' [default: it is looked for in user.h]
    #[arg(long, value_name = "NAME")]
    symlink: Option<String>,
    /// The call that writes all changes to the disk, or 'none' [default: sync, if user.h has it]
    #[arg(long, value_name = "NAME")]
    sync: Option<String>,
    /// Give make this too, such as TOOLPREFIX=riscv64-elf-. It may be repeated
    #[arg(long, value_name = "NAME=VALUE", action = clap::ArgAction::Append)]
    make: Vec<String>,
    /// Leave these calls out: stat, readdir, read, mkdir, rmdir, create, unlink, truncate, write, link, symlink
    #[arg(long, value_name = "CALL,...", value_delimiter = ',')]
    without: Vec<Call>,
    /// Chooses the random sequences
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Run random sequences for this long; all other cases always finish [default: 20, or until 16 random sequences are done]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    time: Option<Duration>,
    /// Stop after this many random sequences
    #[arg(long, value_name = "N")]
    sequences: Option<u64>,
    /// Report a hang if the kernel neither answers nor writes for this long [default: 3]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// The folder for each bug's script and images, index.html and junit.xml [default: trykernel-report, if there are bugs]
    #[arg(short, long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Print one JSON object in place of the reports
    #[arg(long)]
    pub json: bool,
    /// Show no progress
    #[arg(short, long)]
    pub quiet: bool,
}

/// None for `any`.
#[derive(Clone, Copy, Debug)]
struct Layout(Option<Format>);

fn parse_layout(text: &str) -> Result<Layout, String> {
    if text.eq_ignore_ascii_case("any") {
        return Ok(Layout(None));
    }
    match text.parse::<Format>() {
        Ok(format) if format.name() == "xv6" && format.variant().is_some() => {
            Ok(Layout(Some(format)))
        }
        Err(error) if text.starts_with("xv6:") => Err(error.to_string()),
        _ => Err("expected xv6: and the words of a layout, such as xv6:lab, or 'any'".into()),
    }
}

impl Arguments {
    pub fn tree(&self) -> PathBuf {
        self.tree.clone().unwrap_or(".".into())
    }

    pub fn trial<'a>(&self) -> KernelTrial<'a> {
        let mut trial = KernelTrial::new(self.tree()).seed(self.seed).timeout(self.timeout);
        trial = trial.time(self.time).sequences(self.sequences).without_calls(self.without.clone());
        trial = self.make.iter().fold(trial, KernelTrial::make_argument);
        trial = self.symlink.iter().fold(trial, KernelTrial::symlink_call);
        trial = self.sync.iter().fold(trial, KernelTrial::sync_call);
        match self.layout {
            Some(Layout(Some(format))) => trial.format(format),
            Some(Layout(None)) => trial.any_format(),
            None => trial,
        }
    }
}
