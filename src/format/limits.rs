//! What a format can hold.

use super::FileType;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::text::{byte_size, escape, is_component};

/// How deep directories may nest. A path of `PATH_MAX` bytes reaches half of this.
pub(crate) const MAX_DEPTH: u32 = 4096;

/// The longest symlink target that Linux accepts.
pub(crate) const MAX_TARGET: u64 = 4095;

/// The earliest and the latest time that can be stored, in Unix seconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TimeRange(i64, i64);

impl TimeRange {
    pub const ANY: Self = Self(i64::MIN, i64::MAX);
    pub const UNSIGNED_32: Self = Self(0, u32::MAX as i64);
}

/// The image does not show all of its variant, and the limits might be others if the user named it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Undecided {
    /// What is unknown, and how to name it.
    pub reason: &'static str,
    /// A larger file, if the limits allow one, is stored on an assumption.
    pub sure_size: u64,
    /// Up to this size, every unchanged kernel stores a file alike. A repair makes no larger one.
    pub stock_size: u64,
    pub concerns_symlinks: bool,
}

/// An open image has its own. Those of a [`Format`](super::Format) are for the images that mkfs makes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub name: &'static str,
    pub max_name: usize,
    pub max_file: u64,
    pub root_entries: u32,
    pub dir_entries: u32,
    /// 1 where there are no hard links.
    pub max_links: u32,
    pub symlinks: bool,
    pub max_target: u64,
    pub devices: bool,
    pub modes: bool,
    pub owners: bool,
    /// The times that can be stored, if any.
    pub times: Option<TimeRange>,
    /// Whether mkfs lets the user choose the image's size.
    pub has_size_choice: bool,
    /// Whether a write may start past the end of a file.
    pub writes_past_end: bool,
    /// Looking up a longer name fails as too long, not as missing.
    pub max_lookup: usize,
    /// The modes of a new root, and of files where none are stored.
    pub root_mode: u16,
    pub file_mode: u16,
    /// What repair adds to a file's name that has no extension, as some drivers cannot open those.
    pub salvage_extension: &'static [u8],
    pub undecided: Option<Undecided>,
    /// Rules beyond length, for a name in the root or in another directory.
    pub name_rule: fn(name: &[u8], kind: FileType, in_root: bool) -> Result<()>,
}

impl Limits {
    /// No modes, owners, times or links, and no limit that a format has to state.
    pub const fn plain(name: &'static str, max_name: usize, max_file: u64) -> Self {
        Self {
            name,
            max_name,
            max_file,
            root_entries: u32::MAX,
            dir_entries: u32::MAX,
            max_links: 1,
            symlinks: false,
            max_target: MAX_TARGET,
            undecided: None,
            devices: false,
            modes: false,
            owners: false,
            times: None,
            has_size_choice: false,
            writes_past_end: true,
            max_lookup: max_name,
            root_mode: 0o755,
            file_mode: 0o644,
            salvage_extension: b"",
            name_rule: |_, _, _| Ok(()),
        }
    }

    pub fn has_hard_links(&self) -> bool {
        self.max_links > 1
    }

    fn require_decision(&self, kind: ErrorKind) -> Result<()> {
        let refusal = |Undecided { reason, .. }| {
            Error::new(kind, format!("name the image's variant: {reason}"))
        };
        self.undecided.map(refusal).map_or(Ok(()), Err)
    }

    /// The largest file that is stored right whatever the variant turns out to be.
    pub fn sure_size(&self) -> u64 {
        self.undecided.map_or(self.max_file, |undecided| undecided.sure_size)
    }

    /// Whether a new symlink may have this target.
    pub fn check_target(&self, target: &[u8]) -> Result<()> {
        check_target_up_to(self.max_target, target)
    }

    pub fn check_name_length(&self, name: &[u8]) -> Result<()> {
        if name.len() > self.max_name {
            let Self { name: format, max_name, .. } = self;
            fail!(
                NameTooLong,
                "name too long: {format} allows {max_name} bytes and this one has {}",
                name.len()
            );
        }
        Ok(())
    }

    /// Whether a node of this kind may be given this name.
    pub fn check_name(&self, name: &[u8], kind: FileType, in_root: bool) -> Result<()> {
        if !is_component(name) {
            fail!(InvalidInput, "'{}' is not a valid name", escape(name));
        }
        if kind == FileType::Symlink && !self.symlinks {
            if self.undecided.is_some_and(|undecided| undecided.concerns_symlinks) {
                self.require_decision(ErrorKind::NotPermitted)?;
            }
            fail!(NotPermitted, "{} cannot store a symlink", self.name);
        }
        if kind == FileType::Device && !self.devices {
            fail!(NotPermitted, "{} cannot store a device node", self.name);
        }
        (self.name_rule)(name, kind, in_root)?;
        self.check_name_length(name)
    }

    pub fn check_size(&self, size: u64) -> Result<()> {
        if size > self.max_file {
            let doubt = self
                .undecided
                .map(|undecided| format!("; {}", undecided.reason))
                .unwrap_or_default();
            let format = self.name;
            let most = byte_size(self.max_file);
            fail!(
                FileTooLarge,
                "file too large: {format} allows {most} and this one needs {size}{doubt}"
            );
        }
        Ok(())
    }

    pub fn entries(&self, in_root: bool) -> u32 {
        if in_root { self.root_entries } else { self.dir_entries }
    }

    pub fn check_entries(&self, needed: u64, in_root: bool) -> Result<()> {
        let most = self.entries(in_root);
        if needed > u64::from(most) {
            self.require_decision(ErrorKind::NoSpace)?;
            let which = if in_root { "the root directory" } else { "a directory" };
            fail!(
                NoSpace,
                "in {}, {which} holds {most} entries and this one needs {needed}",
                self.name
            );
        }
        Ok(())
    }

    pub fn clamp_time(&self, time: i64) -> i64 {
        self.times.map_or(time, |TimeRange(earliest, latest)| time.clamp(earliest, latest))
    }
}

pub(crate) fn check_depth(depth: u32) -> Result<()> {
    if depth > MAX_DEPTH {
        fail!(NameTooLong, "directories nest deeper than the limit of {MAX_DEPTH} levels");
    }
    Ok(())
}

/// Whether a stored target can be followed.
pub(crate) fn check_target(target: &[u8]) -> Result<()> {
    check_target_up_to(MAX_TARGET, target)
}

fn check_target_up_to(most: u64, target: &[u8]) -> Result<()> {
    if target.len() as u64 > most {
        fail!(
            NameTooLong,
            "a symlink target has at most {most} bytes and this one has {}",
            target.len()
        );
    } else if target.is_empty() || target.contains(&0) {
        fail!(InvalidInput, "a symlink target cannot be empty or hold a NUL byte");
    }
    Ok(())
}
