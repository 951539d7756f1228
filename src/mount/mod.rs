//! Serving a volume over FUSE. This is the only module that knows fuser.

mod calls;
mod options;
mod replies;
mod served;
mod tuning;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use calls::Calls;
use fuser::{Config, MountOption, Session, SessionACL};
pub(crate) use options::Options;
use rustix::io::Errno;
use served::Served;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::text::escape;
use crate::volume::Volume;

const FUSE_DEVICE: &str = "/dev/fuse";
/// After a signal, how long programs that still have files open are served.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Behaviour {
    /// Receives a line for each call.
    pub log: Option<fn(&str)>,
    pub sync_at_exit: bool,
}

pub(crate) struct Mounted {
    session: Session<Calls>,
    served: Arc<Mutex<Served>>,
    signals: Signals,
    sync_at_exit: bool,
}

fn check_mountpoint(mountpoint: &Path) -> Result<()> {
    let problem = match mountpoint.metadata() {
        Ok(metadata) if metadata.is_dir() => None,
        Ok(_) => Some(Error::new(ErrorKind::NotADirectory, "the mount point is not a directory")),
        Err(error) => Some(match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => Error::new(
                ErrorKind::NotFound,
                "the mount point does not exist; make it with mkdir",
            ),
            Some(Errno::NOTCONN) => Error::new(
                ErrorKind::Busy,
                "a dead mount is in the way; clear it with fusermount3 -u or umount",
            ),
            _ => error.into(),
        }),
    };
    problem.map_or(Ok(()), |error| Err(error.at_host(mountpoint)))
}

/// Fails, with what to do about it, on a machine that cannot mount.
pub(crate) fn check_device() -> Result<()> {
    std::fs::File::options().read(true).write(true).open(FUSE_DEVICE).map(drop).map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::PermissionDenied => "FUSE needs read and write access to it: ask for chmod 666 /dev/fuse, or run as root",
            _ => "FUSE is not available: run modprobe fuse, or start the container with --device /dev/fuse --cap-add SYS_ADMIN",
        };
        Error::from(error).and(advice).and("cpin and cpout work without FUSE").at(FUSE_DEVICE)
    })
}

/// Returns once the kernel has the mount. Calls wait until [`Mounted::serve`].
pub(crate) fn mount(
    volume: Volume,
    image: &Path,
    mountpoint: &Path,
    options: Options,
    behaviour: Behaviour,
) -> Result<Mounted> {
    check_mountpoint(mountpoint)?;
    let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let source = image.canonicalize().at_host(image)?;
    let source = options
        .source_name
        .clone()
        .unwrap_or_else(|| escape(source.as_os_str().as_encoded_bytes()).replace([',', '\\'], "_"));
    let mut config = Config::default();
    config.acl = options.acl;
    config.mount_options = options.passed_on.clone();
    config.mount_options.extend([
        MountOption::FSName(source),
        MountOption::Subtype(volume.format.name().into()),
        MountOption::NoAtime,
    ]);
    config.mount_options.push(if volume.check_writable().is_ok() {
        MountOption::RW
    } else {
        MountOption::RO
    });
    // The kernel's checks cost a round trip after each change to a directory. Where only root can
    // get in they could refuse nothing but execution, which `access` and the kernel cover anyway.
    let only_root = rustix::process::geteuid().is_root() && options.acl != SessionACL::All;
    if options.check_permissions || volume.limits().modes && !only_root {
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    let served = Arc::new(Mutex::new(Served::new(volume, options)));
    let linger = Arc::<tuning::Linger>::default();
    let calls = Calls { served: served.clone(), linger: linger.clone(), log: behaviour.log };
    let session = Session::new(calls, mountpoint, &config).map_err(|error| {
        let advice = match (rustix::process::geteuid().is_root(), config.acl) {
            (true, _) => "in a container, mounting needs --cap-add SYS_ADMIN",
            (false, SessionACL::Owner) => "without root, mounting needs fusermount3 (package fuse3) and a mount point that you own",
            (false, _) => "without root, this needs fusermount3 (package fuse3) and user_allow_other in /etc/fuse.conf",
        };
        Error::new(ErrorKind::Io, format!("cannot mount: {}; {advice}", escape(error.to_string().trim().as_bytes()))).at_host(mountpoint)
    })?;
    linger.watch(session.as_fd().try_clone_to_owned()?);
    tuning::widen_read_ahead(mountpoint);
    Ok(Mounted { session, served, signals, sync_at_exit: behaviour.sync_at_exit })
}

impl Mounted {
    /// Serves until the filesystem is unmounted or a signal asks for that.
    pub fn serve(self) -> Result<()> {
        let Self { mut session, served, mut signals, sync_at_exit } = self;
        let mut unmounter = session.unmount_callable();
        let (sender, ended) = mpsc::channel();
        let on_signal = sender.clone();
        std::thread::spawn(move || sender.send(session.run()));
        std::thread::spawn(move || {
            if signals.forever().next().is_some() {
                let unmounted = unmounter.unmount();
                std::thread::sleep(GRACE);
                let _ = on_signal.send(unmounted);
            }
        });
        let outcome = ended.recv().unwrap_or(Ok(()));
        // Holding the lock means that no call is half done.
        let Ok(mut served) = served.lock() else {
            fail!(Io, "the mount failed; check the image with fsck")
        };
        if sync_at_exit && served.volume.check_writable().is_ok() {
            served.volume.sync()?;
        }
        served.volume.refuse_writes("the mount has ended");
        Ok(outcome?)
    }
}
