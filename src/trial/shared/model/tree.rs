//! The tree and the open files that a correct driver would hold, and a little of how they came about.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::steps::steps;
use crate::format::FileType;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::{Descriptor, OpenMode, Operation, Route};
use crate::trial::shared::case::path::{child, moved, parent};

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

/// What is known of a node's modification time. A driver need not keep it at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Time {
    Unknown,
    /// [`Operation::Touch`] has set it.
    Given,
    /// The file was written after that.
    Outdated,
}

#[derive(Clone, Debug)]
pub struct OpenFile {
    pub path: String,
    pub mode: OpenMode,
    position: u64,
    /// Another descriptor is open, or was since this one was opened.
    pub had_company: bool,
    /// Its size when its name went. From then on, the model can do no more with it than close it.
    pub unlinked_size: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct ModelNode {
    pub body: Body,
    /// A driver may give any mode until chmod names one.
    pub mode: Option<u32>,
    pub links: u64,
    pub time: Time,
    /// The size of a file that is too large to hold. `body` is then its start.
    pub huge_size: Option<u64>,
    /// The largest size that it has had.
    pub peak_size: u64,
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
            time: Time::Unknown,
            huge_size: None,
            peak_size: 0,
            was_linked: false,
            was_shrunk: false,
            grew_in_turns: false,
        }
    }
}

/// Where a path leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination<'a> {
    /// Which need not exist. So many symlinks were followed.
    Path {
        path: &'a str,
        symlinks: usize,
    },
    Cycle,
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
    pub open_files: BTreeMap<Descriptor, OpenFile>,
    pub has_huge_file: bool,
    /// The bytes in all files.
    pub total_bytes: u64,
    pub has_freed_blocks: bool,
    pub was_remounted: bool,
    pub was_killed: bool,
    /// The names in the root of a kernel's image that no case touches, such as its programs.
    pub other_names: Arc<[Vec<u8>]>,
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

    /// Only a target that starts at the root is followed. A driver gets none of those, and kernels
    /// disagree on where any other starts.
    pub fn destination<'a>(&'a self, mut path: &'a str) -> Destination<'a> {
        for symlinks in 0..=self.names.len() {
            match self.get(path).map(|node| &node.body) {
                Some(Body::Symlink(target)) if target.starts_with('/') => path = target,
                _ => return Destination::Path { path, symlinks },
            }
        }
        Destination::Cycle
    }

    /// The path at the end of any symlinks. For a cycle, it is the given one.
    pub fn followed<'a>(&'a self, path: &'a str) -> &'a str {
        match self.destination(path) {
            Destination::Path { path, .. } => path,
            Destination::Cycle => path,
        }
    }

    pub fn content(&self, path: &str) -> &[u8] {
        self.get(self.followed(path)).map_or(&[], |node| node.body.bytes())
    }

    /// What a read gives. Without a range, all of it.
    pub fn content_in(&self, path: &str, range: Option<Range<u64>>) -> &[u8] {
        let Range { start, end } = range.unwrap_or(0..u64::MAX);
        let clip = |offset: u64| offset.min(self.size(path)) as usize;
        &self.content(path)[clip(start)..clip(end)]
    }

    pub fn size(&self, path: &str) -> u64 {
        self.content(path).len() as u64
    }

    pub fn links(&self, path: &str) -> u64 {
        self.get(path).map_or(0, |node| node.links)
    }

    pub fn is_same_node(&self, one: &str, other: &str) -> bool {
        let [one, other] = [one, other].map(|path| self.followed(path));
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

    pub fn is_open(&self, path: &str) -> bool {
        self.open_files.values().any(|file| file.path == path)
    }

    /// The operation with the path and the offset that its descriptor or `O_APPEND` gives it. None
    /// if that descriptor is not open for it.
    pub fn resolve(&self, operation: &Operation) -> Option<Operation> {
        let mut resolved = operation.clone();
        match &mut resolved {
            Operation::Write { path, offset, route: Route::Append | Route::Killed(_), .. } => {
                *offset = self.size(path)
            }
            Operation::Write { path, offset, route: Route::Held(descriptor), .. } => {
                let file =
                    self.open_files.get(descriptor).filter(|file| file.unlinked_size.is_none())?;
                path.clone_from(&file.path);
                *offset = match file.mode {
                    OpenMode::Read => return None,
                    OpenMode::Append => self.size(path),
                    _ => file.position,
                };
            }
            Operation::Read { path, range, route: Route::Held(descriptor) } => {
                let file =
                    self.open_files.get(descriptor).filter(|file| file.unlinked_size.is_none())?;
                if !matches!(file.mode, OpenMode::Read | OpenMode::ReadWrite) {
                    return None;
                }
                let len = range.as_ref().map(|range| range.end.saturating_sub(range.start))?;
                path.clone_from(&file.path);
                *range = Some(file.position..file.position + len);
            }
            Operation::Close { path, descriptor } => {
                path.clone_from(&self.open_files.get(descriptor)?.path);
            }
            _ => {}
        }
        Some(resolved)
    }

    /// Does a [resolved](Self::resolve) operation that has succeeded.
    pub fn apply(&mut self, operation: &Operation) {
        use Operation::*;
        let path = operation.path();
        if operation.is_huge() {
            self.has_huge_file = true;
            return self.change_node(path, |node| node.huge_size = operation.new_size(0));
        }
        match operation {
            Stat(_) | FullStat(_) | List(_) | ListTypes(_) | ReadLink(_) | Access { .. } => {}
            Fsync(_) | Race(_) | FillAndEmpty { .. } | Rounds { .. } => {}
            Read { range, .. } => {
                let reached = range.as_ref().map(|all| all.end.min(self.size(path)).max(all.start));
                self.move_position(operation, reached.unwrap_or(0));
            }
            Open { descriptor, mode, .. } => self.open(path, *descriptor, *mode),
            Close { descriptor, .. } => drop(self.open_files.remove(descriptor)),
            Remount => self.was_remounted = true,
            Mkdir(_) => self.insert(path, Body::Directory),
            Create(_) => self.insert(path, Body::File(Arc::default())),
            Symlink { target, .. } => self.insert(path, Body::Symlink(target.clone())),
            Rmdir(_) | Unlink(_) => self.remove(path),
            Truncate { size, .. } => self.edit(path, |content| content.resize(*size as usize, 0)),
            Write { offset, data, .. } => {
                let end = (offset + data.len) as usize;
                self.edit(path, |content| {
                    content.resize(content.len().max(end), 0);
                    content[*offset as usize..end].copy_from_slice(&data.bytes());
                });
                self.move_position(operation, end as u64);
                self.change_node(path, |node| {
                    if node.time == Time::Given {
                        node.time = Time::Outdated;
                    }
                });
            }
            Touch(_) => self.change_node(path, |node| node.time = Time::Given),
            Command { .. } => {
                for step in steps(operation) {
                    self.resolve(&step).iter().for_each(|step| self.apply(step));
                }
            }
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
                for file in self.open_files.values_mut() {
                    file.path = moved(&file.path, from, path);
                }
            }
            Chmod { mode, .. } => self.change_node(path, |node| node.mode = Some(*mode)),
        }
    }

    fn change_node(&mut self, path: &str, change: impl FnOnce(&mut ModelNode)) {
        if let Some(index) = self.names.get(path) {
            change(&mut self.nodes[*index]);
        }
    }

    fn open(&mut self, path: &str, descriptor: Descriptor, mode: OpenMode) {
        match mode {
            OpenMode::New => self.insert(path, Body::File(Arc::default())),
            OpenMode::Truncate => self.edit(path, Vec::clear),
            _ => {}
        }
        let had_company = !self.open_files.is_empty();
        self.open_files.values_mut().for_each(|file| file.had_company = true);
        let file =
            OpenFile { path: path.into(), mode, position: 0, had_company, unlinked_size: None };
        self.open_files.insert(descriptor, file);
    }

    fn move_position(&mut self, operation: &Operation, position: u64) {
        if let Some(file) = operation.descriptor().and_then(|one| self.open_files.get_mut(&one)) {
            file.position = position;
        }
    }

    /// Changes a file's content.
    pub fn edit(&mut self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let in_turns = self.would_grow_in_turns(path);
        let Some(&index) = self.names.get(self.followed(path)) else { return };
        let node = &mut self.nodes[index];
        let Body::File(content) = &mut node.body else { return };
        let old = content.len() as u64;
        change(Arc::make_mut(content));
        let new = content.len() as u64;
        self.total_bytes = self.total_bytes - old + new;
        node.peak_size = node.peak_size.max(old).max(new);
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
        for file in self.open_files.values_mut().filter(|file| file.path == path) {
            file.unlinked_size.get_or_insert(node.body.bytes().len() as u64);
        }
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
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::case::operation::{DESCRIPTORS, Handle};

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
    fn each_descriptor_has_its_own_position_and_follows_a_rename() {
        let mut model = Model::of(&Fixture::default().file("/f", 4));
        let [one, two] = [0, 1].map(|at| Handle(DESCRIPTORS[at], "/f"));
        let calls = [
            one.open(OpenMode::ReadWrite),
            two.open(OpenMode::Append),
            one.read(2),
            Operation::rename("/f", "/g"),
            two.write(Data::text(700, 1)),
            one.write(Data::text(800, 1)),
        ];
        calls.iter().for_each(|call| model.apply(&model.resolve(call).unwrap()));
        assert_eq!(model.content("/g"), b"10908");
        assert_eq!(model.resolve(&two.read(1)), None);
    }

    #[test]
    fn a_listing_has_only_the_directorys_own_names() {
        let fixture = Fixture::default().file("/d/e/f", 0).file("/d/g", 0).file("/d.x", 0);
        let model = Model::of(&fixture);
        assert_eq!(model.names_in("/d").collect::<Vec<_>>(), ["e", "g"]);
        assert_eq!(model.names_in("/").collect::<Vec<_>>(), ["d", "d.x"]);
    }
}
