//! `Mount`: starts the thread that serves a mount, waits for it, and unmounts.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{fmt, io};

use fuser::SessionACL;

use super::attach::{Attachment, MountRequest};
use super::busy_poll::BusyPoll;
use super::calls::{Calls, Log};
use super::flags::Flags;
use super::mounted::MountedVolume;
use crate::error::{Result, fail};
use crate::volume::Volume;

/// After a request to stop, how long programs that still have files open are served.
const GRACE: Duration = Duration::from_secs(1);

enum Event {
    Ended(io::Result<()>),
    StopRequested,
}

/// A mounted image, which a thread is serving. Dropping it unmounts.
pub struct Mount {
    /// None once the mount has ended.
    attachment: Option<Attachment>,
    mounted: Arc<Mutex<MountedVolume>>,
    events: mpsc::Receiver<Event>,
    stopper: Stopper,
    sync_at_end: bool,
}

/// Ends a [`Mount::wait`] from another thread, such as one that handles signals.
#[derive(Clone, Debug)]
pub struct Stopper(mpsc::Sender<Event>);

impl Stopper {
    /// Has [`Mount::wait`] unmount and return.
    pub fn stop(&self) {
        let _ = self.0.send(Event::StopRequested);
    }
}

/// The kernel's checks cost a round trip after each change to a directory, so they are left out
/// where the kernel admits one user only, and they could refuse that user nothing but execution.
fn needs_permission_checks(volume: &Volume, flags: &Flags) -> bool {
    let may_do_anything = rustix::process::geteuid().is_root() || !volume.limits().modes;
    flags.check_permissions || flags.acl != SessionACL::Owner || !may_do_anything
}

/// An image that is open and locked for a mount, from [`Options::open`](super::Options::open).
pub struct Prepared {
    pub(super) volume: Volume,
    pub(super) image: PathBuf,
    pub(super) flags: Flags,
    pub(super) log: Option<Log>,
    pub(super) sync_at_end: bool,
}

impl fmt::Debug for Prepared {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Prepared").field("image", &self.image).finish_non_exhaustive()
    }
}

impl Prepared {
    /// Mounts it, and returns once the mount is usable.
    pub fn mount(self, mountpoint: impl AsRef<Path>) -> Result<Mount> {
        Mount::start(self, mountpoint.as_ref())
    }
}

impl Mount {
    fn start(prepared: Prepared, mountpoint: &Path) -> Result<Self> {
        let Prepared { volume, image, ref flags, log, sync_at_end } = prepared;
        // Later the mount may cover that directory, and would wait for its own answer.
        volume.store.removed_contents.locate_scratch();
        let request = MountRequest {
            source: match &flags.source_name {
                Some(name) => name.into(),
                None => image.canonicalize().unwrap_or(image),
            },
            format: volume.format,
            is_writable: volume.check_writable().is_ok(),
            checks_permissions: needs_permission_checks(&volume, flags),
            flags,
        };
        let mounted = Arc::new(Mutex::new(MountedVolume::new(volume, flags.clone())));
        let busy_poll = Arc::<BusyPoll>::default();
        let calls = Calls { mounted: mounted.clone(), busy_poll: busy_poll.clone(), log };
        let (session, attachment) =
            request.attach(calls, mountpoint).map_err(|error| error.at_host(mountpoint))?;
        busy_poll.watch(session.as_fd().try_clone_to_owned()?);
        let (sender, events) = mpsc::channel();
        let stopper = Stopper(sender.clone());
        std::thread::Builder::new()
            .spawn(move || drop(sender.send(Event::Ended(session.run()))))?;
        Ok(Self { attachment: Some(attachment), mounted, events, stopper, sync_at_end })
    }

    /// A way to end [`Mount::wait`] from elsewhere.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves until someone unmounts it, or a [`Stopper`] asks for that.
    pub fn wait(mut self) -> Result<()> {
        self.serve_to_the_end()
    }

    /// Unmounts now. Programs that still have files open are served for a second more, and can only
    /// read after that. The image stays locked until they let go.
    pub fn unmount(mut self) -> Result<()> {
        self.stopper.stop();
        self.serve_to_the_end()
    }

    fn serve_to_the_end(&mut self) -> Result<()> {
        let Some(mut attachment) = self.attachment.take() else { return Ok(()) };
        let outcome = match self.events.recv() {
            Ok(Event::Ended(Ok(()))) => {
                attachment.disown();
                Ok(())
            }
            Ok(Event::Ended(failed)) => failed,
            _ => {
                let detached = attachment.detach();
                self.end_within_grace().unwrap_or(detached)
            }
        };
        // Holding the lock means that no call is half done.
        let Ok(mut mounted) = self.mounted.lock() else {
            fail!(Io, "the mount failed; check the image with chalkfs fsck")
        };
        let was_writable = mounted.volume.check_writable().is_ok();
        mounted.volume.refuse_writes("the mount has ended");
        if self.sync_at_end && was_writable {
            mounted.volume.sync()?;
        }
        Ok(outcome?)
    }

    fn end_within_grace(&self) -> Option<io::Result<()>> {
        loop {
            if let Event::Ended(outcome) = self.events.recv_timeout(GRACE).ok()? {
                return Some(outcome);
            }
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.stopper.stop();
        let _ = self.serve_to_the_end();
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Mount").finish_non_exhaustive()
    }
}
