//! The limit for `scripts/bench`: a FUSE daemon that answers from memory and does nothing else.
//!
//! It asks the kernel for the same caching as our mount does. It starts with the files of a host
//! folder, serves only the calls that `workload` makes, and saves nothing.

#[cfg(target_os = "linux")]
mod daemon {
    use std::collections::HashMap;
    use std::ffi::{OsStr, OsString};
    use std::io;
    use std::path::Path;
    use std::sync::{Mutex, MutexGuard, PoisonError};
    use std::time::{Duration, UNIX_EPOCH};

    use fuser::*;

    const TTL: Duration = Duration::from_secs(3600);
    const KEEP_CACHE: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;

    /// A node's number is its index. Node 0 stands for a name that is not there, and node 1 is the root.
    struct Tree {
        /// None for a directory.
        contents: Vec<Option<Vec<u8>>>,
        entries: HashMap<(INodeNo, OsString), INodeNo>,
    }

    impl Tree {
        fn add(&mut self, parent: INodeNo, name: &OsStr, content: Option<Vec<u8>>) -> FileAttr {
            let node = INodeNo(self.contents.len() as u64);
            self.contents.push(content);
            self.entries.insert((parent, name.into()), node);
            self.attributes(node)
        }

        fn attributes(&self, node: INodeNo) -> FileAttr {
            let content = self.contents[node.0 as usize].as_ref();
            FileAttr {
                ino: node,
                size: content.map_or(0, |content| content.len() as u64),
                blocks: 0,
                atime: UNIX_EPOCH,
                mtime: UNIX_EPOCH,
                ctime: UNIX_EPOCH,
                crtime: UNIX_EPOCH,
                kind: if content.is_some() { FileType::RegularFile } else { FileType::Directory },
                perm: 0o755,
                nlink: 1,
                uid: 0,
                gid: 0,
                rdev: 0,
                blksize: 4096,
                flags: 0,
            }
        }

        fn content(&mut self, file: INodeNo) -> &mut Vec<u8> {
            self.contents[file.0 as usize].get_or_insert_default()
        }
    }

    struct Memory(Mutex<Tree>);

    impl Memory {
        fn tree(&self) -> MutexGuard<'_, Tree> {
            self.0.lock().unwrap_or_else(PoisonError::into_inner)
        }
    }

    impl Filesystem for Memory {
        fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
            let tree = self.tree();
            let node = tree.entries.get(&(parent, name.into())).copied().unwrap_or(INodeNo(0));
            reply.entry(&TTL, &tree.attributes(node), Generation(0));
        }

        fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
            reply.attr(&TTL, &self.tree().attributes(node));
        }

        fn mkdir(
            &self,
            _: &Request,
            parent: INodeNo,
            name: &OsStr,
            _: u32,
            _: u32,
            _: Owner,
            reply: ReplyEntry,
        ) {
            reply.entry(&TTL, &self.tree().add(parent, name, None), Generation(0));
        }

        fn create(
            &self,
            _: &Request,
            parent: INodeNo,
            name: &OsStr,
            _: u32,
            _: u32,
            _: i32,
            _: bool,
            _: Owner,
            reply: ReplyCreate,
        ) {
            let attributes = self.tree().add(parent, name, Some(Vec::new()));
            reply.created(&TTL, &attributes, Generation(0), FileHandle(0), KEEP_CACHE);
        }

        fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
            reply.opened(FileHandle(0), KEEP_CACHE);
        }

        fn read(
            &self,
            _: &Request,
            file: INodeNo,
            _: FileHandle,
            offset: u64,
            size: u32,
            _: OpenFlags,
            _: Option<LockOwner>,
            reply: ReplyData,
        ) {
            let mut tree = self.tree();
            let rest = tree.content(file).get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)]);
        }

        /// `workload` only appends.
        fn write(
            &self,
            _: &Request,
            file: INodeNo,
            _: FileHandle,
            _: u64,
            data: &[u8],
            _: WriteFlags,
            _: OpenFlags,
            _: Option<LockOwner>,
            reply: ReplyWrite,
        ) {
            self.tree().content(file).extend_from_slice(data);
            reply.written(data.len() as u32);
        }

        fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
            reply.error(Errno::ENOSYS);
        }
    }

    pub fn serve(folder: &Path, mountpoint: &Path) -> io::Result<()> {
        let mut tree = Tree { contents: vec![None, None], entries: HashMap::new() };
        for entry in folder.read_dir()? {
            let entry = entry?;
            tree.add(INodeNo::ROOT, &entry.file_name(), Some(std::fs::read(entry.path())?));
        }
        Session::new(Memory(Mutex::new(tree)), mountpoint, &Config::default())?.run()
    }
}

fn main() -> std::io::Result<()> {
    match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        #[cfg(target_os = "linux")]
        [folder, mountpoint] => daemon::serve(folder.as_ref(), mountpoint.as_ref()),
        _ => Err(std::io::Error::other("usage, on Linux: memory_fs FOLDER MOUNTPOINT")),
    }
}
