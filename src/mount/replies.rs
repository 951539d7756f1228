//! Each kind of FUSE reply, and the value that it is made from.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite,
};

use crate::volume::Usage;

/// Every change passes through the kernel, so what it has cached stays true.
pub(super) const TTL: Duration = Duration::from_secs(3600);
/// Node ids are never reused.
pub(super) const GENERATION: Generation = Generation(0);

pub(super) trait Reply {
    type Value<'a>;

    fn send(self, outcome: Result<Self::Value<'_>, Errno>);
}

macro_rules! replies {
    ($($kind:ty: $value:ty => |$reply:ident, $pattern:pat_param| $send:expr;)+) => {$(
        impl Reply for $kind {
            type Value<'a> = $value;

            fn send(self, outcome: Result<Self::Value<'_>, Errno>) {
                match (self, outcome) {
                    ($reply, Ok($pattern)) => $send,
                    (reply, Err(errno)) => reply.error(errno),
                }
            }
        }
    )+};
}

replies! {
    ReplyEmpty: () => |reply, ()| reply.ok();
    ReplyDirectory: () => |reply, ()| reply.ok();
    ReplyDirectoryPlus: () => |reply, ()| reply.ok();
    ReplyData: &'a [u8] => |reply, bytes| reply.data(bytes);
    ReplyWrite: usize => |reply, len| reply.written(len as u32);
    ReplyAttr: FileAttr => |reply, attributes| reply.attr(&TTL, &attributes);
    ReplyEntry: FileAttr => |reply, attributes| reply.entry(&TTL, &attributes, GENERATION);
    ReplyOpen: (u64, FopenFlags) => |reply, (handle, flags)| reply.opened(FileHandle(handle), flags);
    ReplyCreate: (FileAttr, FopenFlags) => |reply, (attributes, flags)| {
        reply.created(&TTL, &attributes, GENERATION, FileHandle(0), flags)
    };
    ReplyStatfs: (Usage, u32, u32) => |reply, (Usage { blocks, free_blocks, inodes, free_inodes }, block_size, max_name)| {
        reply.statfs(blocks, free_blocks, free_blocks, inodes, free_inodes, block_size, max_name, block_size)
    };
}
