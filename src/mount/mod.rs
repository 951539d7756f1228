//! Serving a volume over FUSE. This is the only module that knows fuser, and it is for Linux.
//!
//! It relies only on what the FUSE protocol promises. `docs/design.md` goes through each shortcut.

mod attach;
mod calls;
mod linger;
mod options;
mod replies;
mod served;
mod signals;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use attach::{Attachment, Request};
pub(crate) use attach::{check_device, remount};
use calls::Calls;
use fuser::{Session, SessionACL};
use linger::Linger;
pub(crate) use options::Options;
use served::Served;
use signal_hook::iterator::Signals;

use crate::device::mount_source;
use crate::error::{Result, fail};
use crate::volume::Volume;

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
    attachment: Attachment,
    served: Arc<Mutex<Served>>,
    signals: Signals,
    sync_at_exit: bool,
}

/// The kernel's checks cost a round trip after each change to a directory, so they are left out
/// where the kernel admits one user only, and they could refuse that user nothing but execution.
fn needs_permission_checks(volume: &Volume, options: &Options) -> bool {
    let may_do_anything = rustix::process::geteuid().is_root() || !volume.limits().modes;
    options.check_permissions || options.acl != SessionACL::Owner || !may_do_anything
}

/// Returns once the kernel has the mount. Calls wait until [`Mounted::serve`].
pub(crate) fn mount(
    volume: Volume,
    image: &Path,
    mountpoint: &Path,
    options: Options,
    behaviour: Behaviour,
) -> Result<Mounted> {
    let signals = signals::that_end_a_mount()?;
    // Later the mount may cover that directory, and would wait for its own answer.
    volume.store.keeper.locate_scratch();
    let request = Request {
        source: match &options.source_name {
            Some(name) => name.clone(),
            None => mount_source(&image.canonicalize().unwrap_or(image.into())),
        },
        format: volume.format,
        is_writable: volume.check_writable().is_ok(),
        checks_permissions: needs_permission_checks(&volume, &options),
        options: &options,
    };
    let served = Arc::new(Mutex::new(Served::new(volume, options.clone())));
    let linger = Arc::<Linger>::default();
    let calls = Calls { served: served.clone(), linger: linger.clone(), log: behaviour.log };
    let (session, attachment) =
        request.attach(calls, mountpoint).map_err(|error| error.at_host(mountpoint))?;
    linger.watch(session.as_fd().try_clone_to_owned()?);
    Ok(Mounted { session, attachment, served, signals, sync_at_exit: behaviour.sync_at_exit })
}

enum Event {
    Ended(std::io::Result<()>),
    Signalled,
}

impl Mounted {
    /// Serves until the filesystem is unmounted or a signal asks for that.
    pub fn serve(self) -> Result<()> {
        let Self { session, mut attachment, served, mut signals, sync_at_exit } = self;
        let (on_end, events) = mpsc::channel();
        let on_signal = on_end.clone();
        std::thread::spawn(move || on_end.send(Event::Ended(session.run())));
        std::thread::spawn(move || {
            signals.forever().next();
            on_signal.send(Event::Signalled)
        });
        let outcome = match events.recv() {
            Ok(Event::Ended(Ok(()))) => {
                attachment.disown();
                Ok(())
            }
            Ok(Event::Ended(failed)) => failed,
            _ => {
                let detached = attachment.detach();
                match events.recv_timeout(GRACE) {
                    Ok(Event::Ended(outcome)) => outcome,
                    _ => detached,
                }
            }
        };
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
