//! The sentence that people read for a finding: what is wrong, where, and what should be there.
//!
//! Scripts get a finding's `expected` and `found` as separate values, and those never change. Here
//! they are put into a sentence that suits the code. Where they are too short for that, the place
//! that reports the finding gives the whole sentence, with `Flaw::worded`.

use super::codes::Code;

pub(super) fn sentence(code: Code, offset: u64, expected: &str, found: &str) -> String {
    let meaning = code.info().meaning;
    let at = format!("at {offset:#x}");
    match code {
        Code::CutShort => {
            format!("{meaning}: it ends after {found} bytes, and should have {expected}")
        }
        Code::TooLong => format!(
            "{meaning}: it has {found} bytes, and should have {expected}; a driver may have written to a block that does not exist"
        ),
        Code::DataMissing => format!(
            "the image file ends after {found} bytes, before its data {at}; that needs {expected}"
        ),
        Code::Overlaid => format!(
            "{meaning}: the root's first pointer, {at}, is {found} and should be {expected}"
        ),
        Code::UnknownBookkeeping => format!("{meaning}; chalkfs looks for {expected}"),
        Code::StrayBits => format!(
            "a bitmap has {found} {at}, for inodes or blocks that do not exist; it should have {expected}"
        ),
        Code::CrossLink => format!(
            "it is cross-linked: it uses {found} ({at}); a block should belong to only one file"
        ),
        Code::DuplicateName | Code::RepeatedEntry => {
            format!("{meaning}: the entry {at} is {found}; each name should be there once")
        }
        Code::MissingName => format!(
            "the entry {at} has no name, though the rest of it is valid; it should have a name"
        ),
        Code::DanglingEntry => format!("the entry {at} names {found}; it should name {expected}"),
        Code::DirectoryCycle => format!(
            "the entry {at} makes a cycle: it leads back to {found}, which contains it; a directory should have only one name"
        ),
        Code::DirectoryTwice => format!(
            "the entry {at} leads to the same directory as {found}; a directory should have only one name"
        ),
        Code::SecondName => format!(
            "the entry {at} names the same inode as {found}; this format has no hard links, so a file should have only one name"
        ),
        Code::WrongParent => {
            format!("{meaning}: its inode {at} says inode {found}, and should say {expected}")
        }
        Code::LinkCountLow | Code::LinkCountHigh | Code::SubtreeSize => {
            format!("{meaning}: its inode {at} says {found}, and should say {expected}")
        }
        Code::DirectoryLinks => format!(
            "the link count is wrong, which does no harm here: its inode {at} says {found}, and should say {expected}"
        ),
        Code::SurplusBlocks => {
            format!("{meaning}: its inode {at} has {found}, and should have {expected}")
        }
        Code::SymlinkAlias => format!(
            "the symlink's inode {at} points to {found}; it should point to a block of its own, which holds the target's path"
        ),
        Code::TooDeep => {
            format!("the directory {at} is nested too deeply; there should be {expected}")
        }
        Code::Overwhelmed => format!("{meaning}; the check stopped {at}"),
        _ => format!("{meaning}: found {found} {at}, but expected {expected}"),
    }
}
