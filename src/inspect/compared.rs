//! One side's node in a comparison, whether it is in an image, a directory or an archive.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use super::inspector::Inspector;
use crate::check::NodeIx;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{DeviceNumber, FileType};
use crate::text::{Name, count};
use crate::transfer::plan::lookup::IndexedTree;
use crate::transfer::plan::tree::{Content, ItemId, Meta, Source};
use crate::transfer::source::image::meta_of;
use crate::volume::damaged;

#[derive(Clone, Copy)]
pub(super) enum ComparedNode<'a> {
    Stored(&'a Inspector, NodeIx),
    Listed(&'a IndexedTree, ItemId),
}

/// All that is compared, but for attributes and a file's bytes.
pub(super) enum Summary {
    Directory,
    File {
        size: u64,
    },
    Symlink {
        target: Vec<u8>,
    },
    Device(DeviceNumber),
    /// Something that no format stores, by name.
    Special(&'static str),
}

impl Summary {
    pub fn describe(&self) -> String {
        match self {
            Self::File { size } => format!("file of {}", count(*size, "byte")),
            Self::Directory => FileType::Directory.name().into(),
            Self::Symlink { .. } => FileType::Symlink.name().into(),
            Self::Device(_) => FileType::Device.name().into(),
            Self::Special(what) => what.trim_start_matches("a ").into(),
        }
    }
}

/// None for an entry that is no file of its own, and an error for one that is damaged.
pub(super) type Found<'a> = Option<Result<ComparedNode<'a>>>;

/// Fills a buffer from this position in a file.
pub(super) type ContentSource<'a> = Box<dyn Fn(u64, &mut [u8]) -> Result<()> + 'a>;

impl<'a> ComparedNode<'a> {
    pub fn is_root(self) -> bool {
        matches!(self, Self::Stored(_, NodeIx::ROOT) | Self::Listed(_, ItemId::ROOT))
    }

    pub fn summary(self) -> Summary {
        match self {
            Self::Stored(image, node) => {
                let record = &image.survey[node].record;
                match record.kind {
                    FileType::Directory => Summary::Directory,
                    FileType::File => Summary::File { size: record.size },
                    FileType::Symlink => {
                        Summary::Symlink { target: image.target(node).unwrap_or_default() }
                    }
                    FileType::Device => Summary::Device(record.device),
                }
            }
            Self::Listed(files, id) => match &files.tree[id].content {
                Content::Directory => Summary::Directory,
                Content::File(size, _) => Summary::File { size: *size },
                Content::Symlink(target) => Summary::Symlink { target: target.to_vec() },
                Content::Device(number) => Summary::Device(*number),
                Content::Special(what) => Summary::Special(what),
            },
        }
    }

    pub fn meta(self) -> Meta {
        match self {
            Self::Stored(image, node) => meta_of(&image.volume, &image.survey[node].record, 1),
            Self::Listed(files, id) => files.tree[id].meta,
        }
    }

    /// Why some of a directory's entries may be missing.
    pub fn incompleteness(self) -> Option<Error> {
        match self {
            Self::Stored(Inspector { survey, volume, .. }, node)
                if survey[node].record.is_dir() =>
            {
                survey.incomplete(volume, node).map(damaged)
            }
            _ => None,
        }
    }

    pub fn entries(self) -> Vec<(&'a Name, Found<'a>)> {
        match self {
            Self::Stored(image, node) if image.survey[node].record.is_dir() => {
                let entries = image.survey.entries(node).map(|step| {
                    let found = image.survey.readable_node(&image.volume, &step).transpose();
                    (&step.slot.name, found.map(|found| Ok(Self::Stored(image, found?))))
                });
                entries.collect()
            }
            Self::Stored(..) => Vec::new(),
            Self::Listed(files, id) => {
                let entry = |id| (&files.tree[id].name, Some(Ok(Self::Listed(files, id))));
                files.children(id).iter().copied().map(entry).collect()
            }
        }
    }

    pub fn open(self) -> Result<ContentSource<'a>> {
        Ok(match self {
            Self::Stored(image, node) => Box::new(move |position, buffer| {
                image.volume.read_blocks(&image.survey[node].block_map.data, position, buffer)
            }),
            Self::Listed(files, id) => match &files.tree[id].content {
                Content::File(_, Source::Host { directory, name }) => {
                    let file = File::open(directory.join(OsStr::from_bytes(name)))?;
                    Box::new(move |position, buffer| Ok(file.read_exact_at(buffer, position)?))
                }
                Content::File(_, Source::Spool(start)) => Box::new(move |position, buffer| {
                    files.tree.spool.read(start + position, buffer)
                }),
                _ => return Err(ErrorKind::IsADirectory.into()),
            },
        })
    }
}
