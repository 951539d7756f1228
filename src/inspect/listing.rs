//! The names beneath a directory, with their paths and content.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use rayon::prelude::*;

use super::inspector::Inspector;
use crate::check::{NodeIx, SurveyedNode, WalkEntry};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{FileType, Record};
use crate::image::Metadata;
use crate::text::{abridge, as_path, path_bytes};

/// One name in a [`Listing`].
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    image: &'a Inspector,
    path: Vec<u8>,
    name: &'a [u8],
    depth: usize,
    is_last: bool,
    node: Option<NodeIx>,
    damage: Option<Error>,
}

impl Entry<'_> {
    fn seen(&self) -> Option<&SurveyedNode> {
        Some(&self.image.survey[self.node?])
    }

    /// The path as stored. It may be damaged, so never use it as a host path.
    pub fn path(&self) -> &Path {
        as_path(&self.path)
    }

    /// The name as stored. In a damaged image it may hold a `/`.
    pub fn name(&self) -> &OsStr {
        as_path(self.name).as_os_str()
    }

    /// 0 for an entry of the listed directory, 1 for one of its subdirectories, and so on.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Whether no entry follows in its directory.
    pub fn is_last(&self) -> bool {
        self.is_last
    }

    /// Why a reader would be refused this entry.
    pub fn damage(&self) -> Option<&Error> {
        self.damage.as_ref()
    }

    /// None for an entry that leads nowhere.
    pub fn metadata(&self) -> Option<Metadata> {
        Some(self.image.metadata_of(self.node?))
    }

    /// The link count as stored, right or wrong. None in a format without hard links.
    pub fn stored_links(&self) -> Option<u32> {
        if !self.image.volume.limits().has_hard_links() {
            return None;
        }
        self.seen().map(|seen| seen.record.links)
    }

    /// Where a symlink leads. None for anything else, and for a damaged one.
    pub fn target(&self) -> Option<PathBuf> {
        Some(as_path(&self.image.target(self.node?)?).into())
    }

    /// The numbers of the blocks that hold its content, in order.
    pub fn blocks(&self) -> impl Iterator<Item = u32> + '_ {
        self.seen().into_iter().flat_map(|seen| seen.block_map.data.blocks()).map(|block| block.0)
    }

    /// Writes a file's content, or a symlink's target. Of a damaged one it writes nothing, and fails
    /// with [`ErrorKind::Damaged`].
    pub fn write_content(&self, out: &mut dyn io::Write) -> Result<()> {
        let Some(node) = self.node else {
            return Err(self.damage.clone().unwrap_or(ErrorKind::Damaged.into()));
        };
        let Inspector { volume, survey, .. } = self.image;
        let SurveyedNode { record, block_map, .. } = &survey[node];
        if record.is_dir() {
            return Err(ErrorKind::IsADirectory.into());
        } else if let Some(target) = self.image.target(node) {
            return Ok(out.write_all(&target)?);
        } else if let Some(doubt) = self.image.doubt(node) {
            return Err(doubt);
        }
        let write = |bytes: &[u8]| Ok(out.write_all(bytes)?);
        volume.geometry().stream(
            &**volume.store.device(),
            &block_map.data,
            record.size,
            &mut Vec::new(),
            write,
        )
    }
}

/// Entries depth first, in the order of their slots, from [`Inspector::list`].
pub struct Listing<'a> {
    image: &'a Inspector,
    top: NodeIx,
    /// The one entry, if the top is no directory.
    itself: Option<Entry<'a>>,
    steps: Box<dyn Iterator<Item = WalkEntry<'a>> + 'a>,
    path: Vec<u8>,
    /// The length of the path at each depth.
    ends: Vec<usize>,
}

impl fmt::Debug for Listing<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Listing").field("directory", &self.directory()).finish_non_exhaustive()
    }
}

impl Listing<'_> {
    /// The directory that holds the entries of depth 0.
    pub fn directory(&self) -> PathBuf {
        let survey = &self.image.survey;
        let holder = if survey[self.top].record.is_dir() {
            self.top
        } else {
            survey.parent(self.top).unwrap_or(self.top)
        };
        as_path(&survey.path(holder)).into()
    }
}

impl<'a> Iterator for Listing<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let image = self.image;
        for step in &mut self.steps {
            self.ends.truncate(step.depth + 1);
            self.path.truncate(self.ends[step.depth]);
            self.path.push(b'/');
            self.path.extend_from_slice(&step.slot.name);
            self.ends.push(self.path.len());
            let damage = image.survey.readable_node(&image.volume, &step).err();
            let path = match step.node {
                Some(_) => self.path.clone(),
                None if damage.is_some() => abridge(&self.path).into_owned(),
                None => continue,
            };
            let WalkEntry { depth, is_last, slot, node } = step;
            return Some(Entry { image, path, name: &slot.name, depth, is_last, node, damage });
        }
        self.itself.take()
    }
}

/// The MD5 of every file of one image, from [`Inspector::digests`].
#[derive(Clone, Debug)]
pub struct Digests<'a> {
    image: &'a Inspector,
    by_node: Vec<Option<md5::Digest>>,
}

impl Digests<'_> {
    /// The digest of a file's content, or of a symlink's target. None for a directory, a damaged
    /// file, or an entry of another image.
    pub fn of(&self, entry: &Entry) -> Option<[u8; 16]> {
        if !std::ptr::eq(self.image, entry.image) {
            return None;
        }
        let node = entry.node?;
        Some(self.by_node[node.index()]?.0)
    }
}

impl Inspector {
    /// Lists all that is beneath a directory, or a file itself. Damaged entries are listed too.
    pub fn list(&self, path: impl AsRef<Path>) -> Result<Listing<'_>> {
        let survey = &self.survey;
        let top = self.node(path_bytes(path.as_ref()))?;
        let path = survey.path(top);
        let itself = (!survey[top].record.is_dir()).then(|| Entry {
            image: self,
            path: path.clone(),
            name: survey[top].via.map_or(&[][..], |slot| &survey[slot].name),
            depth: 0,
            is_last: true,
            node: Some(top),
            damage: self.doubt(top),
        });
        let ends = vec![if top == NodeIx::ROOT { 0 } else { path.len() }];
        Ok(Listing { image: self, top, itself, steps: Box::new(survey.walk(top)), path, ends })
    }

    /// Reads every file, on all cores.
    pub fn digests(&self) -> Result<Digests<'_>> {
        let device = &**self.volume.store.device();
        let geometry = self.volume.geometry();
        let readable = |node: NodeIx| {
            let seen = &self.survey[node];
            let is_readable = seen.reachable && !seen.record.is_dir() && self.doubt(node).is_none();
            is_readable.then(|| (seen, self.target(node)))
        };
        let work: Vec<_> = self.survey.node_indices().map(readable).collect();
        let digest = |buffer: &mut Vec<u8>, job: &Option<(&SurveyedNode, Option<Vec<u8>>)>| {
            let Some((seen, target)) = job else { return Ok(None) };
            if let Some(target) = target {
                return Ok(Some(md5::compute(target)));
            }
            let mut context = md5::Context::new();
            let streamed =
                geometry.stream(device, &seen.block_map.data, seen.record.size, buffer, |bytes| {
                    context.consume(bytes);
                    Ok(())
                });
            match streamed {
                Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
                streamed => streamed.map(|()| Some(context.finalize())),
            }
        };
        let by_node = work.par_iter().map_init(Vec::new, digest).collect::<Result<_>>()?;
        Ok(Digests { image: self, by_node })
    }

    pub(super) fn metadata_of(&self, node: NodeIx) -> Metadata {
        let stored = self.survey[node].record;
        let links = if stored.is_dir() {
            2 + self.survey.subdirectories(node)
        } else {
            stored.links.max(1)
        };
        let size = self.target(node).map_or(stored.size, |target| target.len() as u64);
        Metadata::new(Record { links, size, ..stored }, stored.size, self.volume.limits())
    }

    fn doubt(&self, node: NodeIx) -> Option<Error> {
        self.volume.read_rules.as_ref()?.withheld.get(&self.survey[node].record.address).cloned()
    }

    pub(super) fn target(&self, node: NodeIx) -> Option<Vec<u8>> {
        let seen = &self.survey[node];
        if seen.record.kind != FileType::Symlink || self.doubt(node).is_some() {
            return None;
        }
        self.volume.target_of(&seen.record, &seen.block_map.data).ok()
    }
}
