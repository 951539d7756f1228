//! A kernel that has been built with the guest program, and what it takes to start it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::make::make;
use super::qemu::{IMAGE_NAME, QemuCommand};
use super::sources::{CallNames, Place, add_guest, call_names, empty_usertests};
use super::tree::Tree;
use crate::error::{AtHost, Result};
use crate::format::Format;
use crate::trial::kernel::settings::Settings;
use crate::trial::shared::host::snapshot::Snapshot;

pub struct Built {
    pub tree: Tree,
    pub names: CallNames,
    pub qemu: Vec<String>,
    /// As the tree's mkfs has made it.
    pub image: Snapshot,
    /// Each with its name, such as the boot disk of x86.
    pub other_disks: Vec<(String, Snapshot)>,
    /// The kernel's ELF file.
    pub program: PathBuf,
    pub addr2line: String,
    pub scratch: PathBuf,
    pub timeout: Duration,
    pub is_stopped: Arc<AtomicBool>,
}

/// All the runs of a trial share it.
#[derive(Clone)]
pub struct Kernel {
    pub built: Arc<Built>,
    /// As far as it is known.
    pub layout: Option<Format>,
    /// Its symlink call takes the new path first.
    pub swaps_symlink_arguments: bool,
    /// Whether it has been seen to panic as stock x86 does, with no free block and with no free inode.
    pub panics_when_full: Arc<[AtomicBool; 2]>,
}

impl Kernel {
    pub fn build(settings: &Settings, place: Place, scratch: &Path) -> Result<Self> {
        let tree = Tree::copy(&settings.tree, scratch)?;
        let names = call_names(&tree, &settings.invocation)?;
        tree.allow_warnings()?;
        add_guest(&tree, &names, place)?;
        empty_usertests(&tree)?;
        let made = make(&tree, settings, scratch)?;
        let QemuCommand { words, disks, kernel } = QemuCommand::new(&made.words, &tree.copy)?;
        let (mut image, mut other_disks) = (Snapshot::default(), Vec::new());
        for (path, name) in disks {
            let disk = Snapshot::take(&path)?;
            if name == IMAGE_NAME {
                image = disk;
            } else {
                other_disks.push((name, disk));
            }
            // It may take a gigabyte. A disk outside the copy is the user's own.
            if path.canonicalize().is_ok_and(|path| path.starts_with(&tree.copy)) {
                std::fs::remove_file(&path).at_host(&path)?;
            }
        }
        let usual = ["kernel/kernel", "kernel"].map(|name| tree.copy.join(name));
        let built = Built {
            program: kernel.or(usual.into_iter().find(|path| path.is_file())).unwrap_or_default(),
            tree,
            names,
            qemu: words,
            image,
            other_disks,
            addr2line: made.addr2line,
            scratch: scratch.into(),
            timeout: settings.invocation.timeout(),
            is_stopped: settings.is_stopped.clone(),
        };
        Ok(Self {
            built: built.into(),
            layout: None,
            swaps_symlink_arguments: false,
            panics_when_full: Arc::default(),
        })
    }
}
