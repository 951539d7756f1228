//! The tree that a correct driver would hold, and a little of how it came about.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::format::FileType;
use crate::trial::fixture::Fixture;
use crate::trial::operation::Operation;
use crate::trial::path::{child, moved, parent};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Directory,
    File(Arc<Vec<u8>>),
    Symlink(String),
}

impl Body {
    pub fn kind(&self) -> FileType {
        match self {
            Self::Directory => FileType::Directory,
            Self::File(_) => FileType::File,
            Self::Symlink(_) => FileType::Symlink,
        }
    }

    /// A file's content, or a symlink's target.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Directory => &[],
            Self::File(content) => content,
            Self::Symlink(target) => target.as_bytes(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct ModelNode {
    pub body: Body,
    /// A driver may give any mode until chmod names one.
    pub mode: Option<u32>,
    pub links: u64,
    /// It has had two names at some time.
    pub was_linked: bool,
    pub was_shrunk: bool,
    /// Another file grew between two times that this one did, so its blocks may lie apart.
    pub grew_in_turns: bool,
}

impl ModelNode {
    const fn new(body: Body) -> Self {
        Self {
            body,
            mode: None,
            links: 1,
            was_linked: false,
            was_shrunk: false,
            grew_in_turns: false,
        }
    }
}

static ROOT: ModelNode = ModelNode::new(Body::Directory);

#[derive(Clone, Debug, Default)]
pub struct Model {
    /// Every path but the root's, with the index of its node.
    names: BTreeMap<String, usize>,
    nodes: Vec<ModelNode>,
    /// Every path that was removed or renamed, even if it has been made again.
    removed: BTreeSet<String>,
    last_grown: Option<usize>,
    /// The bytes in all files.
    pub total_bytes: u64,
    pub has_freed_blocks: bool,
    pub was_remounted: bool,
}

impl Model {
    pub fn of(fixture: &Fixture) -> Self {
        let mut model = Self::default();
        for item in fixture.present() {
            let body = item.content.map_or(Body::Directory, |data| Body::File(data.bytes().into()));
            model.insert(&item.path, body);
        }
        model
    }

    pub fn get(&self, path: &str) -> Option<&ModelNode> {
        if path == "/" { Some(&ROOT) } else { self.names.get(path).map(|at| &self.nodes[*at]) }
    }

    pub fn kind(&self, path: &str) -> Option<FileType> {
        Some(self.get(path)?.body.kind())
    }

    pub fn content(&self, path: &str) -> &[u8] {
        self.get(path).map_or(&[], |node| node.body.bytes())
    }

    pub fn size(&self, path: &str) -> u64 {
        self.content(path).len() as u64
    }

    pub fn links(&self, path: &str) -> u64 {
        self.get(path).map_or(0, |node| node.links)
    }

    pub fn is_same_node(&self, one: &str, other: &str) -> bool {
        self.names.contains_key(one) && self.names.get(one) == self.names.get(other)
    }

    /// How many names there are, without the root.
    pub fn len(&self) -> u64 {
        self.names.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn entries(&self) -> impl Iterator<Item = (&str, &ModelNode)> {
        self.names.iter().map(|(path, index)| (path.as_str(), &self.nodes[*index]))
    }

    pub fn oldest_first(&self) -> Vec<(&str, &ModelNode)> {
        let mut entries: Vec<_> = self.entries().collect();
        entries.sort_by_key(|(path, _)| self.names[*path]);
        entries
    }

    /// In the order of their bytes.
    pub fn names_in(&self, directory: &str) -> impl Iterator<Item = &str> + use<'_> {
        let prefix = child(directory, "");
        let beneath = self.names.range(prefix.clone()..);
        beneath
            .map_while(move |(path, _)| path.strip_prefix(&prefix))
            .filter(|rest| !rest.contains('/'))
    }

    pub fn removed_paths(&self) -> impl Iterator<Item = &str> {
        self.removed.iter().map(String::as_str)
    }

    pub fn was_removed(&self, path: &str) -> bool {
        self.removed.contains(path)
    }

    pub fn has_lost_entry(&self, directory: &str) -> bool {
        self.removed_paths().any(|path| parent(path) == directory)
    }

    /// Whether growing this file now would put its new blocks apart from its old ones.
    pub fn would_grow_in_turns(&self, path: &str) -> bool {
        self.size(path) > 0
            && self.last_grown.is_some_and(|last| self.names.get(path) != Some(&last))
    }

    /// Does an operation that has succeeded.
    pub fn apply(&mut self, operation: &Operation) {
        use Operation::*;
        let path = operation.path();
        match operation {
            Stat(_) | List(_) | Read { .. } | ReadLink(_) | Race(_) | FillAndEmpty { .. } => {}
            Remount => self.was_remounted = true,
            Mkdir(_) => self.insert(path, Body::Directory),
            Create(_) => self.insert(path, Body::File(Arc::default())),
            Symlink { target, .. } => self.insert(path, Body::Symlink(target.clone())),
            Rmdir(_) | Unlink(_) => self.remove(path),
            Truncate { size, .. } => self.edit(path, |content| content.resize(*size as usize, 0)),
            Write { offset, data, .. } => self.edit(path, |content| {
                let end = (offset + data.len) as usize;
                content.resize(content.len().max(end), 0);
                content[*offset as usize..end].copy_from_slice(&data.bytes());
            }),
            Link { from, .. } => {
                if let Some(&index) = self.names.get(from) {
                    self.nodes[index].links += 1;
                    self.nodes[index].was_linked = true;
                    self.names.insert(path.into(), index);
                }
            }
            Rename { from, .. } => {
                self.remove(path);
                self.removed.insert(from.clone());
                let names = std::mem::take(&mut self.names).into_iter();
                self.names = names.map(|(old, index)| (moved(&old, from, path), index)).collect();
            }
            Chmod { mode, .. } => {
                if let Some(index) = self.names.get(path) {
                    self.nodes[*index].mode = Some(*mode);
                }
            }
        }
    }

    /// Changes a file's content.
    pub fn edit(&mut self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let in_turns = self.would_grow_in_turns(path);
        let Some(&index) = self.names.get(path) else { return };
        let node = &mut self.nodes[index];
        let Body::File(content) = &mut node.body else { return };
        let old = content.len() as u64;
        change(Arc::make_mut(content));
        let new = content.len() as u64;
        self.total_bytes = self.total_bytes - old + new;
        node.was_shrunk |= new < old;
        self.has_freed_blocks |= new < old;
        if new > old {
            node.grew_in_turns |= in_turns;
            self.last_grown = Some(index);
        }
    }

    fn insert(&mut self, path: &str, body: Body) {
        self.total_bytes += body.bytes().len() as u64;
        self.names.insert(path.into(), self.nodes.len());
        self.nodes.push(ModelNode::new(body));
    }

    fn remove(&mut self, path: &str) {
        let Some(index) = self.names.remove(path) else { return };
        self.removed.insert(path.into());
        let node = &mut self.nodes[index];
        node.links -= 1;
        if node.links == 0 {
            let body = std::mem::replace(&mut node.body, Body::Directory);
            self.total_bytes -= body.bytes().len() as u64;
            self.has_freed_blocks |= body == Body::Directory || !body.bytes().is_empty();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::operation::Data;

    #[test]
    fn content_lasts_as_long_as_one_of_its_names() {
        let mut model = Model::of(&Fixture::default().file("/f", 9).file("/g", 5));
        model.apply(&Operation::Link { from: "/f".into(), path: "/h".into() });
        model.apply(&Operation::write("/h", 11, Data::text(0, 1)));
        model.apply(&Operation::Unlink("/f".into()));
        assert_eq!((&model.content("/h")[9..], model.total_bytes), (&b"\0\x001"[..], 17));
        model.apply(&Operation::rename("/g", "/h"));
        assert_eq!((model.len(), model.total_bytes), (1, 5));
    }

    #[test]
    fn a_listing_has_only_the_directorys_own_names() {
        let fixture = Fixture::default().file("/d/e/f", 0).file("/d/g", 0).file("/d.x", 0);
        let model = Model::of(&fixture);
        assert_eq!(model.names_in("/d").collect::<Vec<_>>(), ["e", "g"]);
        assert_eq!(model.names_in("/").collect::<Vec<_>>(), ["d", "d.x"]);
    }
}
