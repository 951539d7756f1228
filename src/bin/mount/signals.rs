//! The signals that end a mount.

use chalkfs::cli::is_heeded;
use chalkfs::mount::Stopper;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Holds a signal back until there is a mount to stop, so that none leaves a dead one.
pub struct SignalCatcher(Signals);

impl SignalCatcher {
    pub fn install() -> std::io::Result<Self> {
        Signals::new([SIGINT, SIGTERM, SIGHUP].into_iter().filter(|signal| is_heeded(*signal)))
            .map(Self)
    }

    pub fn pass_to(mut self, stopper: Stopper) {
        std::thread::spawn(move || {
            self.0.forever().next();
            stopper.stop();
        });
    }
}
