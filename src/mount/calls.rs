//! The FUSE calls, each translated to the volume and back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;
use std::{fmt, io};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite,
    Request, TimeOrNow, WriteFlags,
};

use super::busy_poll::BusyPoll;
use super::mounted::{MountedVolume, kernel_type};
use super::replies::{FuseReply, GENERATION};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{DeviceNumber, FileType};
use crate::text::{Name, is_dot};
use crate::volume::{AttributeChanges, IfTaken, NewNode, NodeId};

/// Receives a line for each call.
pub(super) type Log = Arc<dyn Fn(&str) + Send + Sync>;

pub(super) struct Calls {
    pub mounted: Arc<Mutex<MountedVolume>>,
    pub busy_poll: Arc<BusyPoll>,
    pub log: Option<Log>,
}

/// A directory and a name in it, for the log.
struct At<'a>(INodeNo, &'a OsStr);

impl fmt::Display for At<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "#{} {:?}", self.0.0, Name::new(self.1.as_bytes()))
    }
}

fn node(ino: INodeNo) -> NodeId {
    NodeId(ino.0)
}

fn host_error(errno: rustix::io::Errno) -> Error {
    io::Error::from(errno).into()
}

impl Calls {
    fn serve<R: FuseReply>(
        &self,
        call: fmt::Arguments,
        mut reply: R,
        work: impl for<'a> FnOnce(&'a mut MountedVolume, &mut R) -> Result<R::Value<'a>>,
    ) {
        // A reply that is dropped answers EIO.
        let Ok(mut mounted) = self.mounted.lock() else { return };
        let outcome = work(&mut mounted, &mut reply);
        if let Some(log) = &self.log {
            log(&format!(
                "{call}: {}",
                outcome.as_ref().map_or_else(Error::to_string, |_| "ok".into())
            ));
        }
        reply.send(outcome.map_err(|error| Errno::from_i32(error.errno().raw_os_error())));
        drop(mounted);
        self.busy_poll.wait_for_next_call();
    }
}

impl Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_CACHE_SYMLINKS;
        // A listing with attributes has no way to hold an entry that has none.
        let is_sound = |mounted: &MountedVolume| {
            mounted
                .volume
                .read_rules
                .as_ref()
                .is_none_or(|read_rules| read_rules.rejected.is_empty())
        };
        if self.mounted.lock().is_ok_and(|mounted| is_sound(&mounted)) {
            wanted |= InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        }
        // These are only for speed, so a kernel that declines them is fine.
        let _ = config.add_capabilities(wanted & config.capabilities());
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(format_args!("lookup {}", At(parent, name)), reply, |mounted, _| {
            match mounted.volume.lookup(node(parent), name.as_bytes()) {
                // With a log, every miss should show as one.
                Err(error) if error.kind() == ErrorKind::NotFound && self.log.is_none() => {
                    Ok(mounted.absent())
                }
                found => mounted.entry(found?),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        if let Some(log) = &self.log {
            log(&format!("forget #{}", ino.0));
        }
        if let Ok(mut mounted) = self.mounted.lock() {
            mounted.forget(node(ino), times);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(format_args!("getattr #{}", ino.0), reply, |mounted, _| {
            mounted.describe(node(ino))
        });
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changes = AttributeChanges {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            ..AttributeChanges::default()
        };
        self.serve(
            format_args!(
                "setattr #{} size {size:?} mode {mode:?} uid {uid:?} gid {gid:?} atime {atime:?} mtime {mtime:?}",
                ino.0
            ),
            reply,
            |mounted, _| mounted.set_attributes(node(ino), size, changes, [atime, mtime]),
        );
    }

    /// Only asked where the kernel does not check modes itself, so only execution can be refused.
    fn access(&self, _: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.serve(format_args!("access #{}", ino.0), reply, |mounted, _| {
            let record = mounted.volume.stat(node(ino))?;
            let refused = mask.contains(AccessFlags::X_OK)
                && !record.is_dir()
                && record.attributes.mode & 0o111 == 0;
            if refused { Err(host_error(rustix::io::Errno::ACCESS)) } else { Ok(()) }
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(format_args!("readlink #{}", ino.0), reply, |mounted, _| {
            mounted.buffer = mounted.volume.read_link(node(ino))?;
            Ok(&mounted.buffer)
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(format_args!("mknod {}", At(parent, name)), reply, |mounted, _| {
            let is_device = mode & !0o7777 == FileType::Device.posix_bits();
            let new = if is_device && let Some(number) = DeviceNumber::of_host(device.into()) {
                NewNode::Device(number)
            } else if FileType::of_posix_mode(mode) == Some(FileType::File) {
                NewNode::File(0)
            } else {
                fail!(NotPermitted, "no format stores a block device, a FIFO or a socket")
            };
            mounted.create(node(parent), name.as_bytes(), new, mode, owner)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(format_args!("mkdir {}", At(parent, name)), reply, |mounted, _| {
            mounted.create(node(parent), name.as_bytes(), NewNode::Directory, mode, owner)
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewNode::Symlink(target.as_os_str().as_bytes());
        self.serve(format_args!("symlink {}", At(parent, name)), reply, |mounted, _| {
            mounted.create(node(parent), name.as_bytes(), new, 0o777, owner)
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.serve(format_args!("create {}", At(parent, name)), reply, |mounted, _| {
            let file =
                mounted.create(node(parent), name.as_bytes(), NewNode::File(0), mode, owner)?;
            Ok((file, mounted.open(node(file.attributes.ino))?))
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(format_args!("link #{} as {}", ino.0, At(parent, name)), reply, |mounted, _| {
            mounted.link(node(ino), node(parent), name.as_bytes())
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(format_args!("unlink {}", At(parent, name)), reply, |mounted, _| {
            mounted.unlink(node(parent), name.as_bytes())
        });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(format_args!("rmdir {}", At(parent, name)), reply, |mounted, _| {
            mounted.rmdir(node(parent), name.as_bytes())
        });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve(
            format_args!("rename {} to {}", At(parent, name), At(new_parent, new_name)),
            reply,
            |mounted, _| {
                if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
                    fail!(InvalidInput, "of the rename flags only NOREPLACE is supported");
                }
                let from = (node(parent), name.as_bytes());
                let to = (node(new_parent), new_name.as_bytes());
                let if_taken = if flags.is_empty() { IfTaken::Replace } else { IfTaken::Refuse };
                mounted.rename(from, to, if_taken)
            },
        );
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(format_args!("open #{}", ino.0), reply, |mounted, _| {
            Ok((0, mounted.open(node(ino))?))
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(
            format_args!("read #{} {size} bytes at {offset}", ino.0),
            reply,
            |MountedVolume { volume, buffer, .. }, _| {
                buffer.resize(buffer.len().max(size as usize), 0);
                let len = volume.read(node(ino), offset, &mut buffer[..size as usize])?;
                Ok(&buffer[..len])
            },
        );
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(
            format_args!("write #{} {} bytes at {offset}", ino.0, data.len()),
            reply,
            |mounted, _| {
                mounted.write(
                    node(ino),
                    offset,
                    data,
                    flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
                )?;
                Ok(data.len())
            },
        );
    }

    /// No format has holes, so allocating is the same as growing.
    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.serve(
            format_args!("fallocate #{} {length} bytes at {offset}", ino.0),
            reply,
            |mounted, _| {
                if mode != 0 {
                    return Err(host_error(rustix::io::Errno::OPNOTSUPP));
                }
                mounted.grow_to(node(ino), offset.saturating_add(length))
            },
        );
    }

    /// Each write was committed before its reply. ENOSYS tells the kernel to stop asking.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(format_args!("release #{}", ino.0), reply, |mounted, _| {
            mounted.close(node(ino));
            Ok(())
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(format_args!("fsync #{}", ino.0), reply, |mounted, _| mounted.volume.sync());
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(format_args!("opendir #{}", ino.0), reply, |mounted, _| {
            Ok((mounted.open_directory(), FopenFlags::empty()))
        });
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.serve(format_args!("readdir #{} at {offset}", ino.0), reply, |mounted, reply| {
            mounted.list((node(ino), handle.0), offset, |mounted, name, id, next| {
                let kind = id
                    .and_then(|id| mounted.volume.record(id).ok())
                    .map_or(FileType::File, |record| record.kind);
                // Programs skip an entry whose number is 0.
                reply.add(
                    INodeNo(id.map_or(u64::MAX, |id| id.0)),
                    next,
                    kernel_type(kind),
                    OsStr::from_bytes(name),
                )
            })
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve(format_args!("readdirplus #{} at {offset}", ino.0), reply, |mounted, reply| {
            mounted.list((node(ino), handle.0), offset, |mounted, name, id, next| {
                let Some(described) = id.and_then(|id| mounted.describe(id).ok()) else {
                    return false;
                };
                let attributes = described.attributes;
                let is_full = reply.add(
                    attributes.ino,
                    next,
                    OsStr::from_bytes(name),
                    &described.ttl(),
                    &attributes,
                    GENERATION,
                );
                if !is_full && !is_dot(name) {
                    mounted.volume.hold(node(attributes.ino));
                }
                is_full
            })
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.serve(format_args!("releasedir #{}", ino.0), reply, |mounted, _| {
            mounted.close_directory(handle.0);
            Ok(())
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(format_args!("statfs"), reply, |MountedVolume { volume, .. }, _| {
            volume.space()?;
            Ok((volume.usage()?, volume.geometry().block_size, volume.limits().max_name as u32))
        });
    }
}
