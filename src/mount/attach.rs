//! Putting a mount into the host's tree, and taking that same mount out again.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{getegid, geteuid};

use super::calls::Calls;
use super::flags::Flags;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::Format;
use crate::host;
use crate::text::escape;

const FUSE_DEVICE: &str = "/dev/fuse";

/// For `auto_unmount`. A line on its input means an orderly end. Without one we were killed, and
/// the mount is cleared if it is dead. fusermount3 has its own, but that needs `allow_other`.
const CLEANUP_SCRIPT: &str =
    r#"read -r _ || (exec <"$1") || fusermount3 -u -z -- "$1" || exec /bin/umount -l -- "$1""#;

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open(FUSE_DEVICE)
}

/// Fails, with what to do about it, on a machine where this user cannot open the FUSE device.
pub fn check_available() -> Result<()> {
    open_device().map(drop).map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::PermissionDenied => "FUSE needs read and write access to it: ask for chmod 666 /dev/fuse, or run as root",
            _ => "FUSE is not available: run modprobe fuse, or start the container with --device /dev/fuse --cap-add SYS_ADMIN",
        };
        Error::from(error).and(advice).and("cpin and cpout work without FUSE").at(FUSE_DEVICE)
    })
}

/// The path without `.`, `..` or symlinks, so that following it never passes through the mount.
fn resolve(mountpoint: &Path) -> Result<PathBuf> {
    match mountpoint.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(mountpoint.canonicalize()?),
        Ok(_) => fail!(NotADirectory, "the mount point is not a directory"),
        Err(error) => match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => {
                fail!(NotFound, "the mount point does not exist; make it with mkdir")
            }
            Some(Errno::NOTCONN) => {
                fail!(Busy, "a dead mount is in the way; clear it with fusermount3 -u or umount")
            }
            _ => Err(error.into()),
        },
    }
}

/// The device number of what is mounted on top at a resolved path.
fn device_at(point: &Path) -> Option<(u32, u32)> {
    // Asking for no field, and for no fresh one, sends the mount no call.
    let found = statx(CWD, point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some((found.stx_dev_major, found.stx_dev_minor))
}

fn kernel_flags(flags: &Flags, is_writable: bool) -> MountFlags {
    let mut bits = MountFlags::NODEV | MountFlags::NOATIME;
    bits.set(MountFlags::RDONLY, !is_writable);
    bits.set(MountFlags::NOSUID, !flags.suid);
    bits.set(MountFlags::NOEXEC, flags.no_exec);
    bits.set(MountFlags::NOSYMFOLLOW, flags.no_symfollow);
    bits
}

/// Changes the kernel's flags for one of our mounts. Its server goes on as it was.
pub(super) fn remount(mountpoint: &Path, flags: &Flags) -> Result<()> {
    let change = || {
        let point = resolve(mountpoint)?;
        let top = host::fuse_mounts().into_iter().rfind(|mount| mount.point == point);
        let is_ours = |subtype: &[u8]| Format::all().any(|ours| ours.name().as_bytes() == subtype);
        if !top.is_some_and(|mount| is_ours(&mount.subtype)) {
            fail!(InvalidInput, "no image is mounted here, so there is nothing to remount");
        }
        let bits = kernel_flags(flags, flags.read_only != Some(true));
        rustix::mount::mount_remount(&point, bits, "").map_err(|errno| {
            Error::from(io::Error::from(errno))
                .because("cannot remount")
                .and("that needs root and, for ro, no file open for writing")
        })
    };
    change().map_err(|error| error.at_host(mountpoint))
}

pub(super) struct MountRequest<'a> {
    /// What the mount table shows. `umount IMAGE` and `mount -a` look for the image's exact path there.
    pub source: PathBuf,
    pub format: Format,
    pub is_writable: bool,
    pub checks_permissions: bool,
    pub flags: &'a Flags,
}

pub(super) struct Attachment {
    point: PathBuf,
    device: Option<(u32, u32)>,
    /// Set where fusermount3 made the mount.
    helper: Option<SessionUnmounter>,
    cleaner: Option<Child>,
}

impl MountRequest<'_> {
    pub fn attach(&self, calls: Calls, mountpoint: &Path) -> Result<(Session<Calls>, Attachment)> {
        let point = resolve(mountpoint)?;
        // It starts first, as finding a program may mean looking beneath the mount point.
        let cleaner = self.flags.auto_unmount.then(|| start_cleaner(&point)).transpose()?;
        let mut attachment = Attachment { point, device: None, helper: None, cleaner };
        let session = match self.mount_directly(&attachment.point) {
            Ok(device) => {
                attachment.device = device_at(&attachment.point);
                Session::from_fd(calls, device.into(), self.flags.acl, Config::default())
            }
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {
                Session::new(calls, &attachment.point, &self.helper_config()).map(|mut session| {
                    attachment.device = device_at(&attachment.point);
                    attachment.helper = Some(session.unmount_callable());
                    session
                })
            }
            Err(error) => Err(error),
        };
        Ok((session.map_err(|error| self.explain(&error))?, attachment))
    }

    /// fuser would do this too, but without the subtype and without every flag.
    fn mount_directly(&self, point: &Path) -> io::Result<File> {
        let device = open_device()?;
        let mut data = format!(
            "fd={},rootmode=40000,user_id={},group_id={}",
            device.as_raw_fd(),
            geteuid().as_raw(),
            getegid().as_raw()
        );
        if self.checks_permissions {
            data.push_str(",default_permissions");
        }
        if self.flags.acl != SessionACL::Owner {
            data.push_str(",allow_other");
        }
        let kind = format!("fuse.{}", self.format);
        let bits = kernel_flags(self.flags, self.is_writable);
        rustix::mount::mount(&self.source, point, kind, bits, CString::new(data)?.as_c_str())?;
        Ok(device)
    }

    fn helper_config(&self) -> Config {
        let options = [
            (true, MountOption::FSName(self.source.to_string_lossy().into())),
            (true, MountOption::Subtype(self.format.name().into())),
            (true, MountOption::NoAtime),
            (!self.is_writable, MountOption::RO),
            (self.checks_permissions, MountOption::DefaultPermissions),
            (self.flags.suid, MountOption::Suid),
            (self.flags.no_exec, MountOption::NoExec),
            (self.flags.no_symfollow, MountOption::CUSTOM("nosymfollow".into())),
        ];
        let mut config = Config::default();
        config.acl = self.flags.acl;
        config.mount_options =
            options.into_iter().filter(|(wanted, _)| *wanted).map(|(_, option)| option).collect();
        config
    }

    fn explain(&self, error: &io::Error) -> Error {
        let advice = if geteuid().is_root() {
            "in a container, mounting needs --cap-add SYS_ADMIN"
        } else if self.flags.acl == SessionACL::Owner {
            "without root, mounting needs fusermount3 (package fuse3) and a mount point that you own"
        } else {
            "without root, this needs fusermount3 (package fuse3) and user_allow_other in /etc/fuse.conf"
        };
        let cause = error.to_string();
        Error::new(ErrorKind::Io, format!("cannot mount: {}", escape(cause.trim().as_bytes())))
            .and(advice)
    }
}

fn start_cleaner(point: &Path) -> Result<Child> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", CLEANUP_SCRIPT, "auto_unmount"]).arg(point).current_dir("/");
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    // In a group of its own, it survives a signal that is sent to ours.
    let started = command.process_group(0).spawn();
    started.map_err(|error| Error::from(error).because("auto_unmount cannot start /bin/sh"))
}

impl Attachment {
    /// Unmounts lazily, unless the path now leads to another mount than ours.
    pub fn detach(&mut self) -> io::Result<()> {
        let ours = self.device.take();
        if ours.is_none() || device_at(&self.point) != ours {
            return Ok(());
        }
        match &mut self.helper {
            Some(helper) => helper.unmount(),
            None => Ok(rustix::mount::unmount(&self.point, UnmountFlags::DETACH)?),
        }
    }

    /// For a mount that the kernel has ended. Its device number may be another's by now.
    pub fn disown(&mut self) {
        self.device = None;
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let _ = self.detach();
        if let Some(mut cleaner) = self.cleaner.take() {
            let _ = cleaner.stdin.take().map(|mut input| input.write_all(b"\n"));
            let _ = cleaner.wait();
        }
    }
}
