//! The FUSE calls, each translated to the volume and back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::served::{Served, kernel_type};
use crate::clock;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::FileType;
use crate::text::{Name, is_dot};
use crate::volume::{Changes, NewNode, NodeId};

/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(3600);
/// Node ids are never reused.
const GENERATION: Generation = Generation(0);

/// As a lookup's answer, this has the kernel remember that the name does not exist.
const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: fuser::FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

type Outcome<T> = std::result::Result<T, Errno>;

pub(super) struct Calls {
    served: Arc<Mutex<Served>>,
    log: Option<fn(&str)>,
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

fn send_entry(reply: ReplyEntry, outcome: Outcome<FileAttr>) {
    match outcome {
        Ok(attributes) => reply.entry(&TTL, &attributes, GENERATION),
        Err(errno) => reply.error(errno),
    }
}

fn send_attributes(reply: ReplyAttr, outcome: Outcome<FileAttr>) {
    match outcome {
        Ok(attributes) => reply.attr(&TTL, &attributes),
        Err(errno) => reply.error(errno),
    }
}

/// For the replies that have an `ok`.
macro_rules! send_ok {
    ($reply:expr, $outcome:expr) => {
        match $outcome {
            Ok(()) => $reply.ok(),
            Err(errno) => $reply.error(errno),
        }
    };
}

impl Calls {
    pub fn new(served: Arc<Mutex<Served>>, log: Option<fn(&str)>) -> Self {
        Self { served, log }
    }

    fn run<T>(
        &self,
        call: fmt::Arguments,
        work: impl FnOnce(&mut Served) -> Result<T>,
    ) -> Outcome<T> {
        let outcome = self
            .served
            .lock()
            .map_err(|_| ErrorKind::Io.into())
            .and_then(|mut served| work(&mut served));
        if let Some(log) = self.log {
            log(&format!(
                "{call}: {}",
                outcome.as_ref().map_or_else(Error::to_string, |_| "ok".into())
            ));
        }
        outcome.map_err(|error| Errno::from_i32(error.errno().raw_os_error()))
    }
}

impl Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_CACHE_SYMLINKS;
        // A listing with attributes has no way to hold an entry that has none.
        let is_sound = |served: &Served| {
            served.volume.verdicts.as_ref().is_none_or(|verdicts| verdicts.rejected.is_empty())
        };
        if self.served.lock().is_ok_and(|served| is_sound(&served)) {
            wanted |= InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        }
        // These only tune, so a kernel that declines them is fine.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_time_granularity(Duration::from_secs(1));
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.run(format_args!("lookup {}", At(parent, name)), |served| {
            served.volume.lookup(node(parent), name.as_bytes()).and_then(|id| served.entry(id))
        });
        send_entry(
            reply,
            found.or_else(|errno| if errno == Errno::ENOENT { Ok(ABSENT) } else { Err(errno) }),
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        let _ = self.run(format_args!("forget #{}", ino.0), |served| {
            served.volume.forget(node(ino), times);
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        send_attributes(
            reply,
            self.run(format_args!("getattr #{}", ino.0), |served| served.attributes(node(ino))),
        );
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
        let seconds = |time| {
            if let TimeOrNow::SpecificTime(time) = time {
                clock::seconds(time)
            } else {
                clock::now()
            }
        };
        let changes = Changes {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            atime: atime.map(seconds),
            mtime: mtime.map(seconds),
        };
        let outcome =
            self.run(format_args!("setattr #{} size {size:?} {changes:?}", ino.0), |served| {
                served.change(|volume| {
                    size.map_or(Ok(()), |size| volume.truncate(node(ino), size))?;
                    volume.set_attributes(node(ino), changes)
                })?;
                served.attributes(node(ino))
            });
        send_attributes(reply, outcome);
    }

    /// Only asked where the kernel does not check modes itself, so only execution can be refused.
    fn access(&self, _: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let outcome =
            self.run(format_args!("access #{}", ino.0), |served| served.attributes(node(ino)));
        let refused = |attributes: &FileAttr| {
            mask.contains(AccessFlags::X_OK)
                && attributes.kind == fuser::FileType::RegularFile
                && attributes.perm & 0o111 == 0
        };
        send_ok!(
            reply,
            outcome.and_then(|attributes| if refused(&attributes) {
                Err(Errno::EACCES)
            } else {
                Ok(())
            })
        );
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self
            .run(format_args!("readlink #{}", ino.0), |served| served.volume.read_link(node(ino)))
        {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let outcome = self.run(format_args!("mknod {}", At(parent, name)), |served| {
            if FileType::of_posix_mode(mode) != Some(FileType::File) {
                fail!(NotPermitted, "no format stores a device node, a FIFO or a socket");
            }
            served.create(node(parent), name.as_bytes(), NewNode::File(0), mode, owner)
        });
        send_entry(reply, outcome);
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
        let make = |served: &mut Served| {
            served.create(node(parent), name.as_bytes(), NewNode::Directory, mode, owner)
        };
        send_entry(reply, self.run(format_args!("mkdir {}", At(parent, name)), make));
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
        let make =
            |served: &mut Served| served.create(node(parent), name.as_bytes(), new, 0o777, owner);
        send_entry(reply, self.run(format_args!("symlink {}", At(parent, name)), make));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let outcome = self.run(format_args!("create {}", At(parent, name)), |served| {
            let attributes =
                served.create(node(parent), name.as_bytes(), NewNode::File(0), mode, owner)?;
            Ok((attributes, served.open(node(attributes.ino), OpenFlags(flags))?))
        });
        match outcome {
            Ok((attributes, flags)) => {
                reply.created(&TTL, &attributes, GENERATION, FileHandle(0), flags)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let outcome = self.run(format_args!("link #{} as {}", ino.0, At(parent, name)), |served| {
            served.change(|volume| volume.link(node(ino), node(parent), name.as_bytes(), false))?;
            served.entry(node(ino))
        });
        send_entry(reply, outcome);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let unlink = |served: &mut Served| {
            served.change(|volume| volume.unlink(node(parent), name.as_bytes()))
        };
        send_ok!(reply, self.run(format_args!("unlink {}", At(parent, name)), unlink));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let rmdir = |served: &mut Served| {
            served.change(|volume| volume.rmdir(node(parent), name.as_bytes()))
        };
        send_ok!(reply, self.run(format_args!("rmdir {}", At(parent, name)), rmdir));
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
        let outcome = self.run(
            format_args!("rename {} to {}", At(parent, name), At(new_parent, new_name)),
            |served| {
                if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
                    fail!(InvalidInput, "of the rename flags only NOREPLACE is supported");
                }
                let (from, to) =
                    ((node(parent), name.as_bytes()), (node(new_parent), new_name.as_bytes()));
                served.change(|volume| volume.rename(from, to, flags.is_empty()))
            },
        );
        send_ok!(reply, outcome);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.run(format_args!("open #{}", ino.0), |served| served.open(node(ino), flags)) {
            Ok(flags) => reply.opened(FileHandle(0), flags),
            Err(errno) => reply.error(errno),
        }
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
        let mut reply = Some(reply);
        let outcome = self.run(
            format_args!("read #{} {size} bytes at {offset}", ino.0),
            |Served { volume, buffer, .. }| {
                buffer.resize(buffer.len().max(size as usize), 0);
                let len = volume.read(node(ino), offset, &mut buffer[..size as usize])?;
                reply.take().into_iter().for_each(|reply| reply.data(&buffer[..len]));
                Ok(())
            },
        );
        if let (Err(errno), Some(reply)) = (outcome, reply) {
            reply.error(errno);
        }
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
        let write = |served: &mut Served| {
            served.write(
                node(ino),
                offset,
                data,
                flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            )
        };
        match self.run(format_args!("write #{} {} bytes at {offset}", ino.0, data.len()), write) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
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
        if mode != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let outcome =
            self.run(format_args!("fallocate #{} {length} bytes at {offset}", ino.0), |served| {
                let size = served.volume.record(node(ino))?.size.max(offset.saturating_add(length));
                served.change(|volume| volume.truncate(node(ino), size))
            });
        send_ok!(reply, outcome);
    }

    /// Each write was committed before its reply, so nothing is left to do.
    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        send_ok!(reply, self.run(format_args!("flush #{}", ino.0), |_| Ok(())));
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
        let outcome = self.run(format_args!("release #{}", ino.0), |served| {
            served.volume.close(node(ino));
            Ok(())
        });
        send_ok!(reply, outcome);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        send_ok!(reply, self.run(format_args!("fsync #{}", ino.0), |served| served.volume.sync()));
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
        match self.run(format_args!("opendir #{}", ino.0), |served| Ok(served.open_directory())) {
            Ok(handle) => reply.opened(FileHandle(handle), FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let outcome = self.run(format_args!("readdir #{} at {offset}", ino.0), |served| {
            served.list((node(ino), handle.0), offset, |served, name, id, next| {
                let kind = id
                    .and_then(|id| served.volume.record(id).ok())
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
        send_ok!(reply, outcome);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let outcome = self.run(format_args!("readdirplus #{} at {offset}", ino.0), |served| {
            served.list((node(ino), handle.0), offset, |served, name, id, next| {
                let Some(attributes) = id.and_then(|id| served.attributes(id).ok()) else {
                    return false;
                };
                let is_full = reply.add(
                    attributes.ino,
                    next,
                    OsStr::from_bytes(name),
                    &TTL,
                    &attributes,
                    GENERATION,
                );
                if !is_full && !is_dot(name) {
                    served.volume.hold(node(attributes.ino));
                }
                is_full
            })
        });
        send_ok!(reply, outcome);
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let outcome = self.run(format_args!("releasedir #{}", ino.0), |served| {
            served.close_directory(handle.0);
            Ok(())
        });
        send_ok!(reply, outcome);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let figures = |Served { volume, .. }: &mut Served| {
            Ok((volume.usage()?, volume.geometry().block_size, volume.limits().max_name as u32))
        };
        match self.run(format_args!("statfs"), figures) {
            Ok((usage, block, name)) => {
                reply.statfs(
                    usage.blocks,
                    usage.free_blocks,
                    usage.free_blocks,
                    usage.inodes,
                    usage.free_inodes,
                    block,
                    name,
                    block,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }
}
