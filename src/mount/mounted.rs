//! A volume while it is mounted: it makes each change, keeps the times and open directories, and
//! gives attributes as the kernel wants them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use fuser::{FileAttr, FopenFlags, INodeNo, SessionACL, TimeOrNow};

use super::flags::Flags;
use super::replies::Described;
use super::times::Times;
use crate::clock::seconds;
use crate::error::{ErrorKind, Result};
use crate::format::{Attributes, FileType, Owner};
use crate::text::Name;
use crate::volume::{AttributeChanges, IfTaken, NewNode, NodeId, Volume};

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// For what only a call can change. The kernel then knows to ask again.
const LONG_TTL: Duration = Duration::from_secs(3600);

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

pub(super) struct MountedVolume {
    pub volume: Volume,
    flags: Flags,
    /// Shown where the format stores no owner.
    mounter: Owner,
    times: Times,
    /// The names that each open directory had when its listing began. Positions in such a copy
    /// stay right however the slots move, and a name that has gone since is skipped.
    listings: HashMap<u64, Vec<Name>>,
    last_handle: u64,
    pub buffer: Vec<u8>,
}

pub(super) fn kernel_type(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::File => fuser::FileType::RegularFile,
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        // Every mount is nodev, so the kernel never opens it as one of the host's.
        FileType::Device => fuser::FileType::CharDevice,
    }
}

impl MountedVolume {
    pub fn new(volume: Volume, flags: Flags) -> Self {
        Self {
            volume,
            flags,
            mounter: Owner::of_process(),
            times: Times::new(SystemTime::now()),
            listings: HashMap::default(),
            last_handle: 0,
            buffer: Vec::new(),
        }
    }

    /// A change is in the image file before its reply is sent.
    fn change<T>(&mut self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        self.change_at(SystemTime::now(), work)
    }

    fn change_at<T>(
        &mut self,
        now: SystemTime,
        work: impl FnOnce(&mut Volume) -> Result<T>,
    ) -> Result<T> {
        self.times.start_change(now);
        self.volume.fixed_time = Some(seconds(now));
        let value = self.volume.transact(work)?;
        if self.flags.sync {
            self.volume.sync()?;
        }
        Ok(value)
    }

    fn ttl(&self) -> Duration {
        // The kernel does not know allow_root, and would show its cache to the users that we refuse.
        if self.flags.acl == SessionACL::RootAndOwner { Duration::ZERO } else { LONG_TTL }
    }

    /// As a lookup's answer, this has the kernel remember that the name does not exist.
    pub fn absent(&self) -> Described {
        Described { attributes: ABSENT, attributes_ttl: Duration::ZERO, name_ttl: self.ttl() }
    }

    pub fn describe(&mut self, id: NodeId) -> Result<Described> {
        let record = self.volume.stat(id)?;
        let limits = self.volume.limits();
        let owner = if limits.owners { record.attributes.owner } else { self.mounter };
        let times = self.times.of(id, limits.times.is_some().then_some(record.attributes));
        let bytes_owned = u64::from(self.volume.codec.blocks_for(&record))
            * u64::from(self.volume.geometry().block_size);
        let attributes = FileAttr {
            ino: INodeNo(id.0),
            size: record.size.min(i64::MAX as u64),
            blocks: bytes_owned / 512,
            atime: times.atime,
            mtime: times.mtime,
            ctime: times.ctime,
            crtime: times.ctime,
            kind: kernel_type(record.kind),
            perm: record.attributes.mode,
            nlink: record.links,
            uid: self.flags.uid.unwrap_or(owner.uid),
            gid: self.flags.gid.unwrap_or(owner.gid),
            rdev: rustix::fs::makedev(record.device.major.into(), record.device.minor.into())
                as u32,
            blksize: 4096,
            flags: 0,
        };
        // Such a size changes with calls that the kernel takes to be about other nodes.
        let follows_others = record.is_dir() && self.volume.conventions().subtree_sizes;
        let attributes_ttl = if follows_others { Duration::ZERO } else { self.ttl() };
        Ok(Described { attributes, attributes_ttl, name_ttl: self.ttl() })
    }

    /// Attributes for a reply that the kernel counts, and will later tell us to forget.
    pub fn entry(&mut self, id: NodeId) -> Result<Described> {
        let described = self.describe(id)?;
        self.volume.hold(id);
        Ok(described)
    }

    pub fn create(
        &mut self,
        parent: NodeId,
        name: &[u8],
        new: NewNode,
        mode: u32,
        owner: fuser::Owner,
    ) -> Result<Described> {
        let now = SystemTime::now();
        let mut attributes = Attributes::new(
            (mode & 0o7777) as u16,
            Owner { uid: owner.uid, gid: owner.gid },
            seconds(now),
        );
        let above = self.volume.record(parent)?.attributes;
        if above.mode & SET_GID != 0 {
            attributes.owner.gid = above.owner.gid;
            attributes.mode |= if new.kind() == FileType::Directory { SET_GID } else { 0 };
        }
        let id = self.change_at(now, |volume| volume.create(parent, name, new, attributes))?;
        self.times.note_creation(id);
        self.times.note_modification(parent);
        self.entry(id)
    }

    pub fn link(&mut self, id: NodeId, parent: NodeId, name: &[u8]) -> Result<Described> {
        self.change(|volume| volume.link(id, parent, name, IfTaken::Refuse))?;
        self.note_entry_change(parent, Some(id));
        self.entry(id)
    }

    pub fn unlink(&mut self, parent: NodeId, name: &[u8]) -> Result<()> {
        let id = self.volume.lookup(parent, name).ok();
        self.change(|volume| volume.unlink(parent, name))?;
        self.note_entry_change(parent, id);
        Ok(())
    }

    pub fn rmdir(&mut self, parent: NodeId, name: &[u8]) -> Result<()> {
        self.change(|volume| volume.rmdir(parent, name))?;
        self.note_entry_change(parent, None);
        Ok(())
    }

    pub fn rename(
        &mut self,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
        if_taken: IfTaken,
    ) -> Result<()> {
        let [moved, replaced] =
            [from, to].map(|(parent, name)| self.volume.lookup(parent, name).ok());
        self.change(|volume| volume.rename(from, to, if_taken))?;
        self.note_entry_change(from.0, moved);
        self.note_entry_change(to.0, replaced);
        Ok(())
    }

    fn note_entry_change(&mut self, parent: NodeId, named: Option<NodeId>) {
        self.times.note_modification(parent);
        if let Some(id) = named.filter(|id| self.volume.has_node(*id)) {
            self.times.note_status_change(id);
        }
    }

    /// The times in `changes` are replaced by `atime` and `mtime`.
    pub fn set_attributes(
        &mut self,
        id: NodeId,
        size: Option<u64>,
        changes: AttributeChanges,
        [atime, mtime]: [Option<TimeOrNow>; 2],
    ) -> Result<Described> {
        let now = SystemTime::now();
        let exact = |time| if let TimeOrNow::SpecificTime(time) = time { time } else { now };
        let (atime, mtime) = (atime.map(exact), mtime.map(exact).or(size.map(|_| now)));
        let changes =
            AttributeChanges { atime: atime.map(seconds), mtime: mtime.map(seconds), ..changes };
        self.change_at(now, |volume| {
            size.map_or(Ok(()), |size| volume.truncate(id, size))?;
            volume.set_attributes(id, changes)
        })?;
        self.times.note(id, atime, mtime);
        self.describe(id)
    }

    pub fn grow_to(&mut self, id: NodeId, size: u64) -> Result<()> {
        let size = self.volume.record(id)?.size.max(size);
        self.change(|volume| volume.truncate(id, size))?;
        self.times.note_modification(id);
        Ok(())
    }

    pub fn close(&mut self, id: NodeId) {
        self.volume.close(id);
        self.drop_times_if_gone(id);
    }

    pub fn forget(&mut self, id: NodeId, lookups: u64) {
        self.volume.forget(id, lookups);
        self.drop_times_if_gone(id);
    }

    fn drop_times_if_gone(&mut self, id: NodeId) {
        if !self.volume.has_node(id) {
            self.times.remove(id);
        }
    }

    /// No handle is direct: the protocol does not keep a direct one in step with the page cache.
    pub fn open(&mut self, id: NodeId) -> Result<FopenFlags> {
        self.volume.open_node(id)?;
        Ok(FopenFlags::FOPEN_KEEP_CACHE)
    }

    pub fn write(
        &mut self,
        id: NodeId,
        offset: u64,
        data: &[u8],
        drop_special_bits: bool,
    ) -> Result<()> {
        self.change(|volume| {
            volume.write(id, offset, data)?;
            let mode = if drop_special_bits { volume.record(id)?.attributes.mode } else { 0 };
            let dropped =
                mode & if mode & GROUP_EXECUTE != 0 { SET_UID | SET_GID } else { SET_UID };
            if dropped != 0 {
                volume.set_attributes(
                    id,
                    AttributeChanges { mode: Some(mode & !dropped), ..AttributeChanges::default() },
                )?;
            }
            Ok(())
        })?;
        self.times.note_modification(id);
        Ok(())
    }

    pub fn open_directory(&mut self) -> u64 {
        self.last_handle += 1;
        self.last_handle
    }

    pub fn close_directory(&mut self, handle: u64) {
        self.listings.remove(&handle);
    }

    /// Offers entries from `offset` on until `add(name, node, next offset)` says that it is full.
    /// A damaged entry is listed too, without a node, so that using it gives an error by name.
    pub fn list(
        &mut self,
        (directory, handle): (NodeId, u64),
        offset: u64,
        mut add: impl FnMut(&mut Self, &[u8], Option<NodeId>, u64) -> bool,
    ) -> Result<()> {
        let kept = self.listings.remove(&handle);
        let names = if offset > 0
            && let Some(names) = kept
        {
            names
        } else {
            [Name::new(b"."), Name::new(b"..")]
                .into_iter()
                .chain(self.volume.names(directory)?)
                .collect()
        };
        for (position, name) in names.iter().enumerate().skip(offset as usize) {
            let node = match position {
                0 => Ok(directory),
                1 => self.volume.parent(directory),
                _ => self.volume.lookup(directory, name),
            };
            let is_gone = node.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if !is_gone && add(self, name, node.ok(), position as u64 + 1) {
                break;
            }
        }
        self.listings.insert(handle, names);
        Ok(())
    }
}
