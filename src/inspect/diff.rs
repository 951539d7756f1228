//! What differs between the trees of two images, whatever their formats and layouts.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::path::Path;

use super::inspector::Inspector;
use crate::check::NodeIx;
use crate::clock::format_utc;
use crate::device::{CHUNK, Extent};
use crate::error::{ErrorKind, Result};
use crate::format::{FileType, Record};
use crate::text::{Name, abridge, absolute, as_path, count, escape, path_bytes};
use crate::volume::damaged;

/// What [`Inspector::diff`] looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compare {
    /// Names, types, content and link targets.
    Content,
    /// Those, and the modes, owners and times that both formats store.
    ContentAndMetadata,
}

/// One of two images that are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// The one that [`Inspector::diff`] was called on.
    This,
    /// The one that it was given.
    Other,
}

const SIDES: [Side; 2] = [Side::This, Side::Other];

/// In what way a path differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Change {
    /// Only this side has it.
    OnlyIn(Side),
    /// It is damaged on this side.
    Unreadable(Side),
    /// It is a file on one side and a directory on the other, say.
    Type,
    /// The bytes of a file.
    Content,
    /// Where a symlink leads.
    Target,
    /// The permission bits.
    Mode,
    /// The user or the group.
    Owner,
    /// The modification time.
    Mtime,
}

impl Change {
    /// As `lsimg --diff --json` gives it: `extra`, `missing`, `unreadable`, `content` and so on.
    pub fn name(self) -> &'static str {
        match self {
            Self::OnlyIn(Side::This) => "extra",
            Self::OnlyIn(Side::Other) => "missing",
            Self::Unreadable(_) => "unreadable",
            Self::Type => "type",
            Self::Content => "content",
            Self::Target => "target",
            Self::Mode => "mode",
            Self::Owner => "owner",
            Self::Mtime => "mtime",
        }
    }
}

/// One way in which two images differ. It displays as one line with every name escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    path: Vec<u8>,
    change: Change,
    detail: String,
}

impl Difference {
    /// The path as stored. It may be damaged, so never use it as a host path.
    pub fn path(&self) -> &Path {
        as_path(&self.path)
    }

    /// What differs.
    pub fn change(&self) -> Change {
        self.change
    }

    /// The particulars, in words. Of two values, this side's comes first.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}: {}", escape(&self.path), self.change.name(), self.detail)
    }
}

/// What each side has under one name.
type ComparedNode = [Option<Result<NodeIx>>; 2];

/// A name that is still to be compared.
struct Pending {
    /// The length of its directory's path.
    parent_len: usize,
    name: Option<Name>,
    found: ComparedNode,
}

struct TreeComparison<'a> {
    sides: [&'a Inspector; 2],
    compare: Compare,
    path: Vec<u8>,
    pending: Vec<Pending>,
    /// The differences of the present path.
    ready: VecDeque<Difference>,
}

impl Inspector {
    /// Compares a path, and all beneath it, with the same in another image of any format. The
    /// differences come in the order of their paths.
    ///
    /// ```
    /// use chalkfs::inspect::{Change, Compare, Inspector};
    /// # let scratch = tempfile::tempdir()?;
    /// # let [submitted, expected] = ["a", "b"].map(|name| scratch.path().join(name));
    /// chalkfs::Image::create(&submitted, "sfs".parse()?)?.write("/motd", "hallo")?;
    /// chalkfs::Image::create(&expected, "lard".parse()?)?.write("/motd", "hello")?;
    ///
    /// let [submitted, expected] = [Inspector::open(submitted)?, Inspector::open(expected)?];
    /// let first = submitted.diff(&expected, "/", Compare::Content)?.next().transpose()?;
    /// assert_eq!(first.map(|difference| difference.change()), Some(Change::Content));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff<'a, P: AsRef<Path>>(
        &'a self,
        other: &'a Self,
        path: P,
        compare: Compare,
    ) -> Result<impl Iterator<Item = Result<Difference>> + use<'a, P>> {
        let path = path_bytes(path.as_ref());
        let sides = [self, other];
        let found = match sides.map(|side| side.node(path)) {
            [Err(error), Err(_)] => return Err(error),
            [Err(error), _] | [_, Err(error)] if error.kind() != ErrorKind::NotFound => {
                return Err(error);
            }
            tops => tops.map(|top| top.ok().map(Ok)),
        };
        let path = absolute(path);
        let pending = vec![Pending { parent_len: path.len(), name: None, found }];
        Ok(TreeComparison { sides, compare, path, pending, ready: VecDeque::new() })
    }
}

impl Iterator for TreeComparison<'_> {
    type Item = Result<Difference>;

    fn next(&mut self) -> Option<Result<Difference>> {
        while self.ready.is_empty() {
            let pending = self.pending.pop()?;
            if let Err(error) = self.visit(pending) {
                return Some(Err(error));
            }
        }
        self.ready.pop_front().map(Ok)
    }
}

fn describe(record: &Record) -> String {
    match record.kind {
        FileType::File => format!("file of {}", count(record.size, "byte")),
        kind => kind.name().into(),
    }
}

impl TreeComparison<'_> {
    fn note(&mut self, change: Change, detail: String) {
        let path = match change {
            Change::Unreadable(_) => abridge(&self.path).into(),
            _ => self.path.clone(),
        };
        self.ready.push_back(Difference { path, change, detail });
    }

    fn contrast(&mut self, change: Change, [this, other]: [String; 2]) {
        if this != other {
            self.note(change, format!("{this} against {other}"));
        }
    }

    fn visit(&mut self, Pending { parent_len, name, found }: Pending) -> Result<()> {
        self.path.truncate(parent_len);
        if let Some(name) = &name {
            if !self.path.ends_with(b"/") {
                self.path.push(b'/');
            }
            self.path.extend_from_slice(name);
        }
        let mut is_readable = true;
        for (side, found) in SIDES.into_iter().zip(&found) {
            if let Some(Err(error)) = found {
                self.note(Change::Unreadable(side), error.to_string());
                is_readable = false;
            }
        }
        let nodes = found.map(|found| found.and_then(Result::ok));
        match nodes {
            [Some(this), Some(other)] => self.compare_nodes([this, other])?,
            [Some(node), None] if is_readable => {
                self.note(Change::OnlyIn(Side::This), describe(&self.sides[0].survey[node].record));
            }
            [None, Some(node)] if is_readable => {
                self.note(
                    Change::OnlyIn(Side::Other),
                    describe(&self.sides[1].survey[node].record),
                );
            }
            _ => {}
        }
        self.queue_children(nodes);
        Ok(())
    }

    fn queue_children(&mut self, nodes: [Option<NodeIx>; 2]) {
        let mut children: BTreeMap<&Name, ComparedNode> = BTreeMap::new();
        for (index, Inspector { survey, volume, .. }) in self.sides.into_iter().enumerate() {
            let Some(node) = nodes[index].filter(|node| survey[*node].record.is_dir()) else {
                continue;
            };
            if let Some(reason) = survey.incomplete(volume, node) {
                self.note(Change::Unreadable(SIDES[index]), damaged(reason).to_string());
            }
            for step in survey.entries(node) {
                let found = survey.readable_node(volume, &step).transpose();
                let known = &mut children.entry(&step.slot.name).or_default()[index];
                if known.is_none() || matches!(found, Some(Err(_))) {
                    *known = found;
                }
            }
        }
        let parent_len = self.path.len();
        let last_first = children.into_iter().rev();
        self.pending.extend(last_first.map(|(name, found)| Pending {
            parent_len,
            name: Some(name.clone()),
            found,
        }));
    }

    fn compare_nodes(&mut self, nodes: [NodeIx; 2]) -> Result<()> {
        let sides = self.sides;
        let records = [0, 1].map(|side| sides[side].survey[nodes[side]].record);
        if records[0].kind != records[1].kind {
            self.contrast(Change::Type, records.each_ref().map(describe));
            return Ok(());
        }
        if self.compare == Compare::ContentAndMetadata && nodes[0] != NodeIx::ROOT {
            self.compare_metadata(&records);
        }
        match records[0].kind {
            FileType::Directory => {}
            FileType::Device => {
                let numbers = records.map(|Record { device, .. }| {
                    format!("device {}, {}", device.major, device.minor)
                });
                self.contrast(Change::Content, numbers);
            }
            FileType::Symlink => {
                let [this, other] =
                    [0, 1].map(|side| sides[side].target(nodes[side]).unwrap_or_default());
                if this != other {
                    self.note(
                        Change::Target,
                        format!("'{}' against '{}'", escape(&this), escape(&other)),
                    );
                }
            }
            FileType::File => {
                if let Some(byte) = first_difference(sides, nodes)? {
                    let [this, other] = records.map(|record| record.size);
                    self.note(
                        Change::Content,
                        format!("from byte {byte}, with sizes {this} and {other}"),
                    );
                }
            }
        }
        Ok(())
    }

    fn compare_metadata(&mut self, records: &[Record; 2]) {
        let limits = self.sides.map(|side| side.volume.limits());
        let attributes = records.map(|record| record.attributes);
        if limits.iter().all(|limits| limits.modes) && records[0].kind != FileType::Symlink {
            self.contrast(Change::Mode, attributes.map(|stored| format!("{:04o}", stored.mode)));
        }
        if limits.iter().all(|limits| limits.owners) {
            self.contrast(
                Change::Owner,
                attributes.map(|stored| format!("{}:{}", stored.owner.uid, stored.owner.gid)),
            );
        }
        if limits.iter().all(|limits| limits.times.is_some()) {
            self.contrast(Change::Mtime, attributes.map(|stored| format_utc(stored.mtime)));
        }
    }
}

fn first_difference(sides: [&Inspector; 2], nodes: [NodeIx; 2]) -> Result<Option<u64>> {
    let seen = [0, 1].map(|side| &sides[side].survey[nodes[side]]);
    let common = seen[0].record.size.min(seen[1].record.size);
    let mut buffers = [Vec::new(), Vec::new()];
    for piece in (Extent { offset: 0, len: common }).chunks(CHUNK) {
        for (side, buffer) in buffers.iter_mut().enumerate() {
            buffer.resize(piece.len as usize, 0);
            sides[side].volume.read_blocks(&seen[side].block_map.data, piece.offset, buffer)?;
        }
        if buffers[0] != buffers[1] {
            let equal =
                buffers[0].iter().zip(&buffers[1]).take_while(|(one, other)| one == other).count();
            return Ok(Some(piece.offset + equal as u64));
        }
    }
    Ok((seen[0].record.size != seen[1].record.size).then_some(common))
}
