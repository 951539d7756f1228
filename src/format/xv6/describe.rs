//! Describes an xv6 layout for `lsimg`: in words, and as structures with named fields.

use std::sync::{Mutex, PoisonError};

use super::disk_layout::{DiskLayout, POINTER_LEN};
use super::field_order::{FieldOrder, FieldRole};
use super::kernel::Kernel;
use crate::format::{Constants, DiskField, DiskStructure, Shown};
use crate::text::count;

/// The rest of the library takes structures and reasons to be constants. So each distinct one is
/// kept, once, for the life of the process.
fn constant<T: PartialEq + Sync>(known: &Mutex<Vec<&'static T>>, value: T) -> &'static T {
    let mut known = known.lock().unwrap_or_else(PoisonError::into_inner);
    known.iter().copied().find(|known| **known == value).unwrap_or_else(|| {
        let new = &*Box::leak(Box::new(value));
        known.push(new);
        new
    })
}

pub fn constant_text(text: String) -> &'static str {
    static TEXTS: Mutex<Vec<&String>> = Mutex::new(Vec::new());
    constant(&TEXTS, text).as_str()
}

fn structure(name: &'static str, len: usize, fields: Vec<DiskField>) -> &'static DiskStructure {
    static FIELDS: Mutex<Vec<&Vec<DiskField>>> = Mutex::new(Vec::new());
    static STRUCTURES: Mutex<Vec<&DiskStructure>> = Mutex::new(Vec::new());
    constant(&STRUCTURES, DiskStructure { name, len, fields: constant(&FIELDS, fields).as_slice() })
}

pub fn superblock_field(index: usize, role: FieldRole) -> DiskField {
    let shown = if role == FieldRole::Magic { Shown::Hex } else { Shown::Decimal };
    let field = DiskField::le(role.title(), 4 * index, 4).shown(shown);
    if role == FieldRole::Size { field.holding_size() } else { field }
}

impl DiskLayout {
    /// The older kernels' stock superblocks have zeros where the later ones say where regions start.
    pub fn stored_order(&self) -> FieldOrder {
        let is_short = !self.kernel.has_log_in_front() && self.order == self.stock().order;
        if is_short { FieldOrder::of(Kernel::X86) } else { self.order }
    }

    pub fn superblock_structure(&self) -> &'static DiskStructure {
        let order = self.stored_order();
        let fields =
            order.roles().iter().enumerate().map(|(index, role)| superblock_field(index, *role));
        structure("superblock", 4 * order.roles().len(), fields.collect())
    }

    pub fn inode_structure(&self) -> &'static DiskStructure {
        const WITH_SYMLINKS: Constants =
            Constants::Values(&[(1, "T_DIR"), (2, "T_FILE"), (3, "T_DEVICE"), (4, "T_SYMLINK")]);
        let mut fields = self.inode.fields();
        for field in &mut fields {
            if self.reads_symlinks() && *field == self.inode.file_type() {
                *field = field.with_constants(&WITH_SYMLINKS);
            }
        }
        structure("inode", self.inode.len, fields)
    }

    pub fn entry_structure(&self) -> &'static DiskStructure {
        structure("entry", self.entry.len, self.entry.fields())
    }

    pub fn pointers_in_block(&self) -> DiskField {
        DiskField::le("pointer", 0, POINTER_LEN).times(self.reach(1) as usize)
    }

    pub fn pointer_block_structure(&self) -> &'static DiskStructure {
        structure("pointer block", self.block_size as usize, vec![self.pointers_in_block()])
    }

    /// One line for each structure.
    pub fn describe(&self) -> Vec<String> {
        vec![
            format!("superblock: {}", self.order.words().join(", ")),
            format!("inode, {} bytes: {}", self.inode.len, list(&self.inode.fields())),
            format!("entry, {} bytes: {}", self.entry.len, list(&self.entry.fields())),
        ]
    }
}

fn list(fields: &[DiskField]) -> String {
    let describe = |alike: &[DiskField]| {
        let DiskField { name, offset, repeats, shown, .. } = alike[0];
        let bytes: usize = alike.iter().map(|field| field.len).sum();
        match shown {
            Shown::Hex => format!("{} at {offset}", count(bytes as u64, "unknown byte")),
            Shown::Text => format!("{name} of {bytes} bytes at {offset}"),
            _ if repeats > 1 => format!("{repeats} {name}s at {offset}"),
            _ => format!("{name} at {offset}"),
        }
    };
    // Only the fields that we do not know are shown in hex.
    let both_unknown =
        |one: &DiskField, next: &DiskField| [one.shown, next.shown] == [Shown::Hex; 2];
    fields.chunk_by(both_unknown).map(describe).collect::<Vec<_>>().join(", ")
}
