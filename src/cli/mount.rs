//! `mount`.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::console::Console;
use super::shared::{Typed, Writing, note_system_use};
use super::{Invocation, Program, Usage, daemon, namesake_note};
use crate::check;
use crate::device::{Access, deter_writers};
use crate::error::{Error, ErrorKind, Result};
use crate::image::{OpenOptions, Opened, is_only_readable, open_volume};
use crate::mount::{self, Behaviour, Options};
use crate::transfer::{Observer, open_for_writing};
use crate::volume::Volume;

const AFTER_HELP: &str = "\
It returns once the mount is usable. Every change is in the image file when its call returns, so
fsck and cpout can read the image while it is mounted.

End it with 'fusermount3 -u MOUNTPOINT', with umount, or with INT or TERM.";

/// Mount a teaching filesystem image over FUSE
#[derive(Parser, Debug)]
#[command(name = "mount", after_help = AFTER_HELP, allow_missing_positional = true, override_usage = "mount [OPTIONS] <IMAGE> <MOUNTPOINT>")]
pub(super) struct Arguments {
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
    #[command(flatten)]
    typed: Typed,
    #[command(flatten)]
    writing: Writing,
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

impl Program for Arguments {
    const HAS_NAMESAKE: bool = true;

    fn run(mut self, Invocation { console, format }: &Invocation) -> anyhow::Result<u8> {
        let image = self.image.take().or(self.img.take()).unwrap_or_default();
        self.typed.format = self.typed.format.or(*format);
        let note = |error: crate::Error| {
            if format.is_none() { error.and(namesake_note("mount")) } else { error }
        };
        let mut options = Options::parse(self.options.iter().map(String::as_str), self.sloppy)
            .map_err(|error| Usage(note(error).to_string()))?;
        options.read_only = if self.read_only { Some(true) } else { options.read_only };
        if self.namespace.is_some() {
            return Err(Usage(
                "-N is not supported; enter the namespace first, with nsenter --mount".into(),
            )
            .into());
        }
        // mount(8) puts its flags after both paths, and means by -f "fake" and by -v no log.
        let is_helper = format.is_some()
            && std::env::args_os()
                .skip(1)
                .take(2)
                .all(|word| !word.as_encoded_bytes().starts_with(b"-"));
        let verbose = self.verbose && (!is_helper || self.background);
        let in_foreground = !is_helper && (self.foreground || verbose && !self.background);
        if is_helper && self.foreground {
            self.open(&image, Some(true), console)?;
            console.say("not mounted: after the paths, -f means 'fake', as in mount(8); put it first for the foreground");
            return Ok(0);
        }
        if options.remount {
            mount::remount(&self.mountpoint, &options)?;
            return Ok(0);
        }
        if options.no_fail
            && image != Path::new("-")
            && image.try_exists().is_ok_and(|exists| !exists)
        {
            let message = "not mounted: there is no such image, and nofail is set";
            console.warn(&Error::new(ErrorKind::NotFound, message).at_host(&image));
            return Ok(0);
        }
        mount::check_device()?;
        if !in_foreground && !daemon::is_background_copy() {
            return Ok(daemon::start()?);
        }

        let volume = self
            .open(&image, options.read_only, console)
            .map_err(|error| note_system_use(error, &console.program, &image))?;

        let log: fn(&str) = |line| drop(writeln!(std::io::stderr(), "{line}"));
        let behaviour =
            Behaviour { log: verbose.then_some(log), sync_at_exit: !self.writing.no_sync };
        let mounted = mount::mount(volume, &image, &self.mountpoint, options, behaviour)?;
        if !in_foreground {
            daemon::report_ready(verbose)?;
        }
        mounted.serve()?;
        Ok(0)
    }
}

impl Arguments {
    /// Like mount(8), falls back to read-only for an image that cannot be written, unless told rw.
    fn open(&self, image: &Path, read_only: Option<bool>, console: &Console) -> Result<Volume> {
        use rustix::io::Errno;
        if read_only != Some(true) {
            let options =
                OpenOptions { access: Access::Mount, ..self.writing.options(self.typed.format) };
            match open_for_writing(image, options, console) {
                Ok(volume) => return Ok(volume),
                Err(error)
                    if read_only.is_none()
                        && matches!(error.errno(), Errno::ROFS | Errno::ACCESS | Errno::PERM) =>
                {
                    let volume = self.open_for_reading(image, console)?;
                    console.warn(&error.reworded(
                        "the image cannot be written, so it is mounted read-only".into(),
                    ));
                    return Ok(volume);
                }
                Err(error)
                    if error.kind() == ErrorKind::Damaged
                        && open_volume(image, self.typed.reading()).is_ok() =>
                {
                    return Err(error.and("to read it as it is, mount with -o ro"));
                }
                Err(error) if is_only_readable(image) => {
                    return Err(error.and("to read it as it is, mount with -o ro"));
                }
                Err(error) => return Err(error),
            }
        }
        self.open_for_reading(image, console)
    }

    fn open_for_reading(&self, image: &Path, console: &Console) -> Result<Volume> {
        let Opened { mut volume, warnings, .. } = open_volume(image, self.typed.reading())?;
        warnings.iter().for_each(|warning| console.warn(warning));
        volume.store.device().as_file().into_iter().for_each(deter_writers);
        let survey =
            check::survey_for_reading(&mut volume).map_err(|error| error.at_host(image))?;
        survey.caveats(&volume).for_each(|caveat| console.warn(&caveat.at_host(image)));
        // No call can fail for these, as no path leads to them.
        survey.unlistable().take(100).for_each(|finding| console.say(finding));
        Ok(volume)
    }
}
