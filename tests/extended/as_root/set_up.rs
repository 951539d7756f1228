//! The folder that each test starts in, and the other user.

use crate::shell::{Shell, skip_without_fuse};

/// Goes before a command, to run it as a user who is also in group 50.
pub const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --groups 50";

/// A shell with the file `text` and the empty folder `mnt`.
pub fn shell() -> Shell {
    assert!(rustix::process::geteuid().is_root(), "run it as root");
    assert!(!skip_without_fuse(), "FUSE is missing");
    let sh = Shell::new();
    sh.ok("mkdir mnt; seq 2000 >text");
    sh
}

/// The same, and open to [`NOBODY`].
pub fn open_shell() -> Shell {
    let sh = shell();
    sh.ok("chmod 755 .");
    // Or else a refusal would prove nothing.
    assert_eq!(sh.ok(&format!("{NOBODY} cat text")), sh.read("text"));
    sh
}
