//! The functions of a kernel that are usually at fault.

use crate::finding::Code;
use crate::format::Call;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Condition::*;
use crate::trial::shared::model::symptom::{Class, Symptom};
use crate::trial::shared::search::{Isolated, is_refused_by_open};

fn function_of(call: Call, symlink: &str) -> String {
    let name = match call {
        Call::Symlink => symlink,
        Call::Mkdir | Call::Link | Call::Unlink => call.name(),
        Call::Rmdir => "unlink",
        _ => "open",
    };
    format!("sys_{name}")
}

/// `symlink` is the kernel's name for that call.
pub fn hint(isolated: &Isolated, symlink: &str) -> String {
    let failure = &isolated.failure;
    let context = failure.context;
    let has = |condition| context.conditions.has(condition);
    let own = function_of(context.call, symlink);
    let keeps_inode = matches!(failure.symptom(), Symptom::Damage(codes) if codes.iter().any(|code| [Code::Unlinked, Code::Orphan].contains(code)));
    let uses_content = matches!(context.call, Call::Read | Call::Write);
    match context.obstacle {
        _ if has(Killed) => "Look for a block that is written with bwrite in place of log_write, and at commit and recover_from_log.".into(),
        _ if isolated.is_of_cleanup => format!("Look at where {own} returns -1. Before that, it has to call iunlockput for each inode that it holds, and end_op."),
        Some(Obstacle::SymlinkCycle) => "Look at sys_open, which has to fail after it has followed about ten symlinks.".into(),
        Some(Obstacle::DanglingSymlink) => "Look at sys_open, which has to return -1 if namei does not find the target.".into(),
        Some(Obstacle::DiskFull) if uses_content => "Look at bmap, which has to test each result of balloc, and return 0 if the disk is full.".into(),
        Some(Obstacle::DiskFull) => format!("Look at {own}, which has to test the results of create and writei."),
        Some(Obstacle::FileTooLarge) => "Look at MAXFILE, which has to be the number of blocks that bmap can reach.".into(),
        Some(_) => format!("Look at what {own} does when create fails, and at when create returns an inode that exists."),
        None if keeps_inode => {
            let mut earlier: Vec<String> = failure.executed.iter().map(|one| function_of(one.context.call, symlink)).collect();
            let is_stock = |name: &String| *name != function_of(Call::Symlink, symlink) && name != "sys_open";
            earlier.retain(|name| !is_stock(name));
            earlier.dedup();
            let places = earlier.into_iter().rev().take(2).chain(["iput".into()]).collect::<Vec<_>>();
            format!("An earlier call has kept a reference: each namei and each create needs an iput or an iunlockput. Look at {}.", places.join(", then "))
        }
        None if is_refused_by_open(&context, failure.symptom()) && !has(ThroughSymlink) => "Look at where sys_open returns -1. An inode's type and size are valid only after ilock.".into(),
        None if has(ThroughSymlink) && has(AfterRemount) => format!("Look at what sys_{symlink} stores, and at iupdate and ilock, which have to copy each new field of the inode."),
        None if has(ThroughSymlink) && !has(Indirect) => format!("Look at how sys_open follows a symlink, and at what sys_{symlink} stores."),
        None if uses_content && failure.symptom().class() == Class::Death => "Look at bmap: at its indices, and that each bread has a brelse and each changed block a log_write.".into(),
        None if uses_content => "Look at bmap, which has to find each block and log each new pointer, and at iupdate and ilock, which have to copy all of the inode's pointers.".into(),
        None if matches!(context.call, Call::Unlink | Call::Truncate | Call::Close) => "Look at itrunc, which has to free each block and each pointer block once, and set the inode's pointers to 0.".into(),
        None => format!("Look at {own}."),
    }
}
