//! Each kind of FUSE reply, and the value that it is made from.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite,
};

use crate::volume::SpaceUsage;

/// A node's attributes, and for how long the kernel may keep them and the name that led there.
#[derive(Clone, Copy)]
pub(super) struct Described {
    pub attributes: FileAttr,
    pub attributes_ttl: Duration,
    pub name_ttl: Duration,
}

impl Described {
    /// For the replies that have room for only one time.
    pub fn ttl(&self) -> Duration {
        self.attributes_ttl.min(self.name_ttl)
    }
}

/// Node ids are never reused.
pub(super) const GENERATION: Generation = Generation(0);

pub(super) trait FuseReply {
    type Value<'a>;

    fn send(self, outcome: Result<Self::Value<'_>, Errno>);
}

macro_rules! replies {
    ($($kind:ty: $value:ty => |$reply:ident, $pattern:pat_param| $send:expr;)+) => {$(
        impl FuseReply for $kind {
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
    ReplyAttr: Described => |reply, node| reply.attr(&node.attributes_ttl, &node.attributes);
    ReplyEntry: Described => |reply, node| {
        reply.entry_with_ttls(&node.attributes_ttl, &node.name_ttl, &node.attributes, GENERATION)
    };
    ReplyOpen: (u64, FopenFlags) => |reply, (handle, flags)| reply.opened(FileHandle(handle), flags);
    ReplyCreate: (Described, FopenFlags) => |reply, (node, flags)| {
        reply.created(&node.ttl(), &node.attributes, GENERATION, FileHandle(0), flags)
    };
    ReplyStatfs: (SpaceUsage, u32, u32) => |reply, (SpaceUsage { blocks, free_blocks, inodes, free_inodes }, block_size, max_name)| {
        reply.statfs(blocks, free_blocks, free_blocks, inodes, free_inodes, block_size, max_name, block_size)
    };
}
