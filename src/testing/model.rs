//! Random operations on a volume, against a filesystem that is only maps and vectors.

use std::collections::BTreeMap;

use super::sample::{self, Contents, Disk, noise};
use super::{effort, for_each_format, for_variants};
use crate::error::{ErrorKind, Result};
use crate::format::{FileType, Format, Limits, NewImageRequest, SeededRng};
use crate::text::join;
use crate::volume::{AttributeChanges, IfTaken, NewNode, NodeId, SpaceUsage, Volume};

type Expected = std::result::Result<(), ErrorKind>;

struct ModelEntry {
    id: NodeId,
    kind: FileType,
    bytes: Vec<u8>,
    entries: BTreeMap<Vec<u8>, usize>,
    mode: u16,
    is_open: bool,
}

struct ModelRun {
    disk: Disk,
    volume: Volume,
    limits: Limits,
    rng: SeededRng,
    /// The root is first. A removed node stays, with no name.
    nodes: Vec<ModelEntry>,
    errors_seen: Vec<(ErrorKind, String)>,
}

/// A directory of the model, and a name in it.
type EntryPlace = (usize, Vec<u8>);

fn require(condition: bool, otherwise: ErrorKind) -> Expected {
    if condition { Ok(()) } else { Err(otherwise) }
}

impl ModelRun {
    fn new(format: Format, seed: u64) -> Self {
        // One file has to be able to fill it.
        let is_cramped = format.name() == "xv6" && seed % 4 < 2;
        let size = is_cramped.then(|| format.limits().max_file.min(260 << 10) + (16 << 10));
        let disk = sample::empty(format, NewImageRequest { size, ..NewImageRequest::default() });
        let mut volume = sample::open_as(disk.clone(), Some(format));
        if seed % 2 == 1 {
            volume.scatter(seed).unwrap();
        }
        let kind = FileType::Directory;
        let limits = format.limits();
        let root = ModelEntry {
            id: NodeId::ROOT,
            kind,
            bytes: Vec::new(),
            entries: BTreeMap::new(),
            mode: limits.root_mode,
            is_open: false,
        };
        let mut trial = Self {
            disk,
            volume,
            limits,
            rng: SeededRng::new(seed),
            nodes: vec![root],
            errors_seen: Vec::new(),
        };
        // Ballast leaves few blocks, or few inodes, so that running out is routine.
        trial.create((0, b"ballast".to_vec()), NewNode::Directory);
        let spare = trial.volume.usage().unwrap().free_blocks.saturating_sub(60)
            * trial.volume.geometry().payload();
        if spare <= limits.max_file && seed % 4 < 2 {
            trial.create((1, b"blocks".to_vec()), NewNode::File(0));
            trial.volume.transact(|volume| volume.truncate(trial.nodes[2].id, spare)).unwrap();
            trial.nodes[2].bytes = vec![0; spare as usize];
        }
        trial
    }

    fn names_of(&self, node: usize) -> usize {
        self.nodes
            .iter()
            .flat_map(|node| node.entries.values())
            .filter(|target| **target == node)
            .count()
    }

    fn contains(&self, outer: usize, inner: usize) -> bool {
        outer == inner
            || self.nodes[outer].entries.values().any(|child| self.contains(*child, inner))
    }

    /// A node that is still usable, and is not the ballast.
    fn pick(&mut self, wanted: FileType) -> usize {
        let is_usable = |node: &usize| {
            let is_ballast =
                *node == 1 || self.nodes[1].entries.values().any(|entry| entry == node);
            !is_ballast && (*node == 0 || self.nodes[*node].is_open || self.names_of(*node) > 0)
        };
        let usable: Vec<usize> = (0..self.nodes.len()).filter(is_usable).collect();
        let fitting: Vec<usize> =
            usable.iter().copied().filter(|node| self.nodes[*node].kind == wanted).collect();
        let from = if fitting.is_empty() || self.rng.below(12) == 0 { usable } else { fitting };
        // Favouring a few nodes fills directories.
        let bound = if self.rng.below(2) == 0 { from.len().min(2) } else { from.len() };
        from[self.rng.below(bound as u32) as usize]
    }

    fn spot(&mut self, prefer_existing: bool) -> EntryPlace {
        let directory = self.pick(FileType::Directory);
        let existing: Vec<&Vec<u8>> =
            self.nodes[directory].entries.keys().filter(|name| *name != b"ballast").collect();
        let name = match self.rng.below(30) {
            0 => vec![b'n'; self.limits.max_name],
            1 => vec![b'n'; self.limits.max_name + 1],
            2 => "año.c".into(),
            3..25 if prefer_existing && !existing.is_empty() => {
                existing[self.rng.below(existing.len() as u32) as usize].clone()
            }
            _ => {
                format!("n{}{}", self.rng.below(40), ["", ".c"][self.rng.below(2) as usize]).into()
            }
        };
        (directory, name)
    }

    fn find(
        &self,
        (directory, name): &EntryPlace,
    ) -> std::result::Result<Option<usize>, ErrorKind> {
        let node = &self.nodes[*directory];
        require(*directory == 0 || self.names_of(*directory) > 0, ErrorKind::NotFound)?;
        require(node.kind == FileType::Directory, ErrorKind::NotADirectory)?;
        Ok(node.entries.get(name).copied())
    }

    fn find_existing(&self, spot: &EntryPlace) -> std::result::Result<usize, ErrorKind> {
        self.find(spot)?.ok_or(if spot.1.len() > self.limits.max_lookup {
            ErrorKind::NameTooLong
        } else {
            ErrorKind::NotFound
        })
    }

    fn allows_name(&self, spot: &EntryPlace, kind: FileType) -> Expected {
        self.limits.check_name(&spot.1, kind, spot.0 == 0).map_err(|error| error.kind())
    }

    fn has_slot(&self, directory: usize) -> Expected {
        require(
            self.nodes[directory].entries.len() < self.limits.entries(directory == 0) as usize,
            ErrorKind::NoSpace,
        )
    }

    fn removable(&self, node: usize, as_directory: bool) -> Expected {
        let is_directory = self.nodes[node].kind == FileType::Directory;
        require(as_directory || !is_directory, ErrorKind::IsADirectory)?;
        require(is_directory || !as_directory, ErrorKind::NotADirectory)?;
        require(self.nodes[node].entries.is_empty(), ErrorKind::DirectoryNotEmpty)
    }

    /// Runs an operation that should end as `expected`, unless `bytes` more of content, a slot or
    /// an inode cannot be had. Returns its value if it succeeded.
    fn run<T>(
        &mut self,
        expected: Expected,
        bytes: u64,
        work: impl FnOnce(&mut Volume) -> Result<T>,
    ) -> Option<T> {
        let before = self.disk.snapshot();
        let SpaceUsage { free_blocks, inodes, free_inodes, .. } = self.volume.usage().unwrap();
        let error = match self.volume.transact(work) {
            Ok(value) => {
                assert_eq!(expected, Ok(()));
                return Some(value);
            }
            Err(error) => error,
        };
        assert!(self.disk.same_as(&before), "a refused operation changed the image: {error}");
        if expected.is_ok() {
            let blocks = self.volume.geometry().blocks_for_bytes(bytes);
            let pointers = self
                .volume
                .codec
                .pointers()
                .map_or(0, |pointers| pointers.pointer_blocks_for(blocks));
            let blocks_are_short = free_blocks < u64::from(blocks) + pointers as u64 + 2;
            let is_special_place = ["consecutive", "for directories"]
                .iter()
                .any(|words| error.message().contains(words));
            assert!(
                blocks_are_short || inodes > 0 && free_inodes == 0 || is_special_place,
                "{error}"
            );
        }
        assert_eq!(error.kind(), expected.err().unwrap_or(ErrorKind::NoSpace), "{error}");
        self.errors_seen.push((error.kind(), error.message().into()));
        None
    }

    fn create(&mut self, spot: EntryPlace, new: NewNode) {
        let kind = new.kind();
        let parent = self.nodes[spot.0].id;
        let expected =
            self.find(&spot).and_then(|old| require(old.is_none(), ErrorKind::AlreadyExists));
        let expected = expected
            .and_then(|()| self.allows_name(&spot, kind))
            .and_then(|()| self.has_slot(spot.0));
        let attributes = self.volume.default_attributes(kind);
        if let Some(id) =
            self.run(expected, 1, |volume| volume.create(parent, &spot.1, new, attributes))
        {
            self.volume.hold(id);
            let bytes =
                if let NewNode::Symlink(target) = new { target.to_vec() } else { Vec::new() };
            let node = self.nodes.len();
            self.nodes.push(ModelEntry {
                id,
                kind,
                bytes,
                entries: BTreeMap::new(),
                mode: attributes.mode,
                is_open: false,
            });
            self.nodes[spot.0].entries.insert(spot.1, node);
        }
    }

    fn remove(&mut self, as_directory: bool) {
        let spot = self.spot(true);
        let expected =
            self.find_existing(&spot).and_then(|node| self.removable(node, as_directory));
        let parent = self.nodes[spot.0].id;
        let remove = if as_directory { Volume::rmdir } else { Volume::unlink };
        if self.run(expected, 0, |volume| remove(volume, parent, &spot.1)).is_some() {
            self.nodes[spot.0].entries.remove(&spot.1);
        }
    }

    fn rename(&mut self) {
        let replace = self.rng.below(6) > 0;
        let onto_existing = self.rng.below(3) == 0;
        let from = self.spot(true);
        let to = self.spot(onto_existing);
        let expected = self.find_existing(&from).and_then(|node| {
            let old = self.find(&to)?;
            let kind = self.nodes[node].kind;
            require(replace || old.is_none(), ErrorKind::AlreadyExists)?;
            if old == Some(node) {
                return Ok(());
            }
            require(!self.contains(node, to.0), ErrorKind::InvalidInput)?;
            old.map_or(Ok(()), |old| self.removable(old, kind == FileType::Directory))?;
            self.allows_name(&to, kind)?;
            if old.is_none() && from.0 != to.0 { self.has_slot(to.0) } else { Ok(()) }
        });
        let ids = (self.nodes[from.0].id, self.nodes[to.0].id);
        let if_taken = if replace { IfTaken::Replace } else { IfTaken::Refuse };
        let renamed = self
            .run(expected, 0, |volume| volume.rename((ids.0, &from.1), (ids.1, &to.1), if_taken));
        if renamed.is_some() && self.find(&from) != self.find(&to) {
            let node = self.nodes[from.0].entries.remove(&from.1).unwrap();
            self.nodes[to.0].entries.insert(to.1, node);
        }
    }

    fn link(&mut self) {
        let node = self.pick(FileType::File);
        let spot = self.spot(false);
        let kind = self.nodes[node].kind;
        let expected =
            require(node == 0 || self.names_of(node) > 0, ErrorKind::NotFound).and_then(|()| {
                require(self.find(&spot)?.is_none(), ErrorKind::AlreadyExists)?;
                self.allows_name(&spot, kind)?;
                require(
                    self.limits.has_hard_links() && kind != FileType::Directory,
                    ErrorKind::NotPermitted,
                )
            });
        let ids = (self.nodes[node].id, self.nodes[spot.0].id);
        if self
            .run(expected, 0, |volume| volume.link(ids.0, ids.1, &spot.1, IfTaken::Refuse))
            .is_some()
        {
            self.nodes[spot.0].entries.insert(spot.1, node);
        }
    }

    fn length(&mut self) -> u64 {
        let block = self.volume.geometry().payload();
        match self.rng.below(40) {
            0 => self.limits.max_file + 1,
            1..3 => u64::from(self.rng.below(200_000)),
            3..12 => block * u64::from(self.rng.below(4)),
            _ => u64::from(self.rng.below(6 * block as u32)),
        }
    }

    fn change_content(&mut self, is_write: bool) {
        let node = self.pick(FileType::File);
        let ModelEntry { id, kind: FileType::File, .. } = self.nodes[node] else { return };
        let size = self.nodes[node].bytes.len() as u64;
        let offset = if is_write && self.rng.below(2) == 0 { size } else { self.length() };
        let bytes =
            noise(offset, if is_write { 1 + self.length().min(100_000) as usize } else { 0 });
        let end = offset + bytes.len() as u64;
        let fits = end <= self.limits.max_file
            && (!is_write || offset <= size || self.limits.writes_past_end);
        let work = |volume: &mut Volume| {
            if is_write { volume.write(id, offset, &bytes) } else { volume.truncate(id, end) }
        };
        if self
            .run(require(fits, ErrorKind::FileTooLarge), end.saturating_sub(size), work)
            .is_some()
        {
            let content = &mut self.nodes[node].bytes;
            content.resize(if is_write { end.max(size) } else { end } as usize, 0);
            content[offset as usize..end as usize].copy_from_slice(&bytes);
        }
    }

    fn step(&mut self, growing: bool) {
        match self.rng.below(if growing { 26 } else { 36 }) {
            number @ 0..12 => {
                let new = [NewNode::Symlink(b"some/where"), NewNode::Directory, NewNode::Directory]
                    .get(number as usize)
                    .copied();
                let spot = self.spot(false);
                self.create(spot, new.unwrap_or(NewNode::File(0)));
            }
            12..16 => self.change_content(true),
            16..18 => self.change_content(false),
            18..22 => self.rename(),
            22 => self.link(),
            23 => {
                let node = self.pick(FileType::File);
                let mode = self.rng.below(0o10000) as u16;
                let id = self.nodes[node].id;
                let changes = AttributeChanges { mode: Some(mode), ..AttributeChanges::default() };
                self.run(Ok(()), 0, |volume| volume.set_attributes(id, changes)).unwrap();
                self.nodes[node].mode =
                    if self.limits.modes { mode } else { self.nodes[node].mode };
            }
            24 => {
                let node = self.pick(FileType::File);
                let ModelEntry { id, kind: FileType::File, is_open, .. } = &mut self.nodes[node]
                else {
                    return;
                };
                if *is_open {
                    self.volume.close(*id)
                } else {
                    self.volume.open_node(*id).unwrap()
                }
                *is_open = !*is_open;
            }
            number => self.remove(number % 4 == 0),
        }
    }

    fn contents(&self, directory: usize, path: &[u8], into: &mut Contents) {
        for (name, node) in &self.nodes[directory].entries {
            into.insert(
                join(path, name),
                (self.nodes[*node].kind, self.nodes[*node].bytes.clone()),
            );
            self.contents(*node, &join(path, name), into);
        }
    }

    /// The long-lived volume, with all that it has cached, answers as the model does.
    fn verify_node(&mut self, index: usize) {
        let names = self.names_of(index);
        let node = &self.nodes[index];
        let record = self.volume.stat(node.id).unwrap();
        assert_eq!((record.kind, record.attributes.mode), (node.kind, node.mode));
        if node.kind == FileType::Directory {
            let subdirectories = node
                .entries
                .values()
                .filter(|child| self.nodes[**child].kind == FileType::Directory);
            assert_eq!(record.links as usize, 2 + subdirectories.count());
            assert_eq!(self.volume.entry_count(node.id).unwrap(), node.entries.len());
            for (name, child) in &node.entries {
                assert_eq!(self.volume.lookup(node.id, name).unwrap(), self.nodes[*child].id);
            }
        } else if node.kind == FileType::Symlink {
            assert_eq!((record.links as usize, record.size as usize), (names, node.bytes.len()));
            assert_eq!(self.volume.read_link(node.id).unwrap(), node.bytes);
        } else {
            let mut buffer = vec![0; node.bytes.len() + 1];
            let len = self.volume.read(node.id, 0, &mut buffer).unwrap();
            assert_eq!(record.links as usize, names);
            assert!(buffer[..len] == node.bytes);
        }
    }
}

fn agrees_with_the_model(format: Format) {
    let mut errors = Vec::new();
    for seed in 0..4 * effort() {
        let mut trial = ModelRun::new(format, seed);
        for step in 0..900 {
            trial.step(step % 450 < 300);
            assert_eq!(sample::check(&trial.disk).findings(), [], "seed {seed}, step {step}");
            for kind in [FileType::File, FileType::Directory] {
                let node = trial.pick(kind);
                trial.verify_node(node);
            }
            if step % 50 == 49 {
                let mut expected = Contents::new();
                let found = sample::contents(&trial.disk);
                trial.contents(0, b"", &mut expected);
                assert_eq!(
                    (sample::lacking(&expected, &found), found.len()),
                    (vec![], expected.len()),
                    "seed {seed}, step {step}"
                );
                assert_eq!(
                    trial.volume.usage().unwrap(),
                    sample::open(trial.disk.clone()).usage().unwrap()
                );
            }
        }
        errors.append(&mut trial.errors_seen);
    }
    use ErrorKind::*;
    for kind in [
        NotFound,
        AlreadyExists,
        NotADirectory,
        IsADirectory,
        DirectoryNotEmpty,
        NameTooLong,
        FileTooLarge,
        NotPermitted,
    ] {
        assert!(errors.iter().any(|(seen, _)| *seen == kind), "the operations never met {kind:?}");
    }
    assert!(
        errors.iter().any(|(_, message)| message.starts_with("no space left")),
        "the image never filled"
    );
    assert!(
        format.limits().dir_entries > 64
            || errors.iter().any(|(_, message)| message.contains("directory holds")),
        "no directory filled"
    );
}

for_each_format!(agrees_with_the_model);
for_variants!(a_variant_agrees_with_the_model, agrees_with_the_model: xv6_lab "xv6:lab" xv6_x86 "xv6:x86" xv6_tail_log "xv6:tail-log" xv6_no_log "xv6:no-log");
