//! What differs between an image and another tree of files, whatever their formats and layouts.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::path::Path;

use super::compared::{ComparedNode, Found, Summary};
use super::file_tree::{FileTree, Files};
use super::inspector::Inspector;
use crate::clock::format_utc;
use crate::device::{CHUNK, Extent};
use crate::error::{Error, ErrorKind, Result};
use crate::text::{Name, abridge, absolute, as_path, escape, path_bytes};

/// What [`Inspector::diff`] looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compare {
    /// Names, types, content and link targets.
    Content,
    /// Those, and the modes, owners and times that both sides store.
    ContentAndMetadata,
}

/// One of two trees that are compared.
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
    /// It is damaged on this side, or the host refuses to read it.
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

/// One way in which two trees differ. It displays as one line with every name escaped.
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

/// A name that is still to be compared.
struct Pending<'a> {
    /// The length of its directory's path.
    parent_len: usize,
    name: Option<Name>,
    /// What each side has under it.
    found: [Found<'a>; 2],
}

struct TreeComparison<'a> {
    compare: Compare,
    path: Vec<u8>,
    pending: Vec<Pending<'a>>,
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
        TreeComparison::new([self, other].map(|side| side.compared_node(path)), path, compare)
    }

    /// Like [`Inspector::diff`], with a directory, an archive or an image.
    ///
    /// ```
    /// use chalkfs::inspect::{Compare, Inspector};
    /// # let scratch = tempfile::tempdir()?;
    /// # let [path, folder] = ["img", "expected"].map(|name| scratch.path().join(name));
    /// # std::fs::create_dir(&folder)?;
    /// chalkfs::Image::create(&path, "sfs".parse()?)?.write("/motd", "hello")?;
    /// std::fs::write(folder.join("motd"), "hello")?;
    ///
    /// let image = Inspector::open(path)?;
    /// let expected = image.open_tree(folder, None)?;
    /// assert_eq!(image.diff_tree(&expected, "/", Compare::Content)?.count(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff_tree<'a, P: AsRef<Path>>(
        &'a self,
        other: &'a FileTree,
        path: P,
        compare: Compare,
    ) -> Result<impl Iterator<Item = Result<Difference>> + use<'a, P>> {
        let path = path_bytes(path.as_ref());
        let other = match &other.files {
            Files::Image(image) => image.compared_node(path),
            Files::Listed(files) => {
                let found = files.find(path).map(|id| ComparedNode::Listed(files, id));
                found.ok_or_else(|| Error::from(ErrorKind::NotFound).at(path))
            }
        };
        TreeComparison::new([self.compared_node(path), other], path, compare)
    }

    fn compared_node(&self, path: &[u8]) -> Result<ComparedNode<'_>> {
        Ok(ComparedNode::Stored(self, self.node(path)?))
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

impl<'a> TreeComparison<'a> {
    fn new(tops: [Result<ComparedNode<'a>>; 2], path: &[u8], compare: Compare) -> Result<Self> {
        let found = match tops {
            [Err(error), Err(_)] => return Err(error),
            [Err(error), _] | [_, Err(error)] if error.kind() != ErrorKind::NotFound => {
                return Err(error);
            }
            tops => tops.map(|top| top.ok().map(Ok)),
        };
        let path = absolute(path);
        let pending = vec![Pending { parent_len: path.len(), name: None, found }];
        Ok(Self { compare, path, pending, ready: VecDeque::new() })
    }

    fn note(&mut self, change: Change, detail: String) {
        let path = match change {
            Change::Unreadable(_) => abridge(&self.path).into(),
            _ => self.path.clone(),
        };
        self.ready.push_back(Difference { path, change, detail });
    }

    fn note_unreadable(&mut self, side: Side, error: &Error) {
        self.note(Change::Unreadable(side), error.to_string());
    }

    /// A value that one side does not store is no difference.
    fn contrast<T: PartialEq>(
        &mut self,
        change: Change,
        values: [Option<T>; 2],
        show: impl Fn(T) -> String,
    ) {
        if let [Some(this), Some(other)] = values
            && this != other
        {
            self.note(change, format!("{} against {}", show(this), show(other)));
        }
    }

    fn visit(&mut self, Pending { parent_len, name, found }: Pending<'a>) -> Result<()> {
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
                self.note_unreadable(side, error);
                is_readable = false;
            }
        }
        let nodes = found.map(|found| found.and_then(Result::ok));
        match nodes {
            [Some(this), Some(other)] => self.compare_nodes([this, other])?,
            [Some(node), None] if is_readable => {
                self.note(Change::OnlyIn(Side::This), node.summary().describe());
            }
            [None, Some(node)] if is_readable => {
                self.note(Change::OnlyIn(Side::Other), node.summary().describe());
            }
            _ => {}
        }
        self.queue_children(nodes);
        Ok(())
    }

    fn queue_children(&mut self, nodes: [Option<ComparedNode<'a>>; 2]) {
        let mut children: BTreeMap<&Name, [Found; 2]> = BTreeMap::new();
        for (index, node) in nodes.into_iter().enumerate() {
            let Some(node) = node else { continue };
            if let Some(reason) = node.incompleteness() {
                self.note_unreadable(SIDES[index], &reason);
            }
            for (name, found) in node.entries() {
                let known = &mut children.entry(name).or_default()[index];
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

    fn compare_nodes(&mut self, nodes: [ComparedNode; 2]) -> Result<()> {
        let [this, other] = nodes.map(ComparedNode::summary);
        if std::mem::discriminant(&this) != std::mem::discriminant(&other) {
            self.note(Change::Type, format!("{} against {}", this.describe(), other.describe()));
            return Ok(());
        }
        if self.compare == Compare::ContentAndMetadata && !nodes[0].is_root() {
            let metas = nodes.map(ComparedNode::meta);
            if !matches!(this, Summary::Symlink { .. }) {
                self.contrast(Change::Mode, metas.map(|own| own.mode), |mode| {
                    format!("{mode:04o}")
                });
            }
            let owners = metas.map(|own| own.owner);
            self.contrast(Change::Owner, owners, |owner| format!("{}:{}", owner.uid, owner.gid));
            self.contrast(Change::Mtime, metas.map(|own| own.mtime), format_utc);
        }
        match (this, other) {
            (Summary::Device(this), Summary::Device(other)) => {
                self.contrast(Change::Content, [this, other].map(Some), |number| {
                    format!("device {}, {}", number.major, number.minor)
                });
            }
            (Summary::Symlink { target: this }, Summary::Symlink { target: other }) => {
                let show = |target: Vec<u8>| format!("'{}'", escape(&target));
                self.contrast(Change::Target, [this, other].map(Some), show);
            }
            (Summary::File { size: this }, Summary::File { size: other }) => {
                self.compare_content(nodes, [this, other])?;
            }
            _ => {}
        }
        Ok(())
    }

    fn compare_content(&mut self, nodes: [ComparedNode; 2], sizes: [u64; 2]) -> Result<()> {
        let sources = match nodes.map(ComparedNode::open) {
            [this, Ok(other)] => [this?, other],
            [_, Err(error)] => {
                self.note_unreadable(Side::Other, &error);
                return Ok(());
            }
        };
        let [this, other] = sizes;
        let mut first_difference = (this != other).then_some(this.min(other));
        let mut buffers = [Vec::new(), Vec::new()];
        for piece in (Extent { offset: 0, len: this.min(other) }).chunks(CHUNK) {
            for (read, buffer) in sources.iter().zip(&mut buffers) {
                buffer.resize(piece.len as usize, 0);
                read(piece.offset, buffer)?;
            }
            if buffers[0] != buffers[1] {
                let pairs = buffers[0].iter().zip(&buffers[1]);
                let equal = pairs.take_while(|(one, other)| one == other).count();
                first_difference = Some(piece.offset + equal as u64);
                break;
            }
        }
        if let Some(byte) = first_difference {
            self.note(Change::Content, format!("from byte {byte}, with sizes {this} and {other}"));
        }
        Ok(())
    }
}
