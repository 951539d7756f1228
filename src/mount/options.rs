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
pub(crate) struct Options {
    /// None leaves it to the image.
    pub read_only: Option<bool>,
    /// A missing image is no failure.
    pub no_fail: bool,
    pub remount: bool,
    /// Shown in place of every stored owner.
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    pub(super) acl: SessionACL,
    pub(super) check_permissions: bool,
    /// Every change reaches the disk before its reply.
    pub(super) sync: bool,
    pub(super) source_name: Option<String>,
    pub(super) auto_unmount: bool,
    pub(super) suid: bool,
    pub(super) no_exec: bool,
    pub(super) no_symfollow: bool,
}

impl Options {
    /// `sloppy` ignores unknown options. Of two that disagree, the later counts.
    pub fn parse<'a>(options: impl Iterator<Item = &'a str>, sloppy: bool) -> Result<Self> {
        let mut parsed = Self::default();
        for option in options {
            let id = |text: &str| match text.parse() {
                Ok(id) => Ok(Some(id)),
                Err(_) => {
                    fail!(InvalidInput, "-o {}: the id must be a number", escape(option.as_bytes()))
                }
            };
            match option.split_once('=').unwrap_or((option, "")) {
                (access @ ("ro" | "rw"), _) => parsed.read_only = Some(access == "ro"),
                ("uid", text) => parsed.uid = id(text)?,
                ("gid", text) => parsed.gid = id(text)?,
                ("allow_other", _) => parsed.acl = SessionACL::All,
                ("allow_root", _) => parsed.acl = SessionACL::RootAndOwner,
                ("default_permissions", _) => parsed.check_permissions = true,
                ("sync" | "dirsync", _) => parsed.sync = true,
                ("fsname", name) => parsed.source_name = Some(name.into()),
                ("auto_unmount", _) => parsed.auto_unmount = true,
                ("nofail", _) => parsed.no_fail = true,
                ("remount", _) => parsed.remount = true,
                (name @ ("suid" | "nosuid"), _) => parsed.suid = name == "suid",
                (name @ ("exec" | "noexec"), _) => parsed.no_exec = name == "noexec",
                (name @ ("symfollow" | "nosymfollow"), _) => {
                    parsed.no_symfollow = name == "nosymfollow"
                }
                // No format stores a device node, and the subtype is ours to name.
                ("dev" | "nodev" | "subtype" | "comment", _) => {}
                // For a remount, mount(8) repeats these from the mount table.
                ("user_id" | "group_id", _) => {}
                (name, _)
                    if sloppy
                        || HARMLESS.contains(&name)
                        || name.to_lowercase().starts_with("x-") => {}
                _ => fail!(
                    InvalidInput,
                    "unknown mount option '{}'; the usual ones are ro, rw, allow_other, uid=N and gid=N",
                    escape(option.as_bytes())
                ),
            }
        }
        Ok(parsed)
    }
}
