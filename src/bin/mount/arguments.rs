//! The arguments of `mount`, in its own form and in that of a helper of mount(8).

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};

use chalkfs::cli::options::{TypeOption, WriteOptions};
use chalkfs::cli::{self, Console, Invocation, Manual, Program, UsageError};
use chalkfs::escape;
use chalkfs::inspect::Inspector;
use chalkfs::mount::{self, Options};
use clap::Parser;

use super::{daemon, signals};

const MANUAL: Manual = Manual {
    description: "\
It returns once the mount is usable. Every change is in the image file when its call returns, so fsck and cpout can read the image while it is mounted.

End it with 'fusermount3 -u MOUNTPOINT', with umount, or with INT or TERM.

The system's mount runs this program as mount.FORMAT in /sbin, and for a remount as mount.fuse.FORMAT. The exit code is then 32 for a failure, and 1 for wrong usage.",
    exit_codes: Manual::USUAL_EXIT_CODES,
    examples: &["chalkfs mount img mnt", "chalkfs mount -o ro damaged.img mnt"],
};

/// Mount a teaching filesystem image over FUSE
#[derive(Parser, Debug)]
#[command(name = "mount", allow_missing_positional = true)]
pub struct Arguments {
    /// The image to mount. With -o ro it may be compressed, a pipe, or '-' for standard input
    #[arg(required_unless_present = "img", conflicts_with = "img")]
    image: Option<PathBuf>,
    /// The directory to mount it on
    mountpoint: PathBuf,
    /// The image, as the SFS course's drivers take it
    #[arg(short, long, value_name = "IMAGE")]
    img: Option<PathBuf>,
    /// ro, rw, allow_other, allow_root, uid=N, gid=N, sync, noexec, suid, nosymfollow, auto_unmount, nofail, remount, fsname=NAME
    #[arg(short, long, value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
    /// The same as -o ro, which a damaged image needs
    #[arg(short, long)]
    read_only: bool,
    /// Stay in the foreground
    #[arg(short, long, overrides_with = "background")]
    foreground: bool,
    /// Go into the background, even with -v
    #[arg(short, long)]
    background: bool,
    /// Log each call on standard error, and stay in the foreground unless -b is given
    #[arg(short, long)]
    verbose: bool,
    /// As in the other programs. There is no progress to hide
    #[arg(short = 'q', long = "quiet", hide = true)]
    _quiet: bool,
    #[command(flatten)]
    typed: TypeOption,
    #[command(flatten)]
    writing: WriteOptions,
    /// From mount(8): ignore unknown options
    #[arg(short, hide = true)]
    sloppy: bool,
    /// From mount(8): there is no mtab to leave alone
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    /// From mount(8): the mount namespace to use
    #[arg(short = 'N', hide = true)]
    namespace: Option<PathBuf>,
}

/// What mount(8) defines for wrong usage and for a failure.
const MOUNT8_EXIT_CODES: [u8; 2] = [1, 32];

/// mount(8) calls `mount.FORMAT`, and puts its flags after both paths.
fn is_helper(Invocation { format, arguments, .. }: &Invocation) -> bool {
    let is_path = |word: &OsString| !word.as_encoded_bytes().starts_with(b"-");
    format.is_some() && arguments.iter().take(2).all(is_path)
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const OPERANDS: Option<&str> = Some("<IMAGE> <MOUNTPOINT>");
    const HAS_NAMESAKE: bool = true;

    /// A script may also call `mount.FORMAT` itself, and keeps the usual codes. Only mount(8) looks in sbin.
    fn exit_codes(invocation: &Invocation) -> [u8; 2] {
        let folder = invocation.called.first().and_then(|path| Path::new(path).parent());
        if is_helper(invocation) && folder.is_some_and(|folder| folder.ends_with("sbin")) {
            return MOUNT8_EXIT_CODES;
        }
        [Self::USAGE_EXIT, Self::FAILURE_EXIT]
    }

    fn run(mut self, invocation: &Invocation) -> anyhow::Result<u8> {
        let Invocation { console, format: suffix, .. } = invocation;
        let image = self.image.take().or(self.img.take()).unwrap_or_default();
        self.typed.format = self.typed.format.or(*suffix);
        let is_remount = self.take_option("remount");
        let may_be_missing = self.take_option("nofail");
        let is_helper = is_helper(invocation);
        // mount(8) passes rw unless it is told ro, so there rw is no demand.
        let access = self.options.iter().rfind(|option| ["ro", "rw"].contains(&option.as_str()));
        if is_helper && access.is_some_and(|access| access == "rw") {
            self.take_option("rw");
            self.take_option("ro");
        }
        let mut options = self.to_options(console).map_err(|error| {
            UsageError(cli::with_namesake_note(error, &console.program).to_string())
        })?;
        if self.namespace.is_some() {
            return Err(UsageError(
                "-N is not supported; enter the namespace first, with nsenter --mount".into(),
            )
            .into());
        }
        // mount(8) means by -f "fake", and by -v no log.
        let verbose = self.verbose && (!is_helper || self.background);
        let in_foreground = !is_helper && (self.foreground || verbose && !self.background);

        if is_helper && self.foreground {
            console.warn_of_each(Inspector::open_as(&image, self.typed.format)?.warnings());
            console.say("not mounted: after the paths, -f means 'fake', as in mount(8); put it first for the foreground");
            return Ok(0);
        } else if is_remount {
            options.remount(&self.mountpoint)?;
            return Ok(0);
        } else if may_be_missing
            && image != Path::new("-")
            && image.try_exists().is_ok_and(|exists| !exists)
        {
            let message = "not mounted: there is no such image, and nofail is set";
            console.say(format_args!("warning: {}: {message}", escape(&image)));
            return Ok(0);
        }
        mount::check_available()?;
        if !in_foreground && !daemon::is_background_copy() {
            return Ok(daemon::start()?);
        }

        if verbose {
            options = options.log(|line| drop(writeln!(std::io::stderr(), "{line}")));
        }
        // Opening may wait for a lock or a pipe, and a signal should simply end that.
        let ready = options
            .open(&image)
            .map_err(|error| cli::note_system_use(error, &console.program, &image))?;
        let catcher = signals::SignalCatcher::install()?;
        let mount = ready.mount(&self.mountpoint)?;
        catcher.pass_to(mount.stopper());
        if !in_foreground {
            daemon::report_ready(if verbose {
                daemon::Stderr::Keep
            } else {
                daemon::Stderr::Discard
            })?;
        }
        mount.wait()?;
        Ok(0)
    }
}

impl Arguments {
    /// For the options that are about this command, and not about the mount.
    fn take_option(&mut self, name: &str) -> bool {
        let before = self.options.len();
        self.options.retain(|option| option != name);
        self.options.len() < before
    }

    fn to_options<'a>(&self, console: &'a Console) -> chalkfs::Result<Options<'a>> {
        let options = Options::new()
            .format(self.typed.format)
            .check(!self.writing.no_check)
            .sync(!self.writing.no_sync)
            .observer(console);
        let words = self.options.join(",");
        let options =
            if self.sloppy { options.parse_sloppily(&words)? } else { options.parse(&words)? };
        Ok(if self.read_only { options.read_only(true) } else { options })
    }
}
