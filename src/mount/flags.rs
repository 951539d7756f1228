//! The options of `-o`.

use fuser::SessionACL;

use crate::error::{Result, fail};
use crate::text::escape;

/// Options that only mount(8) or fstab act on, or that ask for what we do anyway.
const HARMLESS: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "loop",
    "atime",
    "noatime",
    "relatime",
    "norelatime",
    "strictatime",
    "nodiratime",
    "diratime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "nomand",
    "silent",
    "loud",
    "async",
    "nonempty",
    "big_writes",
];

#[derive(Clone, Debug, Default)]
pub(super) struct Flags {
    /// None leaves it to the image.
    pub read_only: Option<bool>,
    /// Shown in place of every stored owner.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub acl: SessionACL,
    pub check_permissions: bool,
    /// Every change reaches the disk before its reply.
    pub sync: bool,
    pub source_name: Option<String>,
    pub auto_unmount: bool,
    pub suid: bool,
    pub no_exec: bool,
    pub no_symfollow: bool,
}

/// What to do with an option that we do not know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unknown {
    Refuse,
    Ignore,
}

impl Flags {
    pub fn apply(&mut self, options: &str, unknown: Unknown) -> Result<()> {
        for option in options.split(',') {
            let id = |text: &str| match text.parse() {
                Ok(id) => Ok(Some(id)),
                Err(_) => {
                    fail!(InvalidInput, "-o {}: the id must be a number", escape(option.as_bytes()))
                }
            };
            match option.split_once('=').unwrap_or((option, "")) {
                (access @ ("ro" | "rw"), _) => self.read_only = Some(access == "ro"),
                ("uid", text) => self.uid = id(text)?,
                ("gid", text) => self.gid = id(text)?,
                ("allow_other", _) => self.acl = SessionACL::All,
                ("allow_root", _) => self.acl = SessionACL::RootAndOwner,
                ("default_permissions", _) => self.check_permissions = true,
                ("sync" | "dirsync", _) => self.sync = true,
                ("fsname", name) => self.source_name = Some(name.into()),
                ("auto_unmount", _) => self.auto_unmount = true,
                (name @ ("suid" | "nosuid"), _) => self.suid = name == "suid",
                (name @ ("exec" | "noexec"), _) => self.no_exec = name == "noexec",
                (name @ ("symfollow" | "nosymfollow"), _) => {
                    self.no_symfollow = name == "nosymfollow"
                }
                // No format stores a device node, and the subtype is ours to name.
                ("dev" | "nodev" | "subtype" | "comment", _) => {}
                // For a remount, mount(8) repeats these from the mount table.
                ("user_id" | "group_id", _) => {}
                (name, _)
                    if unknown == Unknown::Ignore
                        || HARMLESS.contains(&name)
                        || name.to_lowercase().starts_with("x-") => {}
                _ => fail!(
                    InvalidInput,
                    "unknown mount option '{}'; the usual ones are ro, rw, allow_other, uid=N and gid=N",
                    escape(option.as_bytes())
                ),
            }
        }
        Ok(())
    }
}
